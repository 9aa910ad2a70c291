"""From a Gaussian mechanism's μ to ε (Balle and Wang; Dong, Roth and Su)."""

import math

import numpy as np
from scipy.special import erfcx, ndtri

from airfl_lightning.theory.special import Real

# Below this the two terms of δ cancel to rounding. A larger μ only gives a larger ε.
_LEAST_MU = 1e-8
_NEWTON_STEPS = 100


def gaussian_epsilon(mu: Real, delta: float) -> Real:
    """The ε at which δ = Φ(−ε/μ + μ/2) − e^ε Φ(−ε/μ − μ/2), or 0 if the right side is smaller there already.

    With z = ε/μ − μ/2, that side is e^(−z²/2) (erfcx(z/√2) − erfcx((z + μ)/√2))/2, in which nothing overflows. Its
    logarithm is concave, so Newton's method falls to the root from above, and never gives too small an ε.

    >>> gaussian_epsilon(np.array([0, 1, 1000]), delta=1e-5).round(2).tolist()
    [0.0, 4.38, 504263.89]
    """
    safe = np.maximum(mu, _LEAST_MU)
    z = -ndtri(delta)
    for _ in range(_NEWTON_STEPS):
        second = erfcx((z + safe) / math.sqrt(2))
        gap = erfcx(z / math.sqrt(2)) - second
        excess = np.log(gap / (2 * delta)) - z * z / 2
        z, before = np.maximum(z + np.minimum(excess, 0) * gap / (safe * second), -safe / 2), z
        if np.max(before - z) < 1e-9:
            break
    return mu * (z + safe / 2)
