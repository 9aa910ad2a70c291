"""A channel with its clients in place."""

import copy
import math

import numpy as np

from airfl_lightning.base.randomness import Purpose, generator
from airfl_lightning.errors import InputError
from airfl_lightning.wireless.fading.base import Fading, FadingLaw, Site
from airfl_lightning.wireless.inheritance import knows_about


class Medium:
    """The truth of one run's channel, and what schemes are told about it.

    Attributes:
        fading: The law, prepared for this run.
        believed_rho: [K], the correlations between h and ĥ that schemes design for.
        mean_factors: [K], the true E[h_k | ĥ_k] / ĥ_k.
        doubt: Why no scheme's claims hold on this channel, if that is so.
    """

    def __init__(self, law: FadingLaw, site: Site, assumed_rho: np.ndarray | None, phase_error_deg: float) -> None:
        if type(law).fade is not FadingLaw.fade and not knows_about(law, "fade", ("draw", "density")):
            raise InputError(
                f"model.channel.fading = {type(law).__name__} is refused: the built-in law that it extends would "
                "ignore its `draw` and `density`. Subclass FadingLaw"
            )
        self.fading = copy.deepcopy(law)
        self.fading.prepare(site)
        self._seed, self._phase_error = site.seed, math.radians(phase_error_deg)
        self.believed_rho = self.fading.correlation(site.rho if assumed_rho is None else assumed_rho)
        self.mean_factors = self.fading.mean_factors() * math.exp(-(self._phase_error**2) / 2)
        self.doubt = self.fading.doubt
        if not knows_about(self.fading, "doubt", ("fade", "correlation")):
            self.doubt = (
                f"{type(law).__name__} has its own `fade` or `correlation`, which need not follow the model that the "
                "closed forms assume."
            )
        if phase_error_deg:
            self.doubt = "The phase error shrinks every client's weight, and no scheme knows of it."
        elif assumed_rho is not None and not np.array_equal(assumed_rho, site.rho):
            self.doubt = "The scheme designs for model.channel.assumed_rho, which is not the true correlation."

    @property
    def round_correlation(self) -> float:
        """0 if the rounds fade independently, and up to 1 if they do not."""
        return self.fading.round_correlation

    @property
    def period(self) -> int | None:
        return self.fading.period

    def draw(self, round_index: int, clients: np.ndarray) -> Fading:
        """h and ĥ of the round's n clients, [n, S, M]."""
        true, estimates = self.fading.fade(round_index, clients)
        if self._phase_error:
            angles = generator(self._seed, Purpose.PHASE_ERROR, round_index).normal(0, self._phase_error, len(clients))
            true = true * np.exp(1j * angles)[:, None, None]
        return Fading(true, estimates)
