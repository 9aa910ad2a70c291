"""Which settings to compare, and what their seed-by-seed differences allow one to say."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from airfl_lightning.experiments.results.groups import ABSENT, Group, Study, partition
from airfl_lightning.experiments.results.runs import ACCURACY, MEASURED, ZERO_DIVERGENCE
from airfl_lightning.experiments.results.statistics import Interval, mean_interval
from airfl_lightning.experiments.results.verdicts import FAILS, HOLDS, POSITIVE, TIE

_ALL_PAIRS_UP_TO_SETTINGS = 6
_ALL_PAIRS_UP_TO_VALUES = 12
_ROUNDING = 1e-6  # results are float32


@dataclass(frozen=True)
class Comparison:
    """Setting a against setting b, over the seeds that finished in both.

    Attributes:
        keys: Where the two differ.
        accuracy: a − b.
        divergence: a ÷ b, a geometric mean, because a seed's geometry scales both. NaN if either is zero.
        caveat: Why a verdict is undecided, or which seeds are unpaired.
    """

    a: Group
    b: Group
    keys: tuple[str, ...]
    seeds: int
    accuracy: Interval
    accuracy_verdict: str
    divergence: Interval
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
    seeds = sorted(a.by_seed(ACCURACY).keys() & b.by_seed(ACCURACY).keys())
    accuracies, divergences = (
        np.array([[group.by_seed(name)[seed] for seed in seeds] for group in (a, b)]) for name in (ACCURACY, MEASURED)
    )
    accuracy = mean_interval(accuracies[0] - accuracies[1])
    has_ratio = (divergences >= ZERO_DIVERGENCE).all()
    log_ratio = mean_interval(np.log(divergences[0] / divergences[1])) if has_ratio else Interval()

    unpaired = len({run.seed for run in a.runs + b.runs}) - len(seeds)
    # The seeds that survived say nothing about a setting that diverged on the others.
    has_diverged = "diverged" in a.left_out + b.left_out
    accuracy_verdict = _verdict(accuracy, has_diverged)
    caveats = {
        "a seed diverged": has_diverged,
        "one seed": len(seeds) == 1,
        "no spread to judge by": accuracy_verdict == "undecided" and len(seeds) > 1 and not has_diverged,
        f"{unpaired} unpaired": unpaired > 0,
    }
    caveat = "; ".join(caveat for caveat, applies in caveats.items() if applies)
    ratio_verdict = _verdict(log_ratio, has_diverged) if log_ratio else None
    with np.errstate(over="ignore"):
        return Comparison(
            a, b, keys, len(seeds), accuracy, accuracy_verdict, Interval(*np.exp(log_ratio)), ratio_verdict, caveat
        )


def _verdict(difference: Interval, has_diverged: bool) -> str:
    if has_diverged or np.isnan(difference.high):
        return "undecided"
    if difference.high - difference.mean < _ROUNDING:
        # Accuracy moves in whole samples, so a few seeds can agree by chance, and their interval is then a point.
        return "tie" if abs(difference.mean) < _ROUNDING else "undecided"
    return {HOLDS: "higher", TIE: "tie", FAILS: "lower"}[POSITIVE.outcome(difference)]
