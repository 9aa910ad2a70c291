"""Noticing that a user has edited a file since trials began. Their settings name it, but do not hold its content."""

import re
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from airfl_lightning.base.user_errors import is_the_users
from airfl_lightning.experiments.sweep.trials import Trial, distinct
from airfl_lightning.runs.folder import RunFolder


def edited_files(trials: Sequence[Trial], out: Path) -> Counter[Path]:
    """For each such file, the number of trials that use it and began before its last change."""
    edited: Counter[Path] = Counter()
    for trial in distinct(trials):
        config = RunFolder(out / trial.folder_name).config_path
        if config.exists():
            edited.update(path for path in _own_files(trial) if path.stat().st_mtime > config.stat().st_mtime)
    return edited


def _own_files(trial: Trial) -> set[Path]:
    """Its initial weights, and the files of its classes, which reading the trial has imported."""
    modules = re.findall(r"([A-Za-z_][\w.]*)\.\w+", str(list(trial.settings.values())))
    names = [getattr(sys.modules.get(module), "__file__", None) for module in modules]
    paths = {Path(name).expanduser() for name in (*names, trial.settings["model.initial_weights"]) if name}
    return set(filter(is_the_users, paths))
