import math

import numpy as np

from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import EVERY_SETTING, ROUND_WEIGHTS, Precoding, Scheme, polar


class MSEOptimal(Scheme):
    """Power control of least mean squared error if the estimates were true (Cao, Zhu, Xu and Huang).

    The server needs every estimate. Weak clients send at full power, and the others arrive at c q_k, for one level c.
    """

    handles = EVERY_SETTING - {"mean_limit"} | {ROUND_WEIGHTS}

    def precode(self, estimates: np.ndarray, link: Link) -> Precoding:
        amplitude, (r, phase) = math.sqrt(link.budget), polar(estimates)
        reach = amplitude * link.gains * r / link.weights
        level = _best_level(reach, link.weights[:, 0] ** 2, noise=link.dimension * link.noise_w / 2)
        return Precoding(amplitude * np.minimum(level / reach, 1) * phase, 1 / level)


def _best_level(reach: np.ndarray, squared_weights: np.ndarray, noise: float) -> np.ndarray:
    """The c [S] that minimises Σ_k q_k² (min(c, x_k)/c − 1)² + ν/c², from the reaches x [m, S], q² [m] and ν."""
    order = np.argsort(reach, axis=0)
    ordered, importance = np.take_along_axis(reach, order, axis=0), squared_weights[order]
    # The i-th candidate, with the i weakest at full power, is the mediant of the one before and x_i. So
    # the candidates fall while client i cannot reach them and rise afterwards: the least is the feasible one.
    return ((noise + np.cumsum(importance * ordered**2, axis=0)) / np.cumsum(importance * ordered, axis=0)).min(axis=0)
