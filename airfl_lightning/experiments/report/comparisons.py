"""Which settings to compare, and what their seed-by-seed differences allow one to say."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from airfl_lightning.experiments.report.groups import ABSENT, Group, Study, partition
from airfl_lightning.experiments.report.runs import ACCURACY, MEASURED, ZERO_DIVERGENCE
from airfl_lightning.experiments.statistics import Interval, paired_difference

_ALL_PAIRS_UP_TO_SETTINGS = 6
_ALL_PAIRS_UP_TO_VALUES = 12
_ROUNDING = 1e-6  # results are float32


@dataclass(frozen=True)
class Comparison:
    """Setting a against setting b, over the seeds that finished in both.

    Attributes:
        keys: Where the two differ.
        accuracy: a − b.
        divergence: a ÷ b, a geometric mean, because a seed's geometry scales both. None if either is zero.
        caveat: Why a verdict is undecided, or which seeds are unpaired.
    """

    a: Group
    b: Group
    keys: tuple[str, ...]
    accuracy: Interval
    accuracy_verdict: str
    divergence: Interval | None
    divergence_verdict: str | None
    caveat: str


def compare_settings(study: Study) -> list[Comparison]:
    return [
        _compare(a, b, keys) for b, a, keys in _pairs(study) if a.by_seed(ACCURACY).keys() & b.by_seed(ACCURACY).keys()
    ]


def _pairs(study: Study) -> Iterator[tuple[Group, Group, tuple[str, ...]]]:
    """Settings that differ in one choice. Keys that only ever change together are one choice."""

    def split_by(key: str) -> tuple[tuple[Group, ...], ...]:
        return tuple(map(tuple, partition(study.groups, lambda group: group.value(key))))

    choices = {tuple(keys): len(split_by(keys[0])) for keys in partition(study.keys, split_by)}
    has_neighbour = set()
    for first, second in itertools.combinations(study.groups, 2):
        differing = first.keys_unlike(second, study.keys)
        shared = tuple(key for key in differing if ABSENT not in (first.value(key), second.value(key))) or differing
        choice = next((keys for keys in choices if set(shared) <= set(keys)), None)
        if len(study.groups) <= _ALL_PAIRS_UP_TO_SETTINGS or (choice and choices[choice] <= _ALL_PAIRS_UP_TO_VALUES):
            yield first, second, shared
        elif choice and len(choice) == 1 and (first, choice) not in has_neighbour:
            has_neighbour.add((first, choice))
            yield first, second, shared


def _compare(a: Group, b: Group, keys: tuple[str, ...]) -> Comparison:
    accuracy = paired_difference(a.by_seed(ACCURACY), b.by_seed(ACCURACY))
    logs = _logarithms(a.by_seed(MEASURED)), _logarithms(b.by_seed(MEASURED))
    log_ratio = paired_difference(*logs) if all(logs) else None

    unpaired = len({run.seed for run in a.runs + b.runs}) - accuracy.count
    # The seeds that survived say nothing about a setting that diverged on the others.
    has_diverged = "diverged" in a.left_out + b.left_out
    accuracy_verdict = _verdict(accuracy, has_diverged)
    caveats = {
        "a seed diverged": has_diverged,
        "one seed": accuracy.count == 1,
        "no spread to judge by": accuracy_verdict == "undecided" and accuracy.count > 1 and not has_diverged,
        f"{unpaired} unpaired": unpaired > 0,
    }
    return Comparison(
        a,
        b,
        keys,
        accuracy,
        accuracy_verdict,
        log_ratio and _exponential(log_ratio),
        log_ratio and _verdict(log_ratio, has_diverged),
        "; ".join(caveat for caveat, applies in caveats.items() if applies),
    )


def _logarithms(values: Mapping[int, float]) -> dict[int, float]:
    if any(value < ZERO_DIVERGENCE for value in values.values()):
        return {}
    return {seed: math.log(value) for seed, value in values.items()}


def _exponential(logs: Interval) -> Interval:
    def exp(value: float) -> float:
        return math.exp(value) if value < 700 else math.inf

    if logs.low is None or logs.high is None:
        return logs._replace(mean=exp(logs.mean))
    return Interval(exp(logs.mean), exp(logs.low), exp(logs.high), logs.count)


def _verdict(difference: Interval, has_diverged: bool) -> str:
    if has_diverged or difference.high is None:
        return "undecided"
    if difference.high - difference.mean < _ROUNDING:
        # Accuracy moves in whole samples, so a few seeds can agree by chance, and their interval is then a point.
        return "tie" if abs(difference.mean) < _ROUNDING else "undecided"
    return {1: "higher", 0: "tie", -1: "lower"}[difference.sign]
