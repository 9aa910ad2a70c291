import numpy as np

from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import EVERY_SETTING, ROUND_WEIGHTS, Precoding, Scheme


class Ideal(Scheme):
    """Error-free aggregation, ĝ = g: the layer leaves out fading, path loss and noise."""

    unbiased = True
    handles = EVERY_SETTING | {ROUND_WEIGHTS}
    over_the_air = False

    def precode(self, estimates: np.ndarray, link: Link) -> Precoding:
        largest = link.weights.max()
        return Precoding(np.ones_like(estimates) * (link.weights / largest), largest)

    def xi_variances(self, link: Link) -> float:
        return 0.0
