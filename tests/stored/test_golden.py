"""Every release gives the numbers of the first, and goes on with what the first one stored."""

import json
import shutil
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from support import CHECKOUT, fit, metrics, read_csv, refusal, summary, weights

from airfl_lightning import InputError
from airfl_lightning.cli.main import main
from airfl_lightning.data import FederatedDataModule
from airfl_lightning.module import AirFLModule
from airfl_lightning.networks import MLP
from airfl_lightning.wireless import Channel, TruncatedInversion

GOLDEN = CHECKOUT / "tests/stored/golden"
RUNS = json.loads((GOLDEN / "runs.json").read_text())
# How a run was executed. `auto` may take a faster engine than it did, as long as the numbers stay.
UNPINNED = ("engine", "wandb_id", "versions")
QUICK = ("TruncatedInversion", "RegularizedInversion, sub-channels, clipping", "dropout, local steps")


@pytest.fixture(autouse=True)
def _data(_isolated, tiny_npz):
    shutil.copy(tiny_npz, "tiny.npz")


def assert_weights(found, golden):
    torch.testing.assert_close(found, torch.tensor(golden["weights"], dtype=torch.float64), rtol=1e-9, atol=1e-12)


def assert_golden(run, golden):
    """Later releases may add columns and keys."""
    for found, pinned in zip([*metrics(run), summary(run)], [*golden["metrics"], golden["summary"]], strict=True):
        for name in pinned.keys() - UNPINNED:
            is_number = isinstance(pinned[name], float | list)
            assert found[name] == (pytest.approx(pinned[name], rel=1e-9, abs=1e-25) if is_number else pinned[name]), (
                name
            )
    assert_weights(weights(run), golden)


@pytest.mark.parametrize("name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in RUNS])
def test_a_run_gives_the_numbers_of_the_first_release(name):
    assert_golden(fit("run", *RUNS[name]["flags"]), RUNS[name])


@pytest.mark.parametrize("flags", [["--trainer.max_steps=6"], RUNS["stateful"]["flags"]], ids=["alone", "repeated"])
def test_a_stored_run_resumes_as_the_first_release_would_have(flags):
    run = shutil.copytree(GOLDEN / "run", "run")
    engine = summary(run)["engine"]
    assert_golden(fit(run, *flags), RUNS["stateful"])
    assert summary(run)["engine"] == engine


@pytest.mark.parametrize(
    "change", ["model.task=Regression", "model.channel.phase_error_deg=5.0", "data.weighting=samples"]
)
def test_a_stored_run_has_the_default_of_a_key_that_it_lacks(change, capsys):
    shutil.copytree(GOLDEN / "run", "run")
    assert f"{change.replace('=', ' = ')} (it has " in refusal(
        capsys, *RUNS["stateful"]["flags"], f"--{change}", "--run_dir=run"
    )


def test_a_checkpoint_from_a_users_own_trainer_resumes():
    def resume(threshold):
        module = AirFLModule(
            MLP([3]), Channel(rho=0.8), scheme=TruncatedInversion(threshold), learning_rate=0.05, seed=7
        )
        data = FederatedDataModule("tiny.npz", num_clients=5, batch_size=4, seed=7)
        options = {"logger": False, "enable_checkpointing": False, "precision": "64-true", "accelerator": "cpu"}
        pl.Trainer(max_steps=6, **options).fit(module, data, ckpt_path=GOLDEN / "own-trainer.ckpt")
        return torch.cat([tensor.flatten() for tensor in module.state_dict().values()])

    assert_weights(resume("optimal"), RUNS["TruncatedInversion"])
    with pytest.raises(InputError, match=r"= paper \(it has optimal\)"):
        resume("paper")


@pytest.mark.slow
def test_a_stored_sweep_is_not_trained_again_and_pools_with_new_seeds():
    shutil.copytree(GOLDEN / "sweep", "sweep")
    stored_ns = {path: path.stat().st_mtime_ns for path in Path("sweep").glob("*/*")}
    Path("sweep.yaml").write_text((GOLDEN / "sweep.yaml").read_text().replace("[0, 1]", "[0, 1, 2]"))
    assert main(["sweep", "sweep.yaml", "--out=sweep", "--workers=1"]) == 0
    assert {path: path.stat().st_mtime_ns for path in stored_ns} == stored_ns
    assert len(list(Path("sweep").glob("*/summary.json"))) == 6
    assert main(["report", "sweep", "--out=report"]) == 0
    assert [row["seeds"] for row in read_csv("report/settings.csv")] == ["3", "3"]
