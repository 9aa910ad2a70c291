"""The design, the reading of runs, and the command."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from support import metrics, read_csv, summary

from airfl_lightning import theory
from airfl_lightning.cli import reproduce
from airfl_lightning.cli.main import main
from airfl_lightning.errors import InputError
from airfl_lightning.experiments import sweep
from airfl_lightning.experiments.reproduce import design, part, untrained
from airfl_lightning.experiments.reproduce.design import FULL, QUICK, fit_flags
from airfl_lightning.experiments.reproduce.part import read_trial
from airfl_lightning.experiments.reproduce.untrained import softmax_smoothness
from airfl_lightning.wireless import Precoding, TruncatedInversion


def test_the_quick_form_needs_only_the_embedded_data():
    assert {fit_flags(QUICK, setting, 100)["data.dataset"] for setting in QUICK.seed_counts()} == {"mnist5k"}


def test_the_full_form_compares_schemes_on_all_of_mnist_with_five_seeds_or_more():
    counts = {setting: count for setting, count in FULL.seed_counts().items() if setting.study == "accuracy"}
    assert min(counts.values()) >= 5
    assert {fit_flags(FULL, setting, 100)["data.dataset"] for setting in counts} == {"mnist"}
    assert sum(setting.scheme == "ideal" for setting in counts) == 2  # once per partition, whatever the channel


def test_no_two_settings_are_the_same_run():
    flags = [json.dumps(fit_flags(FULL, setting, 100), sort_keys=True) for setting in FULL.seed_counts()]
    assert len(set(flags)) == len(flags)


def test_the_farthest_client_stays_put_as_clients_are_added():
    distances = [fit_flags(FULL, setting, 100)["model.channel.distances_m"] for setting in FULL.against_clients()]
    assert [(len(each), max(each)) for each in distances] == [(count, 500) for count in FULL.client_counts]


def test_smoothness_is_the_largest_curvature_that_softmax_regression_can_have():
    generator = np.random.default_rng(0)
    inputs, weights = 1 + generator.normal(size=(30, 2, 2)), generator.dirichlet(np.ones(30))

    def curvature(parameters):
        def loss(flat):
            matrix = flat.view(5, -1)
            logits = torch.tensor(inputs).flatten(1) @ matrix[:4] + matrix[4]
            return torch.tensor(weights) @ (logits.logsumexp(1) - logits[:, 0])

        return float(torch.linalg.eigvalsh(torch.autograd.functional.hessian(loss, torch.tensor(parameters)))[-1])

    smoothness = softmax_smoothness(inputs, weights)
    assert smoothness / 1.01 < curvature(np.zeros(10)) <= smoothness  # attained by two equally likely classes
    assert max(curvature(generator.normal(size=15)) for _ in range(5)) < smoothness


def test_the_monte_carlo_is_held_to_lemma_2():
    rows = untrained.simulate_xi(batches=1, batch_size=10)
    expected = [theory.xi_variance(row.threshold, row.rho) for row in rows.itertuples()]
    assert list(rows["closed_form_variance"]) == pytest.approx(expected)


def test_the_monte_carlo_sees_a_fault_in_the_scheme(monkeypatch):
    def mean_of_xi():
        return untrained.simulate_xi(batches=2, batch_size=5000).query("rho == 0.9 and threshold == 0.3")["mean"].mean()

    assert mean_of_xi() == pytest.approx(1, abs=0.03)
    precode = TruncatedInversion.precode

    def without_rho(self, estimates, link):
        beta, receiver_scale = precode(self, estimates, link)
        return Precoding(beta, receiver_scale * link.rho)

    monkeypatch.setattr(TruncatedInversion, "precode", without_rho)
    assert mean_of_xi() == pytest.approx(0.9, abs=0.03)


def write_run(status, *lines, rounds=2):
    path = Path("run")
    path.mkdir()
    content = {"format_version": 1, "status": status, "rounds": rounds, "threshold": 0.5, "val/accuracy": 0.8}
    (path / "summary.json").write_text(json.dumps(content))
    config = {"seed_everything": 0, "trainer": {"max_steps": 2, "log_every_n_steps": 1}, "data": {"dataset": "mnist"}}
    (path / "config.yaml").write_text(json.dumps(config))
    header = "round,divergence/measured,aircomp/gradient_bound,val/accuracy"
    header += ",divergence/expected,divergence/bound,divergence/bound_paper"
    (path / "metrics.csv").write_text("".join(f"{line}\n" for line in (header, *lines)))
    return path


def test_each_round_is_divided_by_its_own_gradient_bound():
    results = read_trial(write_run("finished", "1,1,1,0.9", "2,300,10,0.8")).results
    assert (results["measured_per_g2"], results["val/accuracy"]) == (2, 0.8)
    assert math.isnan(results["bound_per_g2"])


def test_a_diverged_run_counts_as_chance_and_not_as_its_earlier_accuracy():
    run = read_trial(write_run("diverged", "1,8,2,0.9", "2,inf,1e30,", "3,nan,nan,", rounds=3))
    assert (run.results["measured_per_g2"], run.score("val/accuracy")) == (2, 0.1)


@pytest.mark.parametrize(("status", "state"), [("running", "killed"), ("interrupted",) * 2, ("failed",) * 2])
def test_a_run_that_has_not_ended_is_refused(status, state):
    with pytest.raises(InputError, match=f"run is {state}"):
        read_trial(write_run(status, "1,1,1,", "2,1,1,0.9"))


def test_a_missing_or_cut_run_is_refused():
    with pytest.raises(InputError, match="is not started"):
        read_trial(Path("run"))
    with pytest.raises(InputError, match=r"lacks round 2\. Remove it"):
        read_trial(write_run("finished", "1,1,1,0.8"))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "--out"),
        (["--out="], "out is empty"),
        (["--out=taken"], "taken is a file"),
        (["--out=taken/below"], "taken is a file"),
        (["--out=new", "--quik"], "Did you mean --quick?"),
        (["--out=new", "--part=all"], "beyond"),
        (["--out=new", "--workers=0"], "workers = 0"),
        (["--out=new", "--executor=cloud"], "cloud"),
        (["--out=new", "--profile=cluster.yaml"], "without --executor slurm"),
        (["--out=new", "--executor=slurm", "--workers=2"], "array_limit"),
        (["--out=new", "--executor=slurm", "--profile=cluster.yaml"], "cluster.yaml"),
        (["--out=new", "--executor=slurm"], "sbatch is not on the PATH"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(flags, cause, capsys, monkeypatch):
    monkeypatch.setenv("PATH", "")
    Path("taken").touch()
    assert main(["reproduce", *flags]) == 2
    assert cause in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["taken"]


def test_the_full_form_never_falls_back_to_the_embedded_data(capsys):
    raw = Path("data/MNIST/raw")
    raw.mkdir(parents=True)
    (raw / "train-images-idx3-ubyte").touch()  # part of a copy is refused without a download
    assert main(["reproduce", "--out=new", "--data.root=data"]) == 2
    assert "data/MNIST/raw lacks" in capsys.readouterr().err
    assert not Path("new").exists()


@pytest.mark.parametrize(
    ("executor", "state", "status"), [("local", "failed", 1), ("slurm", "queued", 0), ("slurm", "failed", 1)]
)
def test_there_is_no_page_while_a_trial_is_outstanding(executor, state, status, monkeypatch, capsys):
    monkeypatch.setattr(part, "expand", lambda *arguments: [])
    monkeypatch.setattr(untrained, "softmax_smoothness", lambda *arguments: 100)
    monkeypatch.setattr(reproduce, "check_cluster", lambda out: None)
    monkeypatch.setattr(sweep, "submit" if executor == "slurm" else "run_local", lambda *arguments: {})
    monkeypatch.setattr(sweep, "trial_states", lambda trials, out: {"one": "finished", "two": state})
    assert main(["reproduce", "--quick", "--part=paper", "--out=new", f"--executor={executor}"]) == status
    printed = capsys.readouterr().out
    assert f"1 finished, 1 {state}" in printed
    assert "no verdicts" in printed
    assert not Path("new").exists()


SMALLEST = replace(
    QUICK,
    hidden_sizes=(4,),
    seeds=1,
    partition_seeds=2,
    accuracy_rounds=10,
    accuracy_rhos=(0.9,),
    thresholds=(1e-6, 1.0),
    divergence_rounds=4,
    client_counts=(40, 50),
    divergence_rhos=(0.1, 0.2),
    floor_noises_dbm=(-80.0, -60.0),
    convergence_rounds=(3,),
    xi_batches=3,
    xi_batch_size=1000,
)


def table(name):
    return read_csv(f"out/data/{name}.csv")


@pytest.mark.slow
def test_the_command_trains_draws_judges_and_resumes(monkeypatch, capsys, forked_workers):
    monkeypatch.setattr(design, "QUICK", SMALLEST)
    command = ["reproduce", "--quick", "--part=paper", "--out=out"]
    assert main([*command, "--workers=1"]) == 0
    page = Path("out/verdicts.md").read_text(encoding="utf-8")
    assert "Quick form" in capsys.readouterr().out
    assert "**Quick form" in page
    figures = sorted(path.as_posix().removeprefix("out/") for path in Path("out/figures").glob("*.png"))
    assert len(figures) == 9
    assert all(f"]({figure})" in page for figure in figures)

    rows, folders = table("runs"), list(Path("out/runs").glob("*seed=*"))
    assert len(rows) == len(folders) == sum(SMALLEST.seed_counts().values())
    (folder,) = Path("out/runs").glob("*,K=50,*")
    (row,) = [row for row in rows if row["num_clients"] == "50"]
    ratios = [line["divergence/measured"] / line["aircomp/gradient_bound"] ** 2 for line in metrics(folder)]
    assert float(row["measured_per_g2"]) == pytest.approx(np.mean(ratios))
    assert float(row["accuracy"]) == summary(folder)["val/accuracy"]
    assert all(float(row["bound"]) > 0 for row in table("convergence"))

    # Only the comparison of partitions has a second seed here, and one seed gives no interval.
    checks = {row["label"]: row for row in table("checks")}
    assert (checks["K ≥ 40"]["outcome"], checks["K ≥ 40"]["low"]) == ("undecided", "")
    full_power = [row for row in rows if (row["scheme"], row["noise_dbm"]) == ("full_power", "-40.0")]
    lost = sum(float(row["accuracy"]) * (1 if row["partition"] == "IID" else -1) for row in full_power)
    assert float(checks["full power"]["mean"]) == pytest.approx(100 * lost / 2)

    # With every trial ended, SLURM is asked nothing, and the same page is drawn from the stored runs.
    Path("out/verdicts.md").unlink()
    for program in ("sbatch", "srun", "squeue"):
        Path(program).write_text("#!/bin/sh\nexit 1\n")
        Path(program).chmod(0o755)
    monkeypatch.setenv("PATH", str(Path.cwd()), prepend=":")
    monkeypatch.setattr(part, "figure_files", lambda figure, stem: {})  # rendering twice would only cost time
    written = {path: path.stat().st_mtime_ns for path in Path("out/runs").glob("*/metrics.csv")}
    assert main([*command, "--executor=slurm"]) == 0
    assert {path: path.stat().st_mtime_ns for path in written} == written
    assert Path("out/verdicts.md").read_text(encoding="utf-8") == page
