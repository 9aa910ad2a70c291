import math

from torch import Tensor

from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import EVERY_SETTING
from airfl_lightning.wireless.schemes.truncated import TruncatedInversion


class OneBitMajorityVote(TruncatedInversion):
    """Clients send sign(g_k) through truncated inversion, and the server steps along sign(Re y).

    Args:
        threshold: γ: a number, or a rule, which gives the same γ as for TruncatedInversion.
    """

    unbiased = False
    handles = EVERY_SETTING

    def encode(self, gradients: Tensor) -> Tensor:
        return gradients.sign()

    def symbol_bound(self, link: Link) -> float:
        return math.sqrt(link.dimension)

    def decode(self, received: Tensor) -> Tensor:
        return received.sign()
