"""Means over seeds, with Student's t intervals."""

import math
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr, stdtrit

CONFIDENCE = 0.95


class Interval(NamedTuple):
    """A mean and its confidence interval: numbers, or arrays of one shape. What does not exist is NaN."""

    mean: Any = math.nan
    low: Any = math.nan
    high: Any = math.nan

    def __bool__(self) -> bool:
        return not np.isnan(self.mean).all()

    def scaled(self, factor: float) -> "Interval":
        return Interval(*(factor * end for end in self))


def t_interval(mean: Any, standard_error: Any, count: int, confidence: float = CONFIDENCE) -> Interval:
    """The two-sided interval for the mean of ``count`` independent values."""
    if not 0 < confidence < 1:
        raise ValueError(f"confidence = {confidence} is not between 0 and 1")
    half_width = stdtrit(count - 1, (1 + confidence) / 2) * standard_error
    return Interval(mean, mean - half_width, mean + half_width)


def median_interval(values: ArrayLike, confidence: float = CONFIDENCE) -> Interval:
    """The median and the sign test's interval, which also hold for infinite values. 95% takes six values or more.

    >>> np.array(median_interval([1, 2, 3, 4, 5, 6, 7, 8, math.inf])).tolist()
    [5.0, 2.0, 8.0]
    """
    ordered = np.sort(values).tolist()
    count = len(ordered)
    rank = int(np.sum(bdtr(np.arange(count), count, 0.5) <= (1 - confidence) / 2))
    return Interval(median(ordered), *((ordered[rank - 1], ordered[-rank]) if rank else ()))


def mean_interval(samples: ArrayLike, confidence: float = CONFIDENCE) -> Interval:
    """Of independent values [..., count]. If one is not finite there is no mean: that of the others would flatter.

    >>> np.round(mean_interval([1, 2, 3]), 2).tolist(), np.round(mean_interval([0.9]), 2).tolist()
    ([2.0, -0.48, 4.48], [0.9, nan, nan])
    """
    values = np.where(np.isfinite(samples), samples, math.nan)
    count = values.shape[-1]
    if count == 0:
        return Interval()
    offsets = values - values[..., :1]  # so that equal values have no spread, not one of rounding
    standard_error = offsets.std(axis=-1, ddof=1) / math.sqrt(count) if count > 1 else math.nan
    return t_interval(values[..., 0] + offsets.mean(axis=-1), standard_error, count, confidence)
