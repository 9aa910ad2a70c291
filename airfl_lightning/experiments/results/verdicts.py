"""How intervals become a verdict."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from airfl_lightning.experiments.results.statistics import CONFIDENCE, Interval, mean_interval

HOLDS, FAILS, TIE = "holds", "does not hold", "cannot be told apart"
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

    def outcome(self, interval: Interval) -> str:
        if self.low < interval.low and interval.high < self.high:
            return HOLDS
        return FAILS if interval.high < self.low or self.high < interval.low else TIE

    def __str__(self) -> str:
        if math.isinf(self.low):
            return f"below {self.high:g}"
        return f"above {self.low:g}" if math.isinf(self.high) else f"between {self.low:g} and {self.high:g}"


POSITIVE, NEGATIVE = Region(low=0), Region(high=0)


class Check(NamedTuple):
    """A claim at one setting."""

    label: str
    interval: Interval
    samples: int
    outcome: str


@dataclass(frozen=True)
class Verdict:
    """A claim holds if all its checks do, and does not hold if any one contradicts it.

    Attributes:
        quantity: What each check measures; the claim says that it lies in ``region``.
        samples: By label, a value for each seed, or the one value of a closed form.
    """

    claim: str
    quantity: str
    region: Region
    samples: Mapping[str, ArrayLike]

    @property
    def checks(self) -> list[Check]:
        """The intervals cover all their means together with 95% confidence (Bonferroni)."""
        confidence = 1 - (1 - CONFIDENCE) / len(self.samples)
        checks = []
        for label, sample in self.samples.items():
            is_exact = isinstance(sample, float)
            interval = (
                Interval(*np.add(sample, [0, -ROUNDING, ROUNDING])) if is_exact else mean_interval(sample, confidence)
            )
            checks.append(Check(label, interval, np.size(sample), self.region.outcome(interval)))
        return checks

    def count(self, outcome: str) -> int:
        return sum(check.outcome == outcome for check in self.checks)

    @property
    def outcome(self) -> str:
        return FAILS if self.count(FAILS) else TIE if self.count(TIE) else HOLDS

    @property
    def weakest(self) -> Check:
        """Of the checks that decide the outcome, the one whose number is least in the claim's favour."""

        def support(check: Check) -> float:
            mean = check.interval.mean
            return min(mean - self.region.low, self.region.high - mean) if check.interval else -math.inf

        outcome = self.outcome
        return min((check for check in self.checks if check.outcome == outcome), key=support)
