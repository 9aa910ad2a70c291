"""Run folders as pandas tables. Nothing here imports torch."""

import os
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from airfl_lightning.errors import InputError
from airfl_lightning.experiments.results.groups import Study, group_runs
from airfl_lightning.experiments.results.runs import Run, read_runs

__all__ = ["load_metrics", "load_runs"]


def load_runs(*folders: str | os.PathLike[str]) -> pd.DataFrame:
    """A row for each run at or below the folders, whatever its state.

    Returns:
        The columns ``run`` (its folder), ``state``, ``setting`` (the number that ``report`` gives to the runs that
        differ only in their seed), ``seed``, ``rounds`` and ``note``. Then every key that decides the numbers, such
        as ``model.channel.rho``, with a list as JSON text. Then the results, such as ``val/accuracy``: as in
        ``summary.json``, and for any other column of ``metrics.csv`` the last value. They are what the run logged,
        so check ``state`` before you average them.
    """
    numbered = _numbered_runs(_read(folders))
    heads = [_head(run, number) | {"rounds": run.rounds, "note": run.note} for number, run in numbered]
    parts = heads, [run.setting for _, run in numbered], [run.results for _, run in numbered]
    table = pd.concat([pd.DataFrame(part) for part in parts], axis=1)
    return table.astype(dict.fromkeys(("setting", "seed", "rounds"), "Int64"))


def load_metrics(*folders: str | os.PathLike[str]) -> pd.DataFrame:
    """A row for each logged round of each run at or below the folders. A damaged run is left out with a warning.

    Returns:
        The columns ``run``, ``state``, ``setting`` and ``seed`` of ``load_runs``, and the keys in which the settings
        differ. Then ``round`` and the other columns of ``metrics.csv``, which are NaN where a round logged nothing.
    """
    study, tables = _read(folders), []
    for number, run in _numbered_runs(study):
        if run.state == "damaged":
            warnings.warn(f"{run.path} is left out: {run.note}", stacklevel=2)
        elif run.rounds is not None and (run.path / "metrics.csv").exists():
            rounds = run.read_rounds().reset_index()
            head = _head(run, number) | {key: run.setting.get(key) for key in study.keys}
            tables.append(pd.concat([pd.DataFrame(head, rounds.index), rounds], axis=1))
    empty = pd.DataFrame(columns=["run", "state", "setting", "seed", "round"])
    return pd.concat(tables, ignore_index=True) if tables else empty


def _read(folders: tuple[str | os.PathLike[str], ...]) -> Study:
    if not folders or not all(isinstance(folder, str | os.PathLike) and str(folder).strip() for folder in folders):
        raise InputError(f"folders = {list(folders)} is refused: give each folder's name as an argument of its own")
    return group_runs(read_runs([Path(folder).expanduser() for folder in folders]))


def _numbered_runs(study: Study) -> list[tuple[int | None, Run]]:
    return sorted(study.numbered_runs(), key=lambda numbered: numbered[1].name)


def _head(run: Run, number: int | None) -> dict[str, Any]:
    return {"run": run.name, "state": run.state, "setting": number, "seed": run.seed}
