"""The trials in two stages, and the results that they add up to."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from airfl_lightning.experiments.reproduce.beyond.design import Entry, Form
from airfl_lightning.experiments.reproduce.results import read_trial
from airfl_lightning.experiments.reproduce.trials import seeded_trials
from airfl_lightning.experiments.results.groups import Group
from airfl_lightning.experiments.results.tuning import Choice
from airfl_lightning.experiments.sweep import Trial


@dataclass(frozen=True)
class Results:
    """``races`` and ``budgets``, by the number of pilots, hold the runs of ``form.seeds`` in that order."""

    form: Form
    choices: Mapping[Entry, Choice]
    races: Mapping[Entry, Group]
    budgets: Mapping[int, Group]

    def race(self, scheme: str, rho: float, name: str) -> np.ndarray:
        return np.array(list(self.races[Entry.at(scheme, rho)].by_seed(name).values()))

    def budget(self, pilots: int, name: str) -> np.ndarray:
        return np.array(list(self.budgets[pilots].by_seed(name).values()))


class Plan:
    """Only the chosen learning rate runs on the seeds that give the results, which saves three trials in five."""

    def __init__(self, form: Form, runs_dir: Path, data_root: str | None = None) -> None:
        self.form, self.runs_dir, self._data_root = form, runs_dir, data_root
        self._choices: dict[Entry, Choice] = {}
        self._races: dict[Entry, list[Trial]] = {}
        self._budgets: dict[int, list[Trial]] = {}

    def stages(self) -> Iterator[list[Trial]]:
        """Ask for a stage only once all trials of the one before have ended."""
        form, root = self.form, self._data_root
        grids = {
            entry: [
                seeded_trials(form.race_flags(entry, rate), form.tuning_seeds, root) for rate in form.learning_rates
            ]
            for entry in form.entries()
        }
        yield [trial for grid in grids.values() for trials in grid for trial in trials]

        for entry, grid in grids.items():
            choice = self._choices[entry] = Choice("model.learning_rate", [self._read_race(trials) for trials in grid])
            self._races[entry] = seeded_trials(form.race_flags(entry, choice.value), form.seeds, root)
        self._budgets = {
            count: seeded_trials(form.budget_flags(count), form.seeds, root) for count in form.pilot_counts
        }
        yield [trial for trials in (*self._races.values(), *self._budgets.values()) for trial in trials]

    def collect(self) -> Results:
        races = {entry: self._read_race(trials) for entry, trials in self._races.items()}
        budgets = {count: self._read(trials) for count, trials in self._budgets.items()}
        return Results(self.form, self._choices, races, budgets)

    def _read(self, trials: Sequence[Trial]) -> Group:
        return Group(0, [read_trial(self.runs_dir / trial.folder_name) for trial in trials])

    def _read_race(self, trials: Sequence[Trial]) -> Group:
        group = self._read(trials)
        for run in group.runs:
            run.measure_target(self.form.target_accuracy)
        return group
