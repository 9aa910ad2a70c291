"""No radio at all."""

from dataclasses import replace

import numpy as np

from airfl_lightning.wireless.fading.base import Fading
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.rules import precode
from airfl_lightning.wireless.transmissions import Transmissions
from airfl_lightning.wireless.uplinks.base import Uplink


class DirectUplink(Uplink):
    """Clients arrive with the weights that the scheme gives them, without fading, noise, time or energy."""

    def _carry(self, silent: Transmissions, fadings: list[Fading], links: list[Link]) -> Transmissions:
        _, _, beta, scales, _ = precode(self.scheme, self.traits, fadings, links)
        weights = beta.real * scales[:, None]
        return replace(
            silent,
            weights=weights,
            mean_weights=weights,
            active_clients=np.count_nonzero(beta.any(2), axis=1),
            has_update=np.count_nonzero(scales, axis=1) > 0,
        )
