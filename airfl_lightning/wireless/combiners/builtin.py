"""The two built-in combiners, which differ only in the cost that they minimise."""

import numpy as np

from airfl_lightning.wireless.combiners.base import Combiner
from airfl_lightning.wireless.combiners.descent import minimize_cost


class MaxMin(Combiner):
    """The combiner of least noise (Chen, Qin and Wei; Yang, Jiang, Shi and Ding), which trusts the estimates.

    It maximises the weakest |fᴴĥ_k|²/noise_weights_k. Near clients have power to spare and get a small
    |fᴴĥ_k|, which magnifies their CSI error.

    >>> combiner = MaxMin().combine(np.eye(2, dtype=complex)[None], np.array([[3.0, 1.0]]), np.zeros((1, 2)))
    >>> (np.abs(combiner) ** 2).round(2)
    array([[0.75, 0.25]])
    """

    def combine(self, estimates: np.ndarray, noise_weights: np.ndarray, csi_weights: np.ndarray) -> np.ndarray:
        return minimize_cost(estimates, noise_weights, np.zeros_like(csi_weights))


class CSIAware(Combiner):
    """The combiner of least noise and CSI error together. With perfect estimates it is ``MaxMin``."""

    def combine(self, estimates: np.ndarray, noise_weights: np.ndarray, csi_weights: np.ndarray) -> np.ndarray:
        return minimize_cost(estimates, noise_weights, csi_weights)
