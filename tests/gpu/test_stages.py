"""Every stage and engine gives the CPU's numbers on a GPU, when both meet the CPU's noise."""

import numpy as np
import pytest
import torch
from gpu_support import CPU_NOISE, assert_alike
from support import SCHEMES, fit, summary, weights

from airfl_lightning.cli.main import main
from airfl_lightning.runs.evaluate import evaluate

ENGINES = ["factored", "vmap", "loop"]
SMALL = "model.network=own_classes.Small model.network.middle"
NETWORKS = {
    "MLP": "",
    "local steps": "model.local_steps=3 model.proximal=0.1",
    "chunks": "model.chunk_memory_mb=0.001 model.power.gradient_bound=0.5 model.channel.subchannels=3",
    "CNN": "model.network=CNN model.network.channels=[3]",
    "GroupNorm": "model.network=ResNet model.network.depth=8 model.network.width=8 model.network.normalization=group",
}
SAMPLED = "data.clients_per_round=4"
STAGES = {
    # 1. Selection
    **{rule: f"{SAMPLED} model.selection={rule}" for rule in ("Uniform", "RoundRobin")},
    **{
        rule: f"{SAMPLED} model.selection={rule} model.scheme=UniformForcing"
        for rule in ("BestChannel", "NormProportional")
    },
    "weights": "data.partition=Dirichlet data.weighting=samples",
    # 2. Local training
    "momentum": "model.local_steps=3 model.client.momentum=0.9 model.client.weight_decay=0.01",
    "Scaffold": f"{SAMPLED} model.local_steps=3 model.client=Scaffold model.local_learning_rate=0.02",
    "augmentation": "data.augmentation=CropAndFlip data.augmentation.padding=1",
    "BatchNorm": f"{SMALL}=batch_norm",
    "InstanceNorm": f"{SMALL}=instance_norm",
    "attention": "model.network=own_classes.Attention",
    "frozen and unused": "model.network=own_classes.FrozenAndUnused",
    # 3. Transforms
    "TopK": "model.transforms=TopK model.transforms.share=0.2",
    "RandomK": "model.transforms=RandomK",
    "error feedback": f"{SAMPLED} model.transforms=[RandomK,TopK] model.error_feedback=true",
    # 4. The uplink
    **{scheme: f"model.scheme={scheme}" for scheme in (*SCHEMES, "Digital", "AdaptiveDigital", "EnergyDetection")},
    "packed": "model.channel.packed=true model.channel.subchannels=4",
    "tight": "model.power.scaling=tight model.channel.subchannels=2",
    "antennas": "model.scheme=UniformForcing model.channel.antennas=3",
    "surface": "model.scheme=UniformForcing model.channel.surface=Surface model.channel.surface.elements=4",
    "Rician": "model.channel.fading=Rician model.channel.phase_error_deg=10",
    "Amplifier": "model.channel.impairments=Amplifier model.scheme=UniformForcing model.channel.antennas=2",
    "TimingOffsets": "model.channel.impairments=TimingOffsets model.channel.impairments.spread=0.2",
    "literal slots": "model.channel.impairments=own_symbols.Nothing model.slots=2 model.channel.packed=true",
    **{
        rule: f"model.slots=5 model.aggregation={rule}" for rule in ("Mean", "Median", "TrimmedMean", "GeometricMedian")
    },
    # 5. The server, and what watches it
    "SGD with momentum": "model.optimizer=torch.optim.SGD model.optimizer.momentum=0.9",
    "Adam": "model.optimizer=torch.optim.Adam model.lr_scheduler=StepLR model.lr_scheduler.step_size=3",
    "rounds without logs": "trainer.log_every_n_steps=4",
    "privacy": "trainer.callbacks+=PrivacyMonitor model.power.gradient_bound=0.5",
    **{name: f"trainer.callbacks+={name}" for name in ("ErrorBudgetMonitor", "ClientMonitor", "ConvergenceMonitor")},
}


def as_flags(text):
    return [f"--{word}" for word in text.split()]


def compare(device, *flags):
    cpu, gpu = fit("cpu", *flags), device.fit("gpu", *flags, CPU_NOISE)
    assert_alike(gpu, cpu)
    assert summary(gpu)["noise_device"] == summary(cpu)["noise_device"]
    return summary(gpu), summary(cpu)


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("engine", ENGINES)
def test_an_engine_gives_the_numbers_of_the_cpu(device, exact, engine, network):
    gpu, _ = compare(device, *exact, f"--model.gradients={engine}", *as_flags(NETWORKS[network]))
    assert gpu["engine"] == engine


@pytest.mark.parametrize("stage", STAGES)
def test_a_stage_gives_the_numbers_of_the_cpu(device, exact, stage):
    gpu, cpu = compare(device, *exact, *as_flags(STAGES[stage]))
    assert gpu["engine"] == "factored" or cpu["engine"] != "factored"  # the GPU keeps the fast path


def test_regression_on_targets_that_need_float64_gives_the_numbers_of_the_cpu(device, exact):
    inputs = np.random.default_rng(0).normal(size=(100, 4))
    np.savez("line.npz", x_train=inputs, y_train=1e6 + inputs.sum(1))
    compare(device, *exact, "--data.dataset=line.npz", "--model.task=Regression", "--model.power.gradient_bound=1")


def test_quantizing_finely_gives_nearly_the_numbers_of_the_cpu(device, exact):
    """A GPU rounds with its own random numbers, so the two runs may differ by a step of the grid in each entry."""
    flags = [*exact, "--model.transforms=Quantize", "--model.transforms.bits=20", "--model.error_feedback=true"]
    cpu, gpu = fit("cpu", *flags), device.fit("gpu", *flags, CPU_NOISE)
    torch.testing.assert_close(weights(gpu).cpu(), weights(cpu), rtol=0, atol=1e-4)


def test_a_clients_random_numbers_depend_on_neither_the_engine_nor_the_chunks(device, exact):
    flags = [*exact, *as_flags(f"{SMALL}=dropout model.transforms=Quantize model.local_steps=2")]
    fast = device.fit("fast", *flags)
    assert summary(fast)["engine"] == "factored"
    assert_alike(device.fit("loop", *flags, "--model.gradients=loop"), fast)
    assert_alike(device.fit("chunks", *flags, "--model.chunk_memory_mb=0.001"), fast)


def test_each_device_evaluates_the_others_checkpoint(device, exact):
    for run, other in ((device.fit("gpu", *exact), "cpu"), (fit("cpu", *exact), device.name)):
        results = evaluate("test", [f"--run_dir={run}", f"--trainer.accelerator={other}"])
        assert results["test/loss"] == pytest.approx(summary(run)["val/loss"], rel=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_float32_and_mixed_precision_stay_near_float64(device, exact, engine):
    flags = [*exact, f"--model.gradients={engine}"]
    start = weights(fit("start", *flags, "--model.learning_rate=1e-12"))
    true, single, mixed = (
        weights(device.fit(precision, *flags, f"--trainer.precision={precision}")).cpu() - start
        for precision in ("64-true", "32-true", "bf16-mixed")
    )
    # As shares of the way that the weights have gone. bfloat16 keeps 8 bits, so it must show.
    assert (single - true).norm() / true.norm() < 1e-4 < (mixed - true).norm() / true.norm() < 0.2


def test_float16_is_refused(device, tiny, capsys):
    assert main(["fit", *tiny, f"--trainer.accelerator={device.name}", "--trainer.precision=16-mixed"]) == 2
    assert "loss scaling would skip rounds" in capsys.readouterr().err


def test_the_default_run_learns_as_on_the_cpu(device):
    flags = ["--trainer.max_steps=200", "--model.learning_rate=0.1", "--wandb.mode=disabled"]
    cpu, gpu = summary(fit("cpu", *flags, "--trainer.accelerator=cpu")), summary(device.fit("gpu", *flags))
    assert (gpu["engine"], gpu["noise_device"], gpu["warnings"]) == ("factored", "cuda", [])
    assert gpu["val/accuracy"] == pytest.approx(cpu["val/accuracy"], abs=0.05)
    assert gpu["val/accuracy"] > 0.7
