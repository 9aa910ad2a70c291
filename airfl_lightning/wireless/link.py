"""What everyone knows before training starts."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Link:
    """The constants of a run, from which a scheme designs its precoder.

    Attributes:
        dimension: d, the number of entries that a client sends.
        rho: ρ.
        distances_m: d_k, [K].
        gains: The amplitude gains d_k^(−α/2), [K, 1], so that they broadcast against estimates [K, S].
        noise_w: σ², per channel use.
        max_power_w: P_max.
        budget: B, the limit on |β_k|².
    """

    dimension: int
    rho: float
    distances_m: np.ndarray
    gains: np.ndarray
    noise_w: float
    max_power_w: float
    budget: float

    @property
    def num_clients(self) -> int:
        return len(self.gains)

    @property
    def snrs(self) -> np.ndarray:
        """Each client's mean receive SNR per channel use when it spends its whole budget, [K]."""
        return self.budget * self.gains[:, 0] ** 2 / (self.dimension * self.noise_w)
