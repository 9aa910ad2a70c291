"""The results that a report tabulates, draws and compares."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from airfl_lightning.base.checks import suggestion
from airfl_lightning.errors import InputError
from airfl_lightning.experiments.results.groups import Group
from airfl_lightning.experiments.results.runs import ACCURACY, ENDED, ENERGY_TO_TARGET, MEASURED, ROUNDS_TO_TARGET, Run
from airfl_lightning.experiments.results.statistics import Point


@dataclass(frozen=True)
class Quantity:
    """One result of every run, and how it is shown.

    Attributes:
        column: Its name in a run's results and in the CSV files.
        stem: How the names of its figures begin.
        name: What the page calls it; ``title`` is for an axis.
        scale: The page and the figures multiply by this, and ``style`` is their number format.
        is_ratio: Two settings are compared by its ratio, and not by its difference.
    """

    column: str
    stem: str
    name: str
    title: str
    scale: float = 1
    style: str | None = None
    limits: tuple[float, float] = (-math.inf, math.inf)
    is_ratio: bool = False

    def among(self, groups: Sequence[Group]) -> list[Group]:
        """A task's metric does not concern the settings of another task."""
        is_a_metric = any(run.metric == self.column for group in groups for run in group.runs)
        return [group for group in groups if group.has(self.column) or not is_a_metric]

    def point(self, group: Group, label: str, x: Any) -> Point:
        return group.point(self.column, label, x, self.scale)


FINAL_ACCURACY = Quantity(ACCURACY, "accuracy", "accuracy (%)", "Final accuracy (%)", 100, ".2f", (0, 100))
DIVERGENCE = Quantity(
    MEASURED, "divergence", "divergence Δ²", "Mean divergence Δ²", limits=(0, math.inf), is_ratio=True
)


def list_quantities(runs: Sequence[Run], columns: Sequence[str], target_accuracy: float | None) -> list[Quantity]:
    """The tasks' metrics, the divergence, the way to the target, and the columns that were asked for."""
    known = dict.fromkeys(name for run in runs if run.state in ENDED for name in run.results)
    for column in columns:
        if column not in known:
            raise InputError(
                f"metric = {column} is refused: no run that has ended has a value for it.{suggestion(column, known)} "
                f"They have {', '.join(known) or 'none'}."
            )
    metrics = sorted({run.metric for run in runs if run.metric}) or [ACCURACY]
    found = {column: _of_column(column) for column in (*metrics, MEASURED)}
    if target_accuracy is not None:
        if ACCURACY not in (*metrics, *known):
            raise InputError(f"target_accuracy is refused: these runs have no accuracy, but {', '.join(metrics)}")
        for column, word, unit in ((ROUNDS_TO_TARGET, "rounds", ""), (ENERGY_TO_TARGET, "energy", " (J)")):
            name = f"{word} to {100 * target_accuracy:g}%{unit}"
            title = name[0].upper() + name[1:]
            found[column] = Quantity(column, f"{word}-to-target", name, title, limits=(0, math.inf), is_ratio=True)
    return list((found | {column: _of_column(column) for column in columns if column not in found}).values())


def _of_column(column: str) -> Quantity:
    if special := {ACCURACY: FINAL_ACCURACY, MEASURED: DIVERGENCE}.get(column):
        return special
    # Any other character goes by its code, so that two columns never share a file.
    stem = re.sub(r"[^A-Za-z0-9_/]", lambda match: f"-{ord(match[0]):x}-", column).replace("/", ".")
    return Quantity(column, stem if "/" in column else f"own.{stem}", column, column)
