import numpy as np

from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import Precoding, Scheme


class Ideal(Scheme):
    """Error-free aggregation, ĝ = g: the layer leaves out fading, path loss and noise."""

    unbiased = True

    def precode(self, estimates: np.ndarray, link: Link) -> Precoding:
        return Precoding(np.ones_like(estimates), 1 / link.num_clients)
