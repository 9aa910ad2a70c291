import math

import numpy as np

from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import EVERY_SETTING, Precoding, Scheme, polar


def _amplitude(link: Link) -> float:
    return math.sqrt(link.mean_share * link.budget)


def _receiver_scale(link: Link) -> float:
    """With this scale the weights of a round's clients sum to one on average."""
    mean_arrivals = _amplitude(link) * (link.rhos * link.gains)[:, 0] * link.law.mean_amplitude
    return 1 / (link.clients_per_round * mean_arrivals.mean())


class FullPower(Scheme):
    """A baseline of Yao et al.: every client spends all that it may and corrects only the phase.

    Near clients dominate, whatever their weights q_k. Under a mean limit, that is the power of every round.
    """

    handles = EVERY_SETTING

    def prepare(self, link: Link) -> None:
        self._scale_over_all_clients = _receiver_scale(link)

    def precode(self, estimates: np.ndarray, link: Link) -> Precoding:
        scale = _receiver_scale(link) if link.drawn is None else self._scale_over_all_clients
        return Precoding(_amplitude(link) * polar(estimates)[1], scale)
