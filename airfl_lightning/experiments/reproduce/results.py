"""What the experiments measured. Every figure, table and verdict is a function of this."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from airfl_lightning.errors import InputError
from airfl_lightning.experiments.reproduce.design import Form, Setting
from airfl_lightning.experiments.results.groups import Group
from airfl_lightning.experiments.results.runs import DIVERGENCES, ENDED, Run, read_run


def per_g2(column: str) -> str:
    """The name of the result that is the mean of a divergence's column, with each round divided by its own G²."""
    return f"{column.partition('/')[2]}_per_g2"


MEASURED, EXPECTED, BOUND, BOUND_PAPER = PER_G2 = tuple(map(per_g2, DIVERGENCES))


@dataclass(frozen=True, kw_only=True)
class Results:
    """``groups`` holds each setting's runs in the order of their seeds. Each table is also a file under data/."""

    form: Form
    smoothness: float
    groups: Mapping[Setting, Group]
    xi: pd.DataFrame
    best_thresholds: pd.DataFrame
    objectives: pd.DataFrame
    convergence: pd.DataFrame

    def values(self, setting: Setting, name: str, seeds: int | None = None) -> np.ndarray:
        """A result for the first ``seeds`` seeds, so that any two such arrays are paired. NaN where a run lacks it."""
        runs = self.groups[setting].runs[: seeds or self.form.seeds]
        return np.array([run.score(name) for run in runs])

    def curves(self, setting: Setting, name: str) -> pd.DataFrame:
        """A column of ``convergence``, [rounds, seeds]."""
        table = self.convergence
        rows = table[(table["rho"] == setting.rho) & (table["noise_dbm"] == setting.noise_dbm)]
        rounds, seeds = range(1, self.form.convergence_rounds[-1] + 1), range(self.form.seeds)
        return rows.pivot(index="rounds", columns="seed", values=name).reindex(index=rounds, columns=seeds)

    def slopes(self, settings: Mapping[float, Setting]) -> np.ndarray:
        """For each seed, the least-squares slope of log(Δ²/G²) in the logarithm of the keys."""
        centred = np.log(list(settings)) - np.log(list(settings)).mean()
        return centred @ np.log([self.values(setting, MEASURED) for setting in settings.values()]) / (centred @ centred)


def read_trial(path: Path) -> Run:
    """Raises InputError unless the folder holds a whole result: a partial one must not reach a verdict."""
    run = read_run(path, path.name)
    if run.state == "damaged":
        raise InputError(f"the trial in {path} is damaged: {run.note}. Remove it and run the same command again.")
    if run.state not in ENDED:
        raise InputError(f"the trial in {path} is {run.state}, so there is no verdict. Run the same command again.")
    # G moves with K, ρ and time, so each round is divided by its own G². Rounds that overflowed have no ratio.
    table = run.read_rounds().replace([math.inf, -math.inf], math.nan)
    norms = table["aircomp/gradient_bound"].replace(0, math.nan)
    run.results |= {
        per_g2(name): (table[name] / norms / norms).mean() for name in table if name.startswith("divergence/")
    }
    return run


def convergence_table(groups: Mapping[Setting, Group]) -> pd.DataFrame:
    columns = {f"convergence/{name}": name for name in ("mean_squared_gradient_norm", "bound")}
    tables = {
        (setting.rho, setting.noise_dbm, run.seed): run.read_rounds().reindex(columns=list(columns)).dropna(how="all")
        for setting, group in groups.items()
        for run in group.runs
        if setting.study == "convergence"
    }
    return pd.concat(tables, names=["rho", "noise_dbm", "seed", "rounds"]).rename(columns=columns).reset_index()
