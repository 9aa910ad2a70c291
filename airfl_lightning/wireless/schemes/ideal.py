import numpy as np

from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import Precoding, Scheme


class Ideal(Scheme):
    """Error-free aggregation, ĝ = g: the layer leaves out fading, path loss and noise."""

    unbiased = True
    over_the_air = False

    def precode(self, estimates: np.ndarray, link: Link) -> Precoding:
        return Precoding(np.ones_like(estimates), 1 / link.num_clients)

    def xi_variances(self, link: Link) -> float:
        return 0.0
