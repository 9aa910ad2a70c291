"""A channel with its clients in place."""

import copy
import math

import numpy as np

from airfl_lightning.base.randomness import Purpose, generator
from airfl_lightning.wireless.fading.base import Fading, FadingLaw, Site
from airfl_lightning.wireless.traits import check_law, mismatch_of


class PlacedChannel:
    """The truth of one run's channel, and what schemes are told about it.

    Attributes:
        fading: The law, prepared for this run.
        believed_rho: [K], the correlations between h and ĥ that schemes design for.
        mean_factors: [K], the true E[h_k | ĥ_k] / ĥ_k.
        mismatch: Why the closed forms do not hold on this channel, if that is so.
    """

    def __init__(self, law: FadingLaw, site: Site, assumed_rho: np.ndarray | None, phase_error_deg: float) -> None:
        check_law(law)
        self.fading = copy.deepcopy(law)
        self.fading.prepare(site)
        self._seed, self._phase_error = site.seed, math.radians(phase_error_deg)
        self.believed_rho = self.fading.correlation(site.rho if assumed_rho is None else assumed_rho)
        self.mean_factors = self.fading.mean_factors() * math.exp(-(self._phase_error**2) / 2)
        self.mismatch = mismatch_of(self.fading)
        if phase_error_deg:
            self.mismatch = "The phase error shrinks every client's weight, and no scheme knows of it."
        elif assumed_rho is not None and not np.array_equal(assumed_rho, site.rho):
            self.mismatch = "The scheme designs for model.channel.assumed_rho, which is not the true correlation."

    def draw(self, round_index: int, clients: np.ndarray) -> Fading:
        """h and ĥ of the round's m clients, [m, S, M]."""
        true, estimates = self.fading.fade(round_index, clients)
        if self._phase_error:
            angles = generator(self._seed, Purpose.PHASE_ERROR, round_index).normal(0, self._phase_error, len(clients))
            true = true * np.exp(1j * angles)[:, None, None]
        return Fading(true, estimates)
