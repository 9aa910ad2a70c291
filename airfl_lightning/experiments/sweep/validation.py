"""Checking a sweep against what its folder holds, before any of its trials starts."""

import gc
import re
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from airfl_lightning.base.checks import DATASET_NAMES
from airfl_lightning.base.keys import refuse_changes
from airfl_lightning.base.user_errors import is_the_users
from airfl_lightning.errors import InputError
from airfl_lightning.experiments.sweep.attempt import as_a_lone_process
from airfl_lightning.experiments.sweep.states import ENDED, trial_states
from airfl_lightning.experiments.sweep.trials import Trial, distinct, naming_the_trial, progress
from airfl_lightning.runs.folder import RunFolder

_DRAWN_FADING = (None, "Rayleigh", "Rician")
# For a login node. The last flag admits a trial that has begun with a GPU's noise.
_WITHOUT_A_GPU = ["--trainer.accelerator=cpu", "--trainer.devices=1", "--model.cpu_noise=true"]


def validate(trials: Sequence[Trial], out: Path, for_cluster: bool = False) -> None:
    """Make every check that ``fit`` makes before its first round, and write nothing under ``out``."""
    from airfl_lightning.runs.fit import FitCommand

    if RunFolder(out).summary_path.exists():
        raise InputError(f"out = {out} is refused: it is the folder of one run")
    states = trial_states(trials, out)
    placement = _WITHOUT_A_GPU if for_cluster else []
    with as_a_lone_process():
        for trial in progress(distinct(trials), "checking"):
            with naming_the_trial(trial.flags):
                if for_cluster:
                    _check_for_cluster(trial)
                _refuse_another_run(trial, RunFolder(out / trial.folder_name))
                if states[trial.folder_name] not in ENDED or _has_own_files(trial):
                    FitCommand([*trial.fit_arguments(out), *placement])
            if trial.settings["data.dataset"] not in DATASET_NAMES:
                gc.collect()  # each check may have loaded its own copy of the data


def _has_own_files(trial: Trial) -> bool:
    """Whether the trial reads the user's data or a recorded channel, which may have changed since it ended."""
    fading = trial.settings.get("model.channel.fading")
    return trial.settings["data.dataset"] not in DATASET_NAMES or fading not in _DRAWN_FADING


def _check_for_cluster(trial: Trial) -> None:
    if trial.settings["trainer.enable_checkpointing"] is False:
        raise InputError("trainer.enable_checkpointing = false is refused: a requeued trial must resume")
    if trial.named_gpu:
        raise InputError(f"trainer.devices = [{trial.named_gpu}] is refused: SLURM chooses the GPU, so it must be 1")


def _refuse_another_run(trial: Trial, folder: RunFolder) -> None:
    stored, summary = folder.read_config(), folder.read_summary()
    if stored and summary:
        refuse_changes(stored, trial.settings, f"The run in {folder.path}")
        if summary["status"] in ENDED and summary["rounds"] > trial.rounds:
            raise InputError(
                f"trainer.max_steps = {trial.rounds} is refused: {folder.path} holds {summary['rounds']} rounds. "
                "A shorter sweep needs another --out."
            )


def edited_files(trials: Sequence[Trial], out: Path) -> Counter[Path]:
    """For each of a user's files, the number of trials that use it and began before its last change."""
    edited: Counter[Path] = Counter()
    for trial in distinct(trials):
        config = RunFolder(out / trial.folder_name).config_path
        if config.exists():
            edited.update(path for path in _own_files(trial) if path.stat().st_mtime > config.stat().st_mtime)
    return edited


def _own_files(trial: Trial) -> set[Path]:
    """The files of the trial's initial weights and of the user's classes. Parsing it has imported those classes."""
    modules = re.findall(r"([A-Za-z_][\w.]*)\.\w+", str(list(trial.settings.values())))
    names = [getattr(sys.modules.get(module), "__file__", None) for module in modules]
    paths = {Path(name).expanduser() for name in (*names, trial.settings["model.initial_weights"]) if name}
    return set(filter(is_the_users, paths))
