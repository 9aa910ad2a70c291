"""Each channel through the real command: flags, summary, checkpoints, a kill, and two processes."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from radio_settings import complex_normals
from support import (
    CHECKOUT,
    assert_agree,
    assert_same_run,
    docs_code,
    fit,
    fit_killed_and_resumed,
    fit_on_ranks,
    metrics,
    summary,
    weights,
)

from airfl_lightning.module import AirFLModule

BUDGET = f"--config={CHECKOUT / 'callbacks/budget.yaml'}"
PARTS = [f"divergence/{part}" for part in ("misalignment", "csi", "noise")]
CHANNELS = {
    "pilots": "channel.rho=Pilots channel.rho.symbols=4 scheme=RegularizedInversion power.mean_w=0.01",
    "listed": "channel.rho=[0.5,0.6,0.7,0.8,0.9,1,1] channel.assumed_rho=1 channel.phase_error_deg=10",
    "slow": "channel.fading.round_correlation=0.9 channel.subchannels=3",
    "rician": "channel.fading=Rician channel.fading.k_factor_db=3 channel.antennas=4 scheme=UniformForcing",
    "recorded": "channel.fading=Recorded channel.fading.path=channel.npz",
    "own": "channel.fading=nakagami.Nakagami channel.fading.m=3",
    "blind": "channel.antennas=8 channel.subchannels=2 scheme=BlindCombining",
}
SAMPLED = ["--data.clients_per_round=5", "--data.weighting=samples", "--data.partition=Dirichlet"]
SAMPLED += ["--data.augmentation=CropAndFlip", "--data.augmentation.padding=1"]


def flags_of(channel):
    return [f"--model.{flag}" for flag in CHANNELS[channel].split()]


@pytest.fixture(autouse=True)
def _files(_isolated, monkeypatch):
    np.savez("channel.npz", true=complex_normals(0, 12, 7))
    Path("nakagami.py").write_text(docs_code("channels.md", "Nakagami"))
    monkeypatch.syspath_prepend(Path.cwd())


@pytest.mark.slow
def test_on_each_channel_a_killed_run_resumes_exactly_and_two_processes_match_one(tiny):
    # Beyond the 32 rounds that are planned at once.
    common = [*tiny, BUDGET, "--trainer.precision=64-true", "--trainer.max_steps=40"]
    runs = {name: [*common, *flags_of(name), *SAMPLED * (index % 2 == 0)] for index, name in enumerate(CHANNELS)}
    fit_on_ranks(2, {f"two/{name}": flags for name, flags in runs.items()})
    for name, flags in runs.items():
        straight = fit(f"one/{name}", *flags)
        assert_same_run(fit_killed_and_resumed(f"killed/{name}", *flags, saved_round=13, killed_round=15), straight)
        assert_agree(f"two/{name}", straight)


@pytest.mark.slow
def test_a_checkpoint_rebuilds_the_channel_and_the_summary_explains_empty_columns(tiny):
    flags = [*flags_of("pilots"), "--model.channel.fading=Rician", "--model.channel.fading.k_factor_db=3"]
    run = fit("run", *tiny, *flags, "--model.channel.phase_error_deg=5", "--trainer.max_steps=2")
    layer = AirFLModule.load_from_checkpoint(run / "checkpoints/last.ckpt").aircomp
    assert (layer.channel.rho.symbols, layer.channel.fading.k_factor_db, layer.power.mean_w) == (4, 3, 0.01)
    for claim in ("expected", "bound", "bound_paper"):
        assert "phase error" in summary(run)["empty_claims"][claim]
        assert [row[f"divergence/{claim}"] for row in metrics(run)] == [None, None]


@pytest.mark.slow
def test_a_recorded_channel_that_has_changed_is_refused_on_resuming(tiny, capsys):
    fit("run", *tiny, *flags_of("recorded"), "--trainer.max_steps=2")
    shutil.copy("channel.npz", "kept.npz")
    np.savez("channel.npz", true=complex_normals(1, 12, 7))
    fit("run", "--trainer.max_steps=4", status=2)
    assert "channel" in capsys.readouterr().err
    shutil.copy("kept.npz", "channel.npz")
    assert summary(fit("run", "--trainer.max_steps=4"))["rounds"] == 4


@pytest.mark.slow
def test_the_budget_preset_logs_its_three_parts_and_changes_no_weight(tiny):
    flags = [*tiny, "--model.channel.rho=1", "--model.channel.subchannels=3", "--trainer.log_every_n_steps=5"]
    plain, split = fit("plain", *flags), fit("split", *flags, BUDGET)
    assert torch.equal(weights(plain), weights(split))
    for before, after in zip(metrics(plain), metrics(split), strict=True):
        misalignment, csi, noise = (after[part] for part in PARTS)
        assert after["divergence/measured"] == before["divergence/measured"]
        assert csi == 0
        assert (
            abs(misalignment**0.5 - noise**0.5) < after["divergence/measured"] ** 0.5 < misalignment**0.5 + noise**0.5
        )
    assert all(summary(split)[part] is not None for part in PARTS)
