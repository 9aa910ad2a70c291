import math

import numpy as np

from airfl_lightning import theory
from airfl_lightning.theory.thresholds import check_threshold
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import Precoding, Scheme


def _per_symbol_snr(link: Link) -> float:
    """The SNR in the paper's formulas, which know no other convention."""
    return link.max_power_w * float(link.gains.min()) ** 2 / link.noise_w


class TruncatedInversion(Scheme):
    """The paper's scheme: a client inverts its estimated channel, or stays silent if |ĥ|² < γ.

    Args:
        threshold: γ: optimal, paper, communication, computation, or a number.
    """

    unbiased = True
    threshold: float

    def __init__(self, threshold: float | str = "optimal") -> None:
        self._rule = check_threshold("model.scheme.threshold", threshold)

    def prepare(self, link: Link) -> None:
        if isinstance(self._rule, str):
            snr = _per_symbol_snr(link) if self._rule == "paper" else float(link.snrs.min())
            self.threshold = theory.best_threshold(self._rule, link.rho, snr, link.num_clients)
        else:
            self.threshold = self._rule
        # ζλ/K: what arrives of each sender when the farthest one, at the threshold, spends its budget.
        self._arrival = math.sqrt(link.budget * self.threshold) * float(link.gains.min())

    def precode(self, estimates: np.ndarray, link: Link) -> Precoding:
        sends = np.abs(estimates) ** 2 >= self.threshold
        beta = np.divide(self._arrival, link.gains * estimates, out=np.zeros_like(estimates), where=sends)
        zeta = link.num_clients * self._arrival / theory.compensation(self.threshold, link.rho)
        return Precoding(beta, 1 / zeta)

    def xi_variances(self, link: Link) -> float:
        return float(theory.xi_variance(self.threshold, link.rho))

    def bound_paper(self, link: Link) -> float:
        return float(theory.bound_paper(self.threshold, link.rho, _per_symbol_snr(link), link.num_clients))
