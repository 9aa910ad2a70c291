import math

import numpy as np
from scipy.special import chndtrix

from airfl_lightning.base.checks import Range
from airfl_lightning.base.randomness import Purpose, generator
from airfl_lightning.theory.gains import RicianGains
from airfl_lightning.wireless.fading.base import Fading, FadingLaw, Site


class Rician(FadingLaw):
    """A known line of sight ℓ beside Rayleigh scattering, which ρ describes: h = (√κ ℓ + ρ ŝ + √(1 − ρ²) v)/√(κ + 1).

    The estimate is ĥ = (√κ ℓ + ρ ŝ)/√(κ + ρ²). Each client keeps one phase for ℓ, and one angle of arrival at a
    line of antennas half a wavelength apart.

    Args:
        k_factor_db: κ, the ratio of direct to scattered power.
    """

    knows_true_gains = True
    mismatch = None  # stated again, for this class's own `fade`

    def __init__(self, k_factor_db: float = 6.0) -> None:
        self.k_factor_db = Range(-60, 40).check("model.channel.fading.k_factor_db", k_factor_db)

    def prepare(self, site: Site) -> None:
        self.site = site
        self._factor = 10 ** (self.k_factor_db / 10)
        self.gain_law = RicianGains(self._factor / (site.rho if np.ptp(site.rho) else site.rho[:1]) ** 2)
        phases, angles = generator(site.seed, Purpose.LINE_OF_SIGHT).random((len(site.rho), 2)).T
        self._phases = 2 * np.pi * phases
        self._phase_steps = np.pi * np.sin(np.pi * (angles - 0.5))

    def fade(self, round_index: int, clients: np.ndarray) -> Fading:
        site, rho = self.site, self.site.rho[clients, None, None]
        phases = self._phases[clients, None, None] + self._phase_steps[clients, None, None] * np.arange(site.antennas)
        direct = math.sqrt(self._factor) * np.exp(1j * phases)
        scattered, errors = site.normal_pairs(site.generator(round_index), len(clients))
        return Fading(
            (direct + site.add_error(scattered, errors, clients)) / math.sqrt(self._factor + 1),
            (direct + rho * scattered) / np.sqrt(self._factor + rho**2),
        )

    def true_gain_quantiles(self, probability: float) -> np.ndarray:
        freedoms = np.array([2 * self.site.antennas])  # 2(κ + 1)‖h‖² is a noncentral χ²
        return chndtrix(probability, freedoms, freedoms * self._factor) / (2 * (self._factor + 1))

    def correlation(self, rho: np.ndarray) -> np.ndarray:
        return np.sqrt((self._factor + rho**2) / (self._factor + 1))
