"""Runs that differ only in their seed, and the keys that tell such groups apart."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd

from airfl_lightning.experiments.results.runs import ACCURACY, DIVERGENCES, MEASURED, STATES, Run
from airfl_lightning.experiments.results.statistics import Interval, mean_interval

SCHEME, THRESHOLD = "model.scheme", "model.scheme.threshold"
# The value of a key that a setting does not have, such as the threshold of FullPower.
ABSENT: Any = ...

_CURVE_POINTS = 200

T = TypeVar("T")


@dataclass(eq=False)
class Group:
    """The runs of one setting, one for each seed. ``number`` names it in tables and figures."""

    number: int
    runs: list[Run]

    def value(self, key: str) -> Any:
        return self.runs[0].setting.get(key, ABSENT)

    def values(self, keys: Iterable[str]) -> tuple[Any, ...]:
        return tuple(map(self.value, keys))

    def keys_unlike(self, other: "Group", keys: Iterable[str]) -> tuple[str, ...]:
        return tuple(key for key in keys if self.value(key) != other.value(key))

    @property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run.state == "finished"]

    @property
    def left_out(self) -> Counter[str]:
        return Counter(run.state for run in self.runs if run.state != "finished")

    def by_seed(self, name: str) -> dict[Any, float]:
        """A result of the finished runs; NaN for one that lacks it."""
        return {run.seed: run.results.get(name, math.nan) for run in self.finished}

    def mean(self, name: str) -> Interval:
        return mean_interval(list(self.by_seed(name).values()))

    def measured_over(self, bound: str) -> Interval:
        """The measured divergence ÷ a bound, taken seed by seed, since each seed places its own clients."""
        measured, bounds = self.by_seed(MEASURED), self.by_seed(bound)
        return mean_interval([measured[seed] / (bounds[seed] or math.nan) for seed in measured])

    def curve(self, name: str) -> pd.DataFrame:
        """The mean, low and high at evenly spaced rounds that end with the last. A divergence is a running mean."""
        if not self.mean(name):
            return pd.DataFrame(columns=Interval._fields)
        curves = [run.read_rounds()[name].dropna() for run in self.finished]
        table = pd.concat(curves, axis=1, join="inner").sort_index()
        table = table.expanding().mean() if name in DIVERGENCES else table
        table = table.iloc[:: -max(1, math.ceil(len(table) / _CURVE_POINTS))].iloc[::-1]
        return pd.DataFrame(mean_interval(table.to_numpy())._asdict(), table.index)


@dataclass(frozen=True)
class Study:
    """All runs, their groups in the order of the tables, and the keys that vary between the groups."""

    runs: list[Run]
    groups: list[Group]
    keys: list[str]

    def shared_keys(self) -> dict[str, Any]:
        found = {key: value for group in self.groups for key, value in group.runs[0].setting.items()}
        return {key: value for key, value in sorted(found.items()) if key not in self.keys and value is not None}

    def count_states(self) -> dict[str, int]:
        counts = Counter(run.state for run in self.runs)
        return {state: counts[state] for state in STATES if counts[state]}

    def numbered_runs(self) -> list[tuple[int | None, Run]]:
        """Each run with the number of its setting; the unfinished ones first."""
        numbers = {_identity(group.runs[0]): group.number for group in self.groups}
        runs = sorted(self.runs, key=lambda run: run.state == "finished")
        return [(numbers.get(_identity(run)), run) for run in runs]


def partition(items: Iterable[T], label: Callable[[T], Hashable]) -> list[list[T]]:
    """The items that share a label, in the order in which the labels first appear."""
    parts: dict[Hashable, list[T]] = {}
    for item in items:
        parts.setdefault(label(item), []).append(item)
    return list(parts.values())


def is_number(value: object) -> bool:
    return isinstance(value, int | float)


def in_order(value: object) -> tuple[int, Any]:
    """A sort key: numbers by size, and then everything else by name."""
    return (0, value) if is_number(value) else (1, str(value))


def group_runs(runs: list[Run]) -> Study:
    """Marks all but one of the runs that share a setting and a seed as repeats."""
    settings = partition((run for run in runs if run.setting), _identity)
    groups = [Group(0, [_choose(twins) for twins in partition(same, lambda run: run.seed)]) for same in settings]
    keys = _varying_keys(groups)
    groups.sort(key=lambda group: [in_order(value) for value in group.values(keys)])
    for number, group in enumerate(groups, start=1):
        group.number = number
    return Study(runs, groups, keys)


def _identity(run: Run) -> Hashable:
    return frozenset(run.setting.items())


def _choose(twins: list[Run]) -> Run:
    """The first by name that came to an end. Preferring a finished one to a diverged one would select luck."""
    chosen, *others = sorted(twins, key=lambda run: (run.state not in ("finished", "diverged"), run.state == "damaged"))
    for run in (run for run in others if run.state != "damaged"):
        run.note = f"{run.state}; {chosen.name} counts in its place"
        has_ended = run.state in ("finished", "diverged")
        if has_ended and any(run.results.get(name) != chosen.results.get(name) for name in (ACCURACY, MEASURED)):
            run.note += ", and their results differ"
        run.state = "repeat"
    return chosen


def _varying_keys(groups: Sequence[Group]) -> list[str]:
    known = list(dict.fromkeys(key for group in groups for key in group.runs[0].setting))

    def varies(key: str) -> bool:
        having = [group for group in groups if group.value(key) is not ABSENT]
        if len({group.value(key) for group in having}) > 1:
            return True
        # A class's argument is absent under another class, and then the class is the difference.
        owners = [other for other in known if key.startswith(other + ".")]
        lacking = {group.values(owners) for group in groups if group.value(key) is ABSENT}
        return any(group.values(owners) in lacking for group in having)

    return sorted(filter(varies, known), key=lambda key: (not key.startswith(SCHEME), key))
