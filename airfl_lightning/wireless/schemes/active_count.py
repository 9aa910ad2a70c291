import numpy as np

from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import EVERY_SETTING, Precoding
from airfl_lightning.wireless.schemes.truncated import TruncatedInversion


class ActiveCountInversion(TruncatedInversion):
    """Truncated inversion, scaled so that those who sent weigh as much as all would. Without a sender, no update.

    With equal weights, the server divides by the number of senders.

    Args:
        threshold: γ: a number, or a rule, which gives the same γ as for TruncatedInversion.
    """

    unbiased = False
    handles = EVERY_SETTING

    def precode(self, estimates: np.ndarray, link: Link) -> Precoding:
        beta = super().precode(estimates, link).beta
        mean_sum = (self._arrivals[link.clients] * link.rhos * (beta != 0)).sum(0)
        return Precoding(beta, np.divide(link.weights.sum(), mean_sum, out=np.zeros_like(mean_sum), where=mean_sum > 0))
