"""The second GPU, alone and together with the first. Two CPU processes may stand in."""

from pathlib import Path

import pytest
import torch
from gpu_support import CPU_NOISE, assert_alike
from support import airfl, checkpoint, fit, summary, torchrun

pytestmark = pytest.mark.usefixtures("two_devices")

DROPOUT = ["--model.network=own_classes.Small", "--model.network.middle=dropout"]
STATE = ["--model.local_steps=2", "--model.client=Scaffold", "--model.transforms=TopK", "--model.error_feedback=true"]
TWO, EACH_RANK = "--trainer.devices=2", "--trainer.callbacks+=own_classes.WeightsPerRank"


def assert_identical_ranks(run):
    assert summary(run)["processes"] == 2
    assert torch.equal(*(torch.load(Path(run, f"rank{rank}.pt"), map_location="cpu") for rank in (0, 1)))


def test_dropout_keeps_the_fast_engine_on_a_gpu_that_is_not_the_current_one(device, exact):
    first = device.fit("first", *exact, *DROPOUT)  # which makes GPU 0 the current one
    second = device.fit("second", *exact, *DROPOUT, f"--trainer.devices={[1] if device.is_real else 1}")
    assert summary(second)["engine"] == "factored"
    assert_alike(second, first)


def test_two_gpus_that_lightning_starts_agree_with_one_cpu(device, exact):
    airfl("fit", *exact, CPU_NOISE, EACH_RANK, f"--trainer.accelerator={device.name}", TWO, "--run_dir=two")
    assert_alike("two", fit("cpu", *exact))
    assert_identical_ranks("two")


def test_two_gpus_under_torchrun_agree_with_one_and_save_and_restore_every_clients_state(device, exact):
    runs = {
        "dropout": DROPOUT,
        "state": STATE,
        "resumed": STATE,
        "literal": ["--model.channel.impairments=Amplifier"],
        "slots": ["--model.slots=3", "--model.aggregation=Median"],
        "norms": ["--model.selection=NormProportional", "--data.clients_per_round=4", "--model.scheme=MSEOptimal"],
        "batch statistics": ["--model.network=own_classes.Small", "--model.network.middle=batch_norm"],
        "an idle rank": ["--data.num_clients=1"],
    }
    runs = {name: [*exact, EACH_RANK, *flags] for name, flags in runs.items()}
    device.fit("resumed", *runs["resumed"], "--trainer.max_steps=4")
    launcher = [*torchrun(), "--nproc-per-node=2", "--no-python"]
    device.launch({name: [*flags, TWO] for name, flags in runs.items()}, launcher)
    for name, flags in runs.items():
        assert_alike(name, device.fit(f"one/{name}", *flags))
        assert_identical_ranks(name)
    assert summary("dropout")["engine"] == "factored"
    for key in ("client", "transforms"):
        two, one = (checkpoint(run)[key]["clients"] for run in ("state", "one/state"))
        assert sorted(two[0]) == list(range(7))
        torch.testing.assert_close(two, one, rtol=1e-7, atol=1e-10, check_device=False)
