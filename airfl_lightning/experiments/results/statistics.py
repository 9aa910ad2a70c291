"""Means over seeds, with Student's t intervals."""

import math
from collections.abc import Iterable, Mapping, Sequence
from statistics import median
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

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


class Point(NamedTuple):
    """A row of the tables that are drawn: in the series ``label``, the mean ``y`` at ``x``, a number or a name.

    Attributes:
        y_failures: The seeds that diverged, missed the target or are left out. After a miss, ``y`` is infinite.
        y_seeds: Each seed's value, where those are to be shown.
        look: The point's own ``color`` and ``marker``, and the ``hue`` of which that colour is a shade. Without it, the
            point looks like the rest of its series.
    """

    label: str
    x: Any
    y: float
    y_low: float = math.nan
    y_high: float = math.nan
    y_failures: int = 0
    y_seeds: Sequence[float] | np.ndarray = ()
    x_low: float = math.nan
    x_high: float = math.nan
    look: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, label: str, x: Any, samples: ArrayLike) -> "Point":
        return cls(label, x, *mean_interval(samples), int(np.sum(~np.isfinite(np.asarray(samples)))))

    @classmethod
    def line(cls, label: str, xs: Iterable[float], ys: Iterable[float]) -> list["Point"]:
        return [cls(label, x, y) for x, y in zip(xs, ys, strict=True)]


def t_interval(mean: Any, standard_error: Any, count: int | np.ndarray, confidence: float = CONFIDENCE) -> Interval:
    """The two-sided interval for the mean of ``count`` independent values."""
    half_width = scipy.special.stdtrit(count - 1, (1 + confidence) / 2) * standard_error
    return Interval(mean, mean - half_width, mean + half_width)


def median_interval(values: np.ndarray, confidence: float = CONFIDENCE) -> Interval:
    """The median and the sign test's interval, which also hold for infinite values. 95% takes six values or more.

    >>> np.array(median_interval(np.array([1, 2, 3, 4, 5, 6, 7, 8, math.inf]))).tolist()
    [5.0, 2.0, 8.0]
    """
    return Interval(median(values.tolist()), *scipy.stats.quantile_test(values).confidence_interval(confidence))


def mean_interval(samples: ArrayLike, confidence: float = CONFIDENCE) -> Interval:
    """Of independent values [..., count]. If one is not finite there is no mean: that of the others would flatter.

    >>> np.round(mean_interval([1, 2, 3]), 2).tolist(), np.round(mean_interval([0.9]), 2).tolist()
    ([2.0, -0.48, 4.48], [0.9, nan, nan])
    """
    values = np.where(np.isfinite(np.asarray(samples)), samples, math.nan)
    count = values.shape[-1]
    if count == 0:
        return Interval()
    offsets = values - values[..., :1]  # so that equal values have no spread, not one of rounding
    standard_error = offsets.std(axis=-1, ddof=1) / math.sqrt(count) if count > 1 else math.nan
    return t_interval(values[..., 0] + offsets.mean(axis=-1), standard_error, count, confidence)
