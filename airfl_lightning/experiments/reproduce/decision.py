"""How intervals become a verdict. One rule serves every claim."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from airfl_lightning.experiments.statistics import Interval, mean_interval

HOLDS, FAILS, TIE = "holds", "does not hold", "cannot be told apart"
ERROR_RATE = 0.05
# Far above the error of the closed forms and of the root search, which work in float64.
ROUNDING = 1e-12


class Region(NamedTuple):
    """The open range of values that a claim allows."""

    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def around(cls, value: float, margin: float) -> "Region":
        """An equality can be shown only up to a margin."""
        return cls(value - margin, value + margin)

    def __str__(self) -> str:
        if math.isinf(self.low):
            return f"below {self.high:g}"
        return f"above {self.low:g}" if math.isinf(self.high) else f"between {self.low:g} and {self.high:g}"


POSITIVE, NEGATIVE = Region(low=0), Region(high=0)


class Check(NamedTuple):
    """A claim at one setting. Without a value from every seed, the interval is NaN and decides nothing."""

    label: str
    mean: float
    low: float
    high: float
    samples: int

    def outcome(self, region: Region) -> str:
        if region.low < self.low and self.high < region.high:
            return HOLDS
        return FAILS if self.high < region.low or region.high < self.low else TIE


@dataclass(frozen=True)
class Verdict:
    """A claim holds if all its checks do, and does not hold if any one contradicts it.

    Attributes:
        quantity: What each check measures; the claim says that it lies in ``region``.
    """

    claim: str
    quantity: str
    region: Region
    checks: list[Check]

    def count(self, outcome: str) -> int:
        return sum(check.outcome(self.region) == outcome for check in self.checks)

    @property
    def outcome(self) -> str:
        return FAILS if self.count(FAILS) else TIE if self.count(TIE) else HOLDS

    @property
    def weakest(self) -> Check:
        """Of the checks that decide the outcome, the one whose number is least in the claim's favour."""

        def support(check: Check) -> float:
            inside = min(check.mean - self.region.low, self.region.high - check.mean)
            return -math.inf if math.isnan(inside) else inside

        return min((check for check in self.checks if check.outcome(self.region) == self.outcome), key=support)


def estimate(label: str, sample: ArrayLike, confidence: float = 1 - ERROR_RATE) -> Check:
    values = np.asarray(sample, dtype=float)
    found = mean_interval(values, confidence) if np.isfinite(values).all() else Interval(math.nan, None, None, 0)
    if found.low is None or found.high is None:
        return Check(label, found.mean, math.nan, math.nan, len(values))
    return Check(label, found.mean, found.low, found.high, len(values))


def sampled(samples: Mapping[str, ArrayLike]) -> list[Check]:
    """Student's t intervals that cover all their means together with 95% confidence (Bonferroni).

    >>> [round(check.high, 2) for check in sampled({"one": [1, 2, 3]}) + sampled({"a": [1, 2, 3], "b": [1, 1, 1]})]
    [4.48, 5.58, 1.0]
    """
    return [estimate(label, sample, 1 - ERROR_RATE / len(samples)) for label, sample in samples.items()]


def computed(values: Mapping[str, float]) -> list[Check]:
    """Values of a closed form, whose only error is rounding."""
    return [Check(label, value, value - ROUNDING, value + ROUNDING, 1) for label, value in values.items()]
