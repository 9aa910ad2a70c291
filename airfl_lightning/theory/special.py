"""Exponential integrals that stay finite where their factors do not."""

from typing import Any

import numpy as np
from scipy.special import expn

# A float or an array of floats: the closed forms broadcast, and return what they were given.
Real = Any

_SERIES_FROM = 500.0


def scaled_expn(order: int, x: Real) -> Real:
    """e^x E_n(x). Past x = 500, where e^x nears overflow, the asymptotic series is exact to rounding.

    >>> print(f"{scaled_expn(1, 1e6):.6e}")
    9.999990e-07
    """
    small, large = np.minimum(x, _SERIES_FROM), np.maximum(x, _SERIES_FROM)
    series = 1.0
    for term in range(8, -1, -1):
        series = 1 - (order + term) / large * series
    return np.where(np.less(x, _SERIES_FROM), np.exp(small) * expn(order, small), series / large)[()]
