"""Finding run folders, and reading each one's setting, state and results."""

import json
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from airfl_lightning.config.keys import setting_of
from airfl_lightning.errors import InputError, first_line
from airfl_lightning.experiments.sweep.record import FILE_NAME as SWEEP_FILE
from airfl_lightning.experiments.sweep.record import Record
from airfl_lightning.experiments.sweep.states import ERROR_FILE
from airfl_lightning.runs.folder import STATUSES, RunFolder

ACCURACY = "val/accuracy"
DIVERGENCES = tuple(f"divergence/{name}" for name in ("measured", "expected", "bound", "bound_paper"))
MEASURED, EXPECTED, BOUND, BOUND_PAPER = DIVERGENCES
POWER = "aircomp/mean_power"
RESULTS = (ACCURACY, "val/loss", *DIVERGENCES, "aircomp/active_clients", POWER, "aircomp/energy_j", "threshold")
# A divergence below this is the rounding of float32, as for Ideal: it has no logarithm and enters no ratio.
ZERO_DIVERGENCE = 1e-12

# Only the first enters a mean.
STATES = {
    "finished": "ran all its rounds",
    "diverged": "its loss stopped being finite",
    "stopped early": "a time limit or a callback ended it before trainer.max_steps",
    "running": "a process is training it",
    "interrupted": "a signal stopped it; it can resume",
    "killed": "its process died without a word; it can resume",
    "failed": "an error stopped it",
    "not started": "its sweep lists it, and it has no results",
    "damaged": "its files cannot be read, or contradict each other",
    "repeat": "another run has the same settings and seed",
}


@dataclass
class Run:
    """One run folder.

    Attributes:
        setting: The keys that decide its numbers, without the seed. Empty if its configuration is unreadable.
        results: The finite values of ``RESULTS``, as of its last round.
    """

    name: str
    path: Path
    state: str = "damaged"
    note: str = ""
    setting: dict[str, Any] = field(default_factory=dict)
    seed: int | None = None
    rounds: int | None = None
    version: str | None = None
    results: dict[str, float] = field(default_factory=dict)

    def read_rounds(self) -> pd.DataFrame:
        """``metrics.csv`` by round. It is not kept, since hundreds of long runs would fill the memory."""
        try:
            table = pd.read_csv(RunFolder(self.path).metrics_path, dtype=float)
            table.index = table.pop("round").astype(int)
        except (OSError, ValueError, KeyError) as error:
            raise InputError(f"metrics.csv cannot be read: {getattr(error, 'strerror', first_line(error))}") from error
        if not (table.index.is_unique and table.index.is_monotonic_increasing):
            raise InputError("the rounds of metrics.csv do not rise")
        return table


def read_runs(roots: Sequence[Path]) -> list[Run]:
    """Every run at or below the roots, once, however many paths lead to it."""
    found: dict[Path, Path] = {}
    for root in roots:
        if not root.is_dir():
            raise InputError(f"{root} is refused: it {'is not a folder' if root.exists() else 'does not exist'}")
        paths = list(_run_folders(root))
        if not paths:
            raise InputError(f"{root} is refused: there is no run folder (one with a summary.json) in it or below it")
        for path in paths:
            found.setdefault(path.resolve(), Path(os.path.abspath(path)))  # noqa: PTH100, keeps a link's own name
    base = Path(os.path.commonpath([path.parent for path in found.values()]))
    return [read_run(path, str(path.relative_to(base))) for path in sorted(found.values())]


def _run_folders(root: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> NoReturn:
        raise InputError(f"{error.filename} cannot be searched for runs: {error.strerror}") from error

    visited = set()
    for name, children, files in os.walk(root, onerror=refuse, followlinks=True):
        path = Path(name)
        if path.resolve() in visited:
            children.clear()
            continue
        visited.add(path.resolve())
        children[:] = sorted(child for child in children if not child.startswith("."))
        if SWEEP_FILE in files:  # also its trials that have no folder yet
            yield from (path / trial for trial in Record.read(path).rounds if not _is_run(path / trial))
        if _is_run(path):
            children[:] = [child for child in children if child not in ("wandb", "checkpoints")]
            yield path


def _is_run(path: Path) -> bool:
    folder = RunFolder(path)
    return folder.summary_path.exists() or (folder.config_path.exists() and folder.metrics_path.exists())


def read_run(path: Path, name: str) -> Run:
    """Never raises for a bad folder: its state and its note say what is wrong."""
    if not _is_run(path):
        if (path / ERROR_FILE).exists():
            return Run(name, path, "failed", f"before its first round; see {ERROR_FILE}")
        return Run(name, path, "not started")
    run = Run(name, path)
    try:
        _read(run, RunFolder(path))
    except InputError as error:
        run.note = str(error).replace(f"{path}{os.sep}", "")
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        run.note = f"a value is missing or malformed: {first_line(error)}"
    return run


def _hashable_setting(config: dict[str, Any], first_logged_round: int | None = None) -> dict[str, Any]:
    def hashable(value: Any) -> Any:
        if value is None or isinstance(value, str) or (type(value) in (int, float) and math.isfinite(value)):
            return value
        return json.dumps(value, sort_keys=True, ensure_ascii=False, default=str)

    return {key: hashable(value) for key, value in setting_of(config, first_logged_round).items()}


def _read(run: Run, folder: RunFolder) -> None:
    if (config := folder.read_config()) is None:
        raise InputError("config.yaml is missing")
    run.seed, run.setting = int(config["seed_everything"]), _hashable_setting(config)
    summary = folder.read_summary()
    is_dead = summary is not None and summary["status"] == "running" and not folder.is_in_use()
    if is_dead:
        summary = folder.read_summary()  # it may have ended between the two looks
    if summary is None:
        raise InputError("summary.json is missing")
    state, rounds = summary["status"], int(summary["rounds"])
    if state not in STATUSES:
        raise InputError(f"summary.json has the unknown status {state!r}")
    results = {name: float(summary[name]) for name in RESULTS if summary.get(name) is not None}

    if state == "running":  # its summary has the results of the moment when it started
        state = "killed" if is_dead else state
        results = {name: value for name, value in results.items() if name == "threshold"}
    elif state == "finished" and rounds < float(run.setting["trainer.max_steps"] or 0):
        state = "stopped early"
    elif state == "finished":
        table = run.read_rounds()
        if not math.isclose(table[ACCURACY].get(rounds, math.nan), results.get(ACCURACY, math.nan)):
            raise InputError(f"metrics.csv and summary.json do not agree on the accuracy after round {rounds}")
        if table.index[0] > float(run.setting["trainer.log_every_n_steps"] or 1):
            run.setting = _hashable_setting(config, first_logged_round=int(table.index[0]))
    run.version = summary.get("versions", {}).get("airfl_lightning")
    run.results = {name: value for name, value in results.items() if math.isfinite(value)}
    run.state, run.rounds = state, rounds
