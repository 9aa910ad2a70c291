"""What a GPU does differently, as far as it can be tried without one."""

import pytest
import torch
from support import fit, metrics, summary

from airfl_lightning.callbacks.global_loss import GlobalLoss
from airfl_lightning.gradients.work import ClientWork
from airfl_lightning.runs.numerics import describe_numerics


@pytest.fixture
def convolutions():
    before = torch.backends.cudnn.conv.fp32_precision
    yield torch.backends.cudnn.conv
    torch.backends.cudnn.conv.fp32_precision = before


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


def test_the_convergence_monitor_bears_exact_convolutions(tiny, convolutions):
    convolutions.fp32_precision = "ieee"
    run = fit("run", *tiny, "--trainer.callbacks+=ConvergenceMonitor", "--trainer.max_steps=10")
    assert metrics(run)[-1]["convergence/smoothness_estimated"] > 0


def test_the_convergence_monitor_does_without_cudnn_only_for_derivatives(tiny, monkeypatch):
    seen, parts = set(), GlobalLoss._parts

    def watched(self):
        seen.add((torch.is_grad_enabled(), torch.backends.cudnn.enabled))
        yield from parts(self)

    monkeypatch.setattr(GlobalLoss, "_parts", watched)
    fit("run", *tiny, "--trainer.callbacks+=ConvergenceMonitor", "--trainer.max_steps=10")
    assert seen == {(True, False), (False, True)}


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
