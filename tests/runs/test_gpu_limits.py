"""What a GPU does differently, as far as it can be tried without one."""

import os
from contextlib import contextmanager
from types import SimpleNamespace

import forks
import numpy as np
import pytest
import run_support
import torch
from support import checkpoint, fit, free_port, make_trainer, metrics, on_ranks, summary

from airfl_lightning.base.randomness import seeded_globals
from airfl_lightning.callbacks.global_loss import GlobalLoss
from airfl_lightning.data import FederatedDataModule
from airfl_lightning.gradients.streams import ClientStreams
from airfl_lightning.gradients.work import ClientWork
from airfl_lightning.runs.numerics import describe_numerics


@pytest.fixture
def convolutions():
    before = torch.backends.cudnn.conv.fp32_precision
    yield torch.backends.cudnn.conv
    torch.backends.cudnn.conv.fp32_precision = before


@pytest.mark.slow
def test_the_summary_says_how_the_run_rounded(tiny):
    numerics = summary(fit("run", *tiny, "--trainer.max_steps=1"))["numerics"]
    assert numerics == {"tf32_matmul": False, "tf32_convolutions": False, "deterministic": True, "threads": 1}


@pytest.mark.parametrize(
    ("capability", "dtype", "precision", "is_tf32"),
    [
        ((8, 0), torch.float32, "tf32", True),
        ((7, 5), torch.float32, "tf32", False),
        ((9, 0), torch.float64, "tf32", False),
        ((9, 0), torch.float32, "ieee", False),
    ],
)
def test_tf32_follows_the_gpu_and_torchs_switches(capability, dtype, precision, is_tf32, convolutions, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    convolutions.fp32_precision = precision
    numerics = describe_numerics(torch.device("cuda"), dtype)
    assert (numerics["tf32_convolutions"], numerics["tf32_matmul"], numerics["deterministic"]) == (
        is_tf32,
        False,
        False,
    )


@pytest.mark.slow
def test_the_convergence_monitor_bears_exact_convolutions(tiny, convolutions):
    convolutions.fp32_precision = "ieee"
    run = fit("run", *tiny, "--trainer.callbacks+=ConvergenceMonitor", "--trainer.max_steps=10")
    assert metrics(run)[-1]["convergence/smoothness_estimated"] > 0


@pytest.mark.slow
def test_the_convergence_monitor_does_without_cudnn_only_for_derivatives(tiny, monkeypatch):
    seen, parts = set(), GlobalLoss._parts

    def watched(self):
        seen.add((torch.is_grad_enabled(), torch.backends.cudnn.enabled))
        yield from parts(self)

    monkeypatch.setattr(GlobalLoss, "_parts", watched)
    fit("run", *tiny, "--trainer.callbacks+=ConvergenceMonitor", "--trainer.max_steps=10")
    assert seen == {(True, False), (False, True)}


@pytest.mark.slow
def test_running_out_of_memory_names_the_key_which_may_then_change(tiny, monkeypatch, capsys):
    def run_out(*_):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 35.00 GiB")

    flags = [*tiny, "--trainer.precision=64-true"]
    fit("run", *flags, "--trainer.max_steps=10")
    with monkeypatch.context() as patch:
        patch.setattr(ClientWork, "finish", run_out)
        fit("run", *flags, status=1)
    assert "Lower model.chunk_memory_mb" in capsys.readouterr().err
    resumed, straight = fit("run", "--model.chunk_memory_mb=0.001"), fit("straight", *flags)
    assert summary(resumed)["val/loss"] == pytest.approx(summary(straight)["val/loss"], rel=1e-9)


@pytest.mark.parametrize(("option", "is_deterministic"), [(True, True), ("warn", False), (False, False)])
def test_a_gpu_is_deterministic_only_if_other_kernels_are_forbidden(option, is_deterministic):
    try:
        make_trainer(deterministic=option)
        assert describe_numerics(torch.device("cuda"), torch.float64)["deterministic"] is is_deterministic
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.mark.slow
def test_signals_outputs_and_the_clients_state_travel_without_the_device(tiny):
    flags = [*tiny, "--model.transforms=TopK", "--model.error_feedback=true"]
    for result in on_ranks(2, run_support.fit_as_if_with_nccl, flags):
        assert "waited in []" in result.stdout
    assert sorted(checkpoint("run")["transforms"]["clients"][0]) == list(range(7))


@pytest.mark.slow
def test_processes_that_took_different_engines_say_so_and_resume(tiny):
    on_ranks(2, run_support.fit_twice_with_a_faulty_second_device, tiny)
    (warning,) = summary("run")["warnings"]
    assert (summary("run")["engine"], summary("run")["rounds"]) == ("factored+loop", 4)
    assert "different engines: factored, loop," in warning


@pytest.fixture
def two_gpus(monkeypatch):
    """A CPU generator for each. As in torch, `manual_seed` seeds that of the current GPU, which is the first."""
    gpus = SimpleNamespace(current=0, generators=[torch.Generator().manual_seed(seed) for seed in (100, 101)])

    @contextmanager
    def device_index(index):
        before, gpus.current = gpus.current, index
        yield
        gpus.current = before

    monkeypatch.setattr(torch.accelerator, "device_index", device_index)
    monkeypatch.setattr(torch.cuda, "manual_seed", lambda seed: gpus.generators[gpus.current].manual_seed(seed))
    monkeypatch.setattr(torch.cuda, "get_rng_state", lambda device: gpus.generators[device.index].get_state())
    monkeypatch.setattr(
        torch.cuda, "set_rng_state", lambda state, device: gpus.generators[device.index].set_state(state)
    )
    return gpus


def test_a_gpu_that_is_not_the_current_one_is_seeded_and_put_back(two_gpus):
    def seeds():
        return [generator.initial_seed() for generator in two_gpus.generators]

    second, seen = torch.device("cuda:1"), []
    with seeded_globals(5, second):
        seen.append(seeds())
    ClientStreams([6, 7], second).for_each(lambda _: seen.append(seeds()), torch.empty(2))
    assert seen == [[100, 5], [100, 6], [100, 7]]
    assert (seeds(), two_gpus.current) == ([100, 101], 0)


@pytest.mark.parametrize(("device", "dtype"), [("mps", torch.float32), ("cuda", torch.float64), ("cpu", torch.float64)])
def test_held_out_targets_have_the_widest_dtype_that_the_device_has(device, dtype):
    inputs = np.random.default_rng(0).normal(size=(50, 4))
    np.savez("line.npz", x_train=inputs, y_train=1e9 + inputs.sum(1))  # too far from 0 for float32
    data = FederatedDataModule("line.npz")
    data.load(has_classes=False)
    strategy = SimpleNamespace(root_device=torch.device(device))
    data.trainer = SimpleNamespace(global_rank=0, world_size=1, strategy=strategy)
    for batches in (data.val_dataloader(), data.test_dataloader(), data.predict_dataloader()):
        assert [(batch.inputs.dtype, batch.targets.dtype) for batch in batches] == [(torch.float32, dtype)]


@pytest.mark.slow
@pytest.mark.parametrize(("is_killed", "statuses"), [(False, [1, 0]), (True, [-9, 1])])
def test_the_other_processes_end_when_the_first_fails(tiny, is_killed, statuses):
    command = ["fit", *tiny, "--trainer.num_nodes=2", "--run_dir=run"]
    command += ["--trainer.callbacks+=run_support.FirstFailsWhileOthersWait", f"--trainer.callbacks.kill={is_killed}"]
    shared = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    ranks = [{"NODE_RANK": str(rank), "LOCAL_RANK": "0"} for rank in (0, 1)]
    processes = [forks.start(run_support.main_that_ends_slowly, [command], shared | rank) for rank in ranks]
    try:
        for process in processes:
            process.join(60)
        assert [process.exitcode for process in processes] == statuses
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_the_summary_has_the_switches_that_a_callback_has_set(tiny, monkeypatch):
    monkeypatch.setattr(run_support.Subtypes, "on_fit_start", lambda *_: torch.set_num_threads(2), raising=False)
    try:
        run = fit("run", *tiny, "--trainer.callbacks+=run_support.Subtypes", "--trainer.max_steps=1")
    finally:
        torch.set_num_threads(1)
    assert summary(run)["numerics"]["threads"] == 2
