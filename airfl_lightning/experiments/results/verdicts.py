"""How seeds become a verdict. This one rule serves ``report`` and ``reproduce``; docs/reports.md states it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from airfl_lightning.experiments.results.statistics import CONFIDENCE, Interval, mean_interval, median_interval

HOLDS, FAILS, TIE, UNDECIDED = "holds", "does not hold", "cannot be told apart", "undecided"
# Relative. Results are float32, so values that are closer than this are equal.
_RESOLUTION = 1e-6
# Far above the error of the closed forms and of the root search, which work in float64.
_ROUNDING = 1e-12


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


POSITIVE, NEGATIVE, BELOW_ONE = Region(low=0), Region(high=0), Region(high=1)


@dataclass(frozen=True)
class Sample:
    """A number for each seed. NaN is a missing value, and an infinity is a failure, such as a target never reached.

    Attributes:
        magnitude: Of what the values were computed from, which decides how far they are rounded.
        both_failed: For each seed of a pair. Its value is then 0, and it speaks for neither side.
        is_logarithm: The values are logarithms of ratios, so their mean gives a geometric mean.
        is_exact: The one value is that of a closed form.
    """

    values: np.ndarray
    magnitude: float
    both_failed: np.ndarray | bool = False
    is_logarithm: bool = False
    is_exact: bool = False

    @classmethod
    def of(cls, values: ArrayLike) -> "Sample":
        """From a value for each seed, or from the single number of a closed form."""
        array = np.array(values, dtype=float, ndmin=1)
        return cls(array, _magnitude(array), is_exact=np.ndim(values) == 0)

    @classmethod
    def differences(cls, a: ArrayLike, b: ArrayLike) -> "Sample":
        """a − b, paired by seed."""
        pairs = np.array([a, b], dtype=float)
        values = np.subtract(pairs[0], pairs[1], out=np.zeros_like(pairs[0]), where=pairs[0] != pairs[1])
        return cls(values, _magnitude(pairs), np.isinf(pairs).all(axis=0))

    @classmethod
    def ratios(cls, a: ArrayLike, b: ArrayLike) -> "Sample":
        """a ÷ b, paired by seed. The geometric mean gives the same verdict whichever of the two is a."""
        pairs = np.array([a, b], dtype=float)
        return replace(cls.differences(*np.log(np.where(pairs > 0, pairs, math.nan))), magnitude=1.0, is_logarithm=True)

    def interval(self, confidence: float = CONFIDENCE) -> Interval:
        """Of the mean. A failure leaves no mean, but has a rank, so then it is that of the median."""
        if self.is_exact:
            return Interval(*(self.values[0] + np.array([0, -_ROUNDING, _ROUNDING])))
        found = mean_interval(self.values, confidence)
        if self.needs_median:
            cases = (np.where(self.both_failed, guess, self.values) for guess in (0, -math.inf, math.inf))
            middle, lowest, highest = (median_interval(values, confidence) for values in cases)
            found = Interval(middle.mean, lowest.low, highest.high)
        with np.errstate(over="ignore"):
            return Interval(*np.exp(found)) if self.is_logarithm else found

    @property
    def needs_median(self) -> bool:
        return bool((np.isinf(self.values) | self.both_failed).any() and not np.isnan(self.values).any())

    @property
    def obstacle(self) -> str | None:
        """Why there is no interval to judge by."""
        if np.isnan(self.values).any():
            return "a seed has no value"
        if self.is_exact:
            return None
        if np.isnan(self.interval().low):
            return "one seed" if len(self.values) == 1 else "too few seeds for a median"
        # Accuracy moves in whole samples, so a few seeds can agree by chance, and their interval is then a point.
        is_point = not self.needs_median and np.ptp(self.values) <= _RESOLUTION * self.magnitude
        return "no spread to judge by" if is_point else None

    def outcome(self, region: Region, num_checks: int = 1) -> str:
        """As one of the ``num_checks`` checks of a claim.

        The claim holds only if all of them do, so no check needs a correction for that: the intersection-union
        test. Any one check can refute it, so for that the intervals are widened by Bonferroni's rule.
        """
        interval = self.interval()
        if self.obstacle:
            rounding, ends = _RESOLUTION * self.magnitude, filter(math.isfinite, region)
            is_on_the_edge = any(abs(interval.mean - end) <= rounding for end in ends)
            return TIE if is_on_the_edge and not np.isnan(interval.low) else UNDECIDED
        is_above_low = region.low < interval.low or math.isinf(region.low)
        if is_above_low and (interval.high < region.high or math.isinf(region.high)):
            return HOLDS
        widened = self.widened(num_checks)
        return FAILS if widened.high < region.low or region.high < widened.low else TIE

    def widened(self, num_checks: int) -> Interval:
        return self.interval(1 - (1 - CONFIDENCE) / num_checks)


def _magnitude(values: np.ndarray) -> float:
    return float(np.abs(values[np.isfinite(values)]).max(initial=0))


class Check:
    """One of the ``num_checks`` settings of a claim. ``interval`` can confirm it, and ``widened`` can refute it."""

    def __init__(self, label: str, sample: Sample | ArrayLike, region: Region, num_checks: int) -> None:
        self.label, self.sample = label, sample if isinstance(sample, Sample) else Sample.of(sample)
        self.interval, self.widened = self.sample.interval(), self.sample.widened(num_checks)
        self.outcome = self.sample.outcome(region, num_checks)

    def __str__(self) -> str:
        """The interval that decided, with the digits that its width supports."""
        mean, low, high = self.widened if self.outcome == FAILS else self.interval
        if self.sample.obstacle:
            return self.sample.obstacle if math.isnan(mean) else f"{mean:.3g}: {self.sample.obstacle}"
        if self.sample.is_exact:
            return f"{mean:.3g}, exact to rounding"
        if self.sample.needs_median:
            return f"median {mean:.2f} [{low:.2f}, {high:.2f}]".replace("inf", "∞")
        decimals = min(max(1 - math.floor(math.log10(mean - low)), 0), 8)
        return f"{mean:.{decimals}f} [{low:.{decimals}f}, {high:.{decimals}f}]"


@dataclass(frozen=True)
class Verdict:
    """A claim holds if all its checks do, and does not hold if any one contradicts it.

    Attributes:
        quantity: What each check measures; the claim says that it lies in ``region``.
        samples: By the label of the check: a ``Sample``, or what ``Sample.of`` takes.
    """

    claim: str
    quantity: str
    region: Region
    samples: Mapping[str, Sample | ArrayLike]

    @cached_property
    def checks(self) -> list[Check]:
        return [Check(label, sample, self.region, len(self.samples)) for label, sample in self.samples.items()]

    def count(self, outcome: str) -> int:
        return sum(check.outcome == outcome for check in self.checks)

    @property
    def outcome(self) -> str:
        return next(outcome for outcome in (FAILS, TIE, UNDECIDED, HOLDS) if self.count(outcome))

    @property
    def weakest(self) -> Check:
        """Of the checks that decide the outcome, the one whose number is least in the claim's favour."""

        def support(check: Check) -> float:
            mean = check.interval.mean
            inside = [sign * (mean - end) for sign, end in zip((1, -1), self.region, strict=True) if math.isfinite(end)]
            return min(inside) if check.interval else -math.inf

        return min((check for check in self.checks if check.outcome == self.outcome), key=support)
