"""Where a run draws the receiver's noise, and what it keeps when it resumes. The CPU stands in for a GPU."""

from pathlib import Path

import pytest
import torch
from gpu_support import noise_as_on_a_gpu
from support import assert_same_run, checkpoint, fit, make_trainer, refusal, summary, weights
from sweep_support import write_sweep

from airfl_lightning import InputError
from airfl_lightning.data import FederatedDataModule
from airfl_lightning.experiments.sweep.trials import expand
from airfl_lightning.experiments.sweep.validation import validate
from airfl_lightning.module import AirFLModule
from airfl_lightning.networks import MLP
from airfl_lightning.results import load_means
from airfl_lightning.wireless import AirComp, Channel

HALF = "--trainer.max_steps=2"


@pytest.fixture
def flags(tiny):
    return [*tiny, "--trainer.max_steps=4", "--trainer.val_check_interval=2"]


def fit_on_a_gpu(*arguments):
    with noise_as_on_a_gpu():
        return fit(*arguments)


def noise_of(run):
    assert summary(run)["noise_device"] == checkpoint(run)["noise_device"]
    return summary(run)["noise_device"]


@pytest.mark.slow
def test_the_flag_or_a_start_on_the_cpu_keeps_the_cpus_noise(flags):
    cpu, gpu = fit("cpu", *flags), fit_on_a_gpu("gpu", *flags, "--seed_everything=1")
    assert (noise_of(cpu), noise_of(gpu)) == ("cpu", "cuda")
    flagged = fit_on_a_gpu("flagged", *flags, "--model.cpu_noise=true")
    moved = fit_on_a_gpu(fit("moved", *flags, HALF), *flags)

    released = fit("released", *flags, HALF)
    path = released / "checkpoints" / "last.ckpt"
    torch.save({key: value for key, value in checkpoint(released).items() if key != "noise_device"}, "old.ckpt")
    Path("old.ckpt").replace(path)
    for run in (flagged, moved, fit_on_a_gpu(released, *flags)):
        assert_same_run(run, cpu)
        assert (noise_of(run), summary(run)["warnings"]) == ("cpu", [])
    assert len(load_means(flagged, gpu)) == 1  # two seeds of one setting


@pytest.mark.slow
def test_a_gpus_noise_is_kept_on_resuming_and_left_only_on_request(flags, capsys):
    straight = fit_on_a_gpu("straight", *flags)
    assert not torch.equal(weights(straight), weights(fit("cpu", *flags)))
    assert_same_run(fit_on_a_gpu(fit_on_a_gpu("resumed", *flags, HALF), *flags), straight)

    run = fit_on_a_gpu("run", *flags, HALF)
    assert "set model.cpu_noise = true" in refusal(capsys, *flags, "--run_dir=run")
    fit(run, "--trainer.max_steps=3", "--trainer.accelerator=cpu", "--model.cpu_noise=true")
    fit_on_a_gpu(run, *flags)
    (warning,) = summary(run)["warnings"]
    assert (noise_of(run), "drawn on cuda up to round 2," in warning) == ("cpu", True)


@pytest.mark.slow
def test_a_run_without_noise_resumes_anywhere(flags):
    digital = [*flags, "--model.scheme=Digital"]
    assert noise_of(fit(fit_on_a_gpu("run", *digital, HALF), *digital)) is None


@pytest.mark.slow
def test_a_login_node_admits_a_trial_that_began_with_a_gpus_noise(flags, no_result_warning):
    (trial,) = expand(write_sweep(flags, {"seed_everything": [0]}), Path())
    fit_on_a_gpu(Path("out", trial.folder_name), *flags, HALF)
    validate([trial], Path("out"), for_cluster=True)
    with pytest.raises(InputError, match="noise on cuda"):
        validate([trial], Path("out"))


@pytest.mark.slow
def test_your_own_trainer_keeps_the_noise_until_the_module_begins_another_run(tiny_npz):
    data, first = FederatedDataModule(str(tiny_npz)), make_trainer(max_steps=1)
    first.fit(AirFLModule(MLP([4])), datamodule=data)
    first.save_checkpoint("cpu.ckpt")

    def noise_after(trainer, **options):
        trainer.fit(module, datamodule=data, **options)
        trainer.save_checkpoint("later.ckpt")
        return torch.load("later.ckpt")["noise_device"]

    module, resuming = AirFLModule(MLP([4])), make_trainer(max_steps=2)
    with noise_as_on_a_gpu():
        assert noise_after(resuming, ckpt_path="cpu.ckpt") == "cpu"
        resuming.fit_loop.epoch_loop.max_steps, resuming.should_stop = 3, False
        assert (noise_after(resuming), resuming.global_step) == ("cpu", 3)
        assert noise_after(make_trainer(max_steps=1)) == "cuda"


def test_only_the_built_in_noise_is_drawn_on_the_device():
    class Own(Channel):
        def draw_unit_noise(self, seed, round_index, dimension):
            asked.append((seed, round_index, dimension))
            return torch.ones(dimension)

    asked, like = [], torch.empty(0, dtype=torch.float64, device="meta")
    for layer, where in ((AirComp(), "meta"), (AirComp(cpu_noise=True), "cpu"), (AirComp(Own(), seed=3), "cpu")):
        layer.prepare(2, 5)
        noise = layer.uplink.unit_noise(7, 5, like)
        assert (noise.shape, noise.dtype, noise.device) == ((5,), like.dtype, like.device)
        assert layer.uplink.noise_device(like.device) == where
    assert asked == [(3, 7, 5)]
