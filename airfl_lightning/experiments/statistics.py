"""Means over seeds, with Student's t intervals."""

import math
from collections.abc import Iterable, Mapping
from statistics import fmean, stdev
from typing import NamedTuple

from scipy.special import stdtrit


class Interval(NamedTuple):
    """The mean of ``count`` values and its confidence interval. For one value, ``low`` and ``high`` are None."""

    mean: float
    low: float | None
    high: float | None
    count: int  # type: ignore[assignment]

    @property
    def sign(self) -> int:
        """1 if the whole interval is above zero, -1 if it is below, and 0 if it holds zero or there is none."""
        if self.low is None or self.high is None:
            return 0
        return (self.low > 0) - (self.high < 0)


def mean_interval(values: Iterable[float], confidence: float = 0.95) -> Interval:
    """The two-sided interval for the mean of independent values.

    Raises:
        ValueError: If there is no value, or one is not finite. The caller decides what a missing result means.

    >>> [round(end, 2) for end in mean_interval([1, 2, 3])]
    [2.0, -0.48, 4.48, 3]
    >>> mean_interval([0.9])
    Interval(mean=0.9, low=None, high=None, count=1)
    """
    sample = [float(value) for value in values]
    if not 0 < confidence < 1:
        raise ValueError(f"confidence = {confidence} is not between 0 and 1")
    if not sample or not all(map(math.isfinite, sample)):
        raise ValueError(f"a mean needs at least one value, and only finite ones, not {sample}")
    mean, count = fmean(sample), len(sample)
    if count == 1:
        return Interval(mean, None, None, 1)
    half_width = float(stdtrit(count - 1, (1 + confidence) / 2)) * stdev(sample) / math.sqrt(count)
    return Interval(mean, mean - half_width, mean + half_width, count)


def paired_difference(a: Mapping[int, float], b: Mapping[int, float], confidence: float = 0.95) -> Interval:
    """The mean of a − b over the seeds that both have; ``count`` says how many those are.

    One seed gives two runs the same data, weights, fading and noise, so pairing removes what they share.

    Raises:
        ValueError: If they have no seed in common.

    >>> paired_difference({0: 11, 1: 22, 2: 30}, {1: 20, 0: 10}).mean
    1.5
    """
    seeds = sorted(a.keys() & b.keys())
    if not seeds:
        raise ValueError(f"the seeds {sorted(a)} and {sorted(b)} have none in common")
    return mean_interval((a[seed] - b[seed] for seed in seeds), confidence)
