"""The kinds of uplink, one to a file. A scheme runs on exactly one of them."""

from airfl_lightning.wireless.schemes.base import Scheme
from airfl_lightning.wireless.schemes.orthogonal import OrthogonalScheme
from airfl_lightning.wireless.uplinks.analog import AnalogUplink
from airfl_lightning.wireless.uplinks.base import Uplink
from airfl_lightning.wireless.uplinks.direct import DirectUplink
from airfl_lightning.wireless.uplinks.orthogonal import OrthogonalUplink


def uplink_for(scheme: Scheme) -> type[Uplink]:
    if isinstance(scheme, OrthogonalScheme):
        return OrthogonalUplink
    return AnalogUplink if scheme.over_the_air else DirectUplink
