import numpy as np

from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import Precoding
from airfl_lightning.wireless.schemes.truncated import TruncatedInversion


class ActiveCountInversion(TruncatedInversion):
    """Truncated inversion, divided by the number of clients that sent. Without a sender, no update.

    Args:
        threshold: γ: a number, or a rule, which gives the same γ as for TruncatedInversion.
    """

    unbiased = False

    def precode(self, estimates: np.ndarray, link: Link) -> Precoding:
        beta = super().precode(estimates, link).beta
        senders = np.count_nonzero(beta, axis=0)
        mean_sum = self._arrival * link.rho * senders
        return Precoding(beta, np.divide(1, mean_sum, out=np.zeros_like(mean_sum), where=senders > 0))
