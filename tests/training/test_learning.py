"""Longer runs: they learn, repeat, keep no memory, and agree between precisions."""

import gc
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from support import CHECKOUT, airfl, assert_same_run, fit, metrics, summary, weights

from airfl_lightning.runs.fit import FitCommand

ENGINES = ["factored", "vmap", "loop"]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.slow
def test_precisions_follow_the_same_path(tiny, engine):
    runs = [
        fit(p, *tiny, f"--model.gradients={engine}", f"--trainer.precision={p}")
        for p in ("64-true", "32-true", "bf16-mixed")
    ]
    exact, single, mixed = map(weights, runs)
    assert (exact.dtype, mixed.dtype) == (torch.float64, torch.float32)
    assert (exact - single).norm() / exact.norm() < 1e-5 < (exact - mixed).norm() / exact.norm() < 0.05


@pytest.mark.parametrize(
    ("flags", "engine"),
    [
        (["--model.network=CNN", "--model.network.channels=[4]"], "factored"),
        (["--model.network=own_classes.Lazy"], "factored"),
        (["--model.network=own_classes.Small", "--model.network.middle=dropout", "--model.gradients=vmap"], "vmap"),
        (["--model.network=own_classes.Small", "--model.network.middle=batch_statistics"], "factored"),
    ],
)
@pytest.mark.slow
def test_other_networks_learn_and_repeat(tiny, flags, engine):
    one, two = (
        fit(
            name,
            *tiny,
            "--data.partition=IID",
            "--data.num_clients=3",
            "--trainer.max_steps=60",
            "--trainer.val_check_interval=60",
            "--data.batch_size=16",
            *flags,
        )
        for name in "ab"
    )
    assert summary(one)["engine"] == engine
    assert summary(one)["val/accuracy"] > 0.4
    assert_same_run(one, two)


@pytest.mark.slow
def test_the_default_run_learns_quietly_and_agrees_with_the_theory():
    result = airfl("fit")
    (run,) = Path("runs").iterdir()
    facts = summary(run)
    assert facts["val/accuracy"] >= 0.89
    assert facts["divergence/measured"] == pytest.approx(facts["divergence/expected"], rel=0.1)
    assert facts["divergence/bound_paper"] < facts["divergence/measured"] < facts["divergence/bound"]
    assert max(row["aircomp/peak_power"] for row in metrics(run)) <= 1
    assert len(result.stdout.splitlines()) == 9
    assert all("rounds" in line for line in result.stderr.splitlines() if line), result.stderr


@pytest.mark.slow
def test_the_papers_config_learns_full_mnist(mnist_root):
    run = fit(
        "run",
        f"--config={CHECKOUT}/configs/paper.yaml",
        f"--data.root={mnist_root}",
        "--trainer.val_check_interval=2000",
    )
    assert summary(run)["val/accuracy"] >= 0.89


@pytest.mark.slow
def test_no_tensor_outlives_its_round(tiny):
    counts = []

    class Census(pl.Callback):
        def on_train_batch_end(self, trainer, pl_module, *_):
            if trainer.global_step % 320 == 0:
                pl_module.flush()
                gc.collect()
                objects = gc.get_objects()
                counts.append((sum(type(item) is torch.Tensor for item in objects), len(objects)))

    run = FitCommand([*tiny, "--trainer.max_steps=1280"])
    run.trainer.callbacks.append(Census())
    run.execute()
    assert counts[-1][0] == counts[1][0]
    assert counts[-1][1] - counts[1][1] < 320
