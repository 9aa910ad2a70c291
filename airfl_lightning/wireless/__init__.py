"""The channel, the power budget, the transmission schemes and the AirComp layer. No Lightning."""

from airfl_lightning.wireless.aircomp import AirComp
from airfl_lightning.wireless.channel import Channel
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.power import PowerBudget
from airfl_lightning.wireless.reception import Reception
from airfl_lightning.wireless.schemes.active_count import ActiveCountInversion
from airfl_lightning.wireless.schemes.base import Precoding, Scheme
from airfl_lightning.wireless.schemes.full_power import FullPower
from airfl_lightning.wireless.schemes.ideal import Ideal
from airfl_lightning.wireless.schemes.mse_optimal import MSEOptimal
from airfl_lightning.wireless.schemes.one_bit import OneBitMajorityVote
from airfl_lightning.wireless.schemes.regularized import RegularizedInversion
from airfl_lightning.wireless.schemes.truncated import TruncatedInversion

__all__ = [
    "ActiveCountInversion",
    "AirComp",
    "Channel",
    "FullPower",
    "Ideal",
    "Link",
    "MSEOptimal",
    "OneBitMajorityVote",
    "PowerBudget",
    "Precoding",
    "Reception",
    "RegularizedInversion",
    "Scheme",
    "TruncatedInversion",
]
