import math

import numpy as np

from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import Precoding, Scheme


class MSEOptimal(Scheme):
    """Power control of least mean squared error if the estimates were true (Cao, Zhu, Xu and Huang).

    The server needs every estimate. Weak clients send at full power, and the others arrive at one level c.
    """

    def precode(self, estimates: np.ndarray, link: Link) -> Precoding:
        reach = math.sqrt(link.budget) * link.gains * np.abs(estimates)  # √Q_k
        level = _best_level(reach, noise=link.dimension * link.noise_w / 2)
        return Precoding(np.minimum(level, reach) / (link.gains * estimates), 1 / (link.num_clients * level))


def _best_level(reach: np.ndarray, noise: float) -> np.ndarray:
    """The c [S] that minimises Σ_k (min(c, √Q_k)/c − 1)² + ν/c², from √Q [K, S] and ν."""
    ordered = np.sort(reach, axis=0)
    # The i-th candidate, with the i weakest at full power, is the mediant of the one before and √Q_i. So
    # the candidates fall while client i cannot reach them and rise afterwards: the least is the feasible one.
    return ((noise + np.cumsum(ordered**2, axis=0)) / np.cumsum(ordered, axis=0)).min(axis=0)
