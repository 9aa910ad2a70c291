"""What the experiments measured. Every figure, table and verdict is a function of this."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

import numpy as np

from airfl_lightning.errors import InputError
from airfl_lightning.experiments.reproduce.closed_forms import ThresholdCurve
from airfl_lightning.experiments.reproduce.design import Form, Setting
from airfl_lightning.experiments.reproduce.xi import XiMoments
from airfl_lightning.runs.folder import RunFolder
from airfl_lightning.runs.metrics import Row, read_metrics

CHANCE_ACCURACY = 0.1
DIVERGENCES = ("measured", "expected", "bound", "bound_paper")


@dataclass(frozen=True, kw_only=True)
class Run:
    """One trial that has ended. A value that it lacks is NaN, which leaves a check undecided.

    Attributes:
        accuracy: After the last round; chance if the run diverged.
        measured: The mean over the logged rounds of ‖ĝ − g‖² / G², and likewise the next three.
        mean_squared_gradient_norm: By the number of rounds M; only in the convergence study, like the next.
    """

    diverged: bool = False
    threshold: float = math.nan
    accuracy: float = math.nan
    measured: float = math.nan
    expected: float = math.nan
    bound: float = math.nan
    bound_paper: float = math.nan
    mean_squared_gradient_norm: Mapping[int, float] = field(default_factory=dict)
    convergence_bound: Mapping[int, float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True)
class Results:
    """``runs`` holds each setting's runs in the order of their seeds."""

    form: Form
    smoothness: float
    runs: Mapping[Setting, Sequence[Run]]
    xi: Mapping[tuple[float, float], XiMoments]
    best_thresholds: Mapping[ThresholdCurve, np.ndarray]
    objectives: Mapping[tuple[float, float], np.ndarray]

    def values(self, setting: Setting, name: str, seeds: int | None = None) -> np.ndarray:
        """One field of ``Run`` for the first ``seeds`` seeds, so that any two such arrays are paired."""
        return np.array([getattr(self.runs[setting][seed], name) for seed in range(seeds or self.form.seeds)])

    def curves(self, setting: Setting, name: str, rounds: Sequence[int]) -> np.ndarray:
        """One of the two convergence fields, [seeds, rounds]."""
        return np.array([[curve.get(index, math.nan) for index in rounds] for curve in self.values(setting, name)])


def read_run(path: Path) -> Run:
    """Raises InputError unless the folder holds a whole result: a partial one must not reach a verdict."""
    folder = RunFolder(path)
    summary = folder.read_summary()
    status = summary["status"] if summary else "missing"
    if summary is None or status not in ("finished", "diverged"):
        raise InputError(f"the trial in {path} is {status}, so there is no verdict. Run the same command again.")
    rows = list(read_metrics(folder.metrics_path))
    diverged = status == "diverged"
    if not diverged and not (rows and rows[-1]["round"] == summary["rounds"] and "val/accuracy" in rows[-1]):
        raise InputError(f"{folder.metrics_path} lacks its last round. Remove {path} and run the same command again.")
    measured, expected, bound, bound_paper = (_per_unit_gradient(rows, name) for name in DIVERGENCES)
    return Run(
        diverged=diverged,
        threshold=summary["threshold"] or math.nan,
        accuracy=CHANCE_ACCURACY if diverged else rows[-1]["val/accuracy"],
        measured=measured,
        expected=expected,
        bound=bound,
        bound_paper=bound_paper,
        mean_squared_gradient_norm=_by_round(rows, "convergence/mean_squared_gradient_norm"),
        convergence_bound=_by_round(rows, "convergence/bound"),
    )


def _per_unit_gradient(rows: Sequence[Row], name: str) -> float:
    """G moves with K, ρ and time, so each round is divided by its own G². Rounds that overflowed have no ratio."""
    pairs = [(row.get(f"divergence/{name}", math.nan), row.get("aircomp/gradient_bound", math.nan)) for row in rows]
    ratios = [value / norm / norm for value, norm in pairs if math.isfinite(value) and 0 < norm < math.inf]
    return fmean(ratios) if ratios else math.nan


def _by_round(rows: Sequence[Row], name: str) -> dict[int, float]:
    return {int(row["round"]): row[name] for row in rows if name in row}
