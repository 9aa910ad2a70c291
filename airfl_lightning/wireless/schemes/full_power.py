import math

import numpy as np

from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import Precoding, Scheme


class FullPower(Scheme):
    """Every client spends its whole budget and corrects only the phase, so near clients dominate."""

    def precode(self, estimates: np.ndarray, link: Link) -> Precoding:
        amplitude = math.sqrt(link.budget)
        # E|ĥ| = √π/2. With this scale the clients' weights sum to one on average.
        mean_sum = amplitude * link.rho * math.sqrt(math.pi) / 2 * link.gains.sum()
        return Precoding(amplitude * estimates.conj() / np.abs(estimates), 1 / mean_sum)
