"""Runs on the stand-in as a whole: writing the logs, diverging, saving, resuming, and several processes."""

import math
import os
import warnings
from itertools import count
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import pytorch_lightning as pl
import torch
from devices import stand_in
from devices.rounds import Counting, Setting, in_quick_motion, train
from pytorch_lightning.callbacks import ModelCheckpoint
from support import assert_agree, fit, on_ranks, summary

from airfl_lightning import DivergedError, InputError, ResultWarning
from airfl_lightning.wireless import Aggregation, Channel, Impairment, OneBitMajorityVote

pytestmark = pytest.mark.slow

ON_STAND_IN = ['--trainer.accelerator={"class_path": "devices.stand_in.Accelerator"}', "--model.cpu_noise=true"]


class NeverWaits(Counting):
    """Fails a command of three rounds if the second waits. The first may still move resumed state to the device."""

    def on_train_end(self, *_):
        (counts,) = self.counts[2:]
        assert not counts.waits, counts.waits
        assert counts.kernels


class Poisons(pl.Callback):
    """Makes the loss NaN from round 3 on."""

    def on_train_batch_start(self, trainer, module, *_):
        if trainer.global_step == 2:
            next(module.parameters()).data.fill_(math.nan)


def _fit_in(folder, *flags):
    os.chdir(folder)
    with in_quick_motion():
        fit("run", *flags)


def test_writing_the_logs_reads_the_rows_the_energies_and_the_checks_once_each(tiny_npz, with_stand_in):
    outcome = with_stand_in(train, Setting(), tiny_npz, flush_every_s=0)
    assert outcome.waits()[1:] == [{"flush": 1, "read_energies": 1, "run": 1}] * 2


def test_the_devices_own_noise_is_repeatable_and_needs_no_wait(tiny_npz, with_stand_in):
    one, again = (with_stand_in(train, Setting({"cpu_noise": False}), tiny_npz) for _ in range(2))
    assert one.waits() == [{}] * 3
    assert one.rows == again.rows != train(Setting(), tiny_npz, on_stand_in=False).rows
    assert all(counts.kernels["normal"] == 1 for counts in one.counts)


@pytest.fixture
def with_state(tiny):
    """Flags of a run in which the clients, the server and a callback all remember something."""
    own = [
        "--model.client=Scaffold",
        "--model.local_steps=2",
        "--model.transforms+=RandomK",
        "--model.error_feedback=true",
    ]
    own += [
        "--model.optimizer=torch.optim.Adam",
        "--data.clients_per_round=3",
        "--trainer.callbacks+=ErrorBudgetMonitor",
    ]
    return [*tiny, *own, "--trainer.precision=64-true", "--trainer.max_steps=6", "--trainer.val_check_interval=3"]


def test_a_resumed_run_has_the_cpus_numbers_and_never_waits(with_state, with_stand_in, tmp_path):
    flags = [
        *with_state,
        *ON_STAND_IN,
        "--trainer.enable_progress_bar=true",
        f"--trainer.callbacks+={__name__}.NeverWaits",
    ]
    with_stand_in(_fit_in, tmp_path, *flags, "--trainer.max_steps=3")
    with_stand_in(_fit_in, tmp_path, *flags)
    ours, cpus = summary("run"), summary(fit("cpu", *with_state))
    assert (ours["device"], ours["rounds"]) == (stand_in.NAME, 6)
    assert ours["client_energies_j"] == pytest.approx(cpus["client_energies_j"], rel=1e-9, abs=0)
    assert_agree("run", "cpu")


def _on_two_devices(with_state, tiny):
    stand_in.install()
    on_two = [*ON_STAND_IN, "--trainer.devices=2"]
    fit("run", *with_state, *on_two)
    is_first = os.environ["RANK"] == "0"  # only its clock runs, and only it has the run's exit status
    clock = SimpleNamespace(monotonic=count().__next__ if is_first else lambda: 0)
    with patch("airfl_lightning.training.pace.time", clock), in_quick_motion(flush_every_s=0.1):
        fit("diverged", *tiny, *on_two, f"--trainer.callbacks+={__name__}.Poisons", status=3 if is_first else 0)


def test_two_processes_have_the_cpus_numbers_and_stop_together(with_state, tiny):
    on_ranks(2, _on_two_devices, with_state, tiny)
    assert_agree("run", fit("cpu", *with_state))
    assert (summary("diverged")["status"], summary("diverged")["rounds"]) == ("diverged", 3)


def _rounds_until_it_diverges(dataset, on_stand_in, flush_every_s, *callbacks):
    reached = []
    counts = pl.callbacks.LambdaCallback(on_train_batch_end=lambda trainer, *_: reached.append(trainer.global_step))
    options = {"callbacks": [Poisons(), counts, *callbacks], "max_steps": 6, "enable_checkpointing": bool(callbacks)}
    with pytest.raises(DivergedError, match="the loss stopped being finite by round 3"):
        train(Setting(trainer=options), dataset, on_stand_in, flush_every_s)
    return reached[-1]


@pytest.mark.parametrize(("flush_every_s", "rounds"), [(0, 3), (math.inf, 6)])
def test_a_diverged_run_stops_when_it_writes_its_logs_or_ends(flush_every_s, rounds, tiny_npz, with_stand_in):
    assert with_stand_in(_rounds_until_it_diverges, tiny_npz, True, flush_every_s) == rounds


@pytest.mark.parametrize("on_stand_in", [True, False])
def test_a_diverged_run_keeps_its_last_good_checkpoint(on_stand_in, tiny_npz, with_stand_in, tmp_path):
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1)
    with_stand_in(_rounds_until_it_diverges, tiny_npz, on_stand_in, math.inf, saver)
    (path,) = tmp_path.glob("*.ckpt")
    assert path.name == "step=2.ckpt"
    assert all(each.isfinite().all() for each in torch.load(path, map_location="cpu")["state_dict"].values())


class _FailsOnTheDevice(Aggregation):
    def combine(self, estimates):
        return estimates.mean(0) / estimates.is_cpu


class _Overspends(OneBitMajorityVote):
    def encode(self, gradients):
        return gradients.sign() * (1 if gradients.is_cpu else 100)


class _Amplifies(Impairment):
    def at_client(self, symbols, context):
        return symbols * (1 if symbols.is_cpu else 1000)


def _train_strictly(setting, dataset):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ResultWarning)
        train(setting, dataset)


@pytest.mark.parametrize(
    ("model", "kind", "text"),
    [
        ({"slots": 2, "aggregation": _FailsOnTheDevice()}, InputError, "`combine` gave values that are not finite"),
        ({"scheme": _Overspends()}, InputError, "its symbols spend"),
        ({"channel": Channel(impairments=[_Amplifies()])}, ResultWarning, "radiate more than its budget"),
    ],
)
def test_a_check_that_is_put_off_is_still_made(model, kind, text, tiny_npz, with_stand_in):
    with pytest.raises(kind, match=text):
        with_stand_in(_train_strictly, Setting(model), tiny_npz)
