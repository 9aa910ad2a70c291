"""A digital uplink on which clients take turns, each at the capacity of its channel in that round.

python -m airfl_lightning fit --model.scheme examples.time_division.TimeDivision
"""

import numpy as np

from airfl_lightning.wireless import Delivery, OrthogonalScheme


class TimeDivision(OrthogonalScheme):
    """No packet is lost, but a deep fade makes all wait. With one antenna, a round's mean length is infinite."""

    unbiased = True

    def deliver(self, gains, link):
        rates = np.log2(1 + link.mean_share * link.snrs * gains)
        turns = link.payload_bits / rates
        return Delivery(factors=np.ones(len(gains)), sending_uses=turns, channel_uses=turns.sum())

    def xi_variances(self, link):
        return 0.0
