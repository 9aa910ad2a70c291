"""How a server with several antennas weighs them. NumPy only."""

from airfl_lightning.wireless.combiners.base import Combiner
from airfl_lightning.wireless.combiners.builtin import CSIAware, MaxMin

__all__ = ["CSIAware", "Combiner", "MaxMin"]
