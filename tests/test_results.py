"""`airfl_lightning.results`."""

import subprocess
import sys
from pathlib import Path

import pytest
from report_support import RHO, write_run, write_seeds

from airfl_lightning import InputError
from airfl_lightning.results import load_metrics, load_runs


def test_a_row_for_each_run_has_its_keys_its_state_and_its_results():
    write_seeds("a", [0.6, 0.8], rho=0.5, columns={"own": [1, 2, 3, None]})
    write_run("b", 0, 0.9, status="interrupted", rho=[0.9, 0.8])
    runs = load_runs("runs", Path("runs/a0")).set_index("run")
    assert runs.index.tolist() == ["a0", "a1", "b"]
    assert runs[["state", "setting", "seed", RHO, "val/accuracy"]].to_numpy().tolist() == [
        ["finished", 1, 0, 0.5, 0.6],
        ["finished", 1, 1, 0.5, 0.8],
        ["interrupted", 2, 0, "[0.9, 0.8]", 0.9],
    ]
    assert runs.loc["a0", ["own", "divergence/measured", "data.dataset"]].tolist() == [3, 2, "mnist5k"]


def test_a_row_for_each_round_leaves_out_a_half_written_line_and_warns_of_a_damaged_run():
    write_run("a", 0, 0.8, rho=0.5)
    with (write_run("b", 0, 0.4, status="running", rounds=2) / "metrics.csv").open("a") as file:
        file.write("3,1.2")
    (write_run("c", 1) / "summary.json").write_text("{")
    with pytest.warns(UserWarning, match="c is left out: summary.json is damaged"):
        rounds = load_metrics("runs")
    assert rounds.groupby(RHO)["round"].agg(list).to_dict() == {0.5: [1, 2, 3, 4], 0.9: [1, 2]}
    assert rounds["val/accuracy"].tolist() == pytest.approx([0.2, 0.4, 0.6, 0.8, 0.2, 0.4])


@pytest.mark.parametrize(
    ("folders", "cause"), [((), "each folder"), ((["runs"],), "each folder"), (("typo",), "exist")]
)
def test_what_is_no_folder_of_runs_is_refused(folders, cause):
    with pytest.raises(InputError, match=cause):
        load_runs(*folders)


@pytest.mark.slow
def test_the_tables_need_neither_torch_nor_matplotlib():
    write_run("a")
    program = (
        "import sys; from airfl_lightning.results import *; "
        "print(len(load_runs('runs')), len(load_metrics('runs')), {'torch', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True, timeout=120) == "1 4 set()\n"
