import math

import numpy as np

from airfl_lightning.theory import design_regularized
from airfl_lightning.theory.truncated import csi_constant
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import Precoding, Scheme


class RegularizedInversion(Scheme):
    """The unbiased precoder of least divergence at the same peak power; a client needs only its own ĥ."""

    unbiased = True

    def prepare(self, link: Link) -> None:
        self._design = design_regularized(link.rho, link.snrs)

    def precode(self, estimates: np.ndarray, link: Link) -> Precoding:
        r, amplitude = np.abs(estimates), math.sqrt(link.budget)
        share = np.minimum(1, self._design.drives[:, None] * r / (r**2 + csi_constant(link.rho)))
        # A_k = K √B d_k^(−α/2) / ζ holds for every client, so any one of them gives ζ.
        zeta = link.num_clients * amplitude * link.gains[0, 0] / self._design.caps[0]
        return Precoding(amplitude * share * estimates.conj() / r, 1 / zeta)

    def xi_variances(self, link: Link) -> np.ndarray:
        return self._design.xi_variances
