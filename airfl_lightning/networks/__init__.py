"""The built-in networks, and the base class of those that take their sizes from the data."""

from airfl_lightning.networks.base import Network
from airfl_lightning.networks.plain import CNN, MLP
from airfl_lightning.networks.pretrained import Timm, Transformers
from airfl_lightning.networks.resnet import ResNet

__all__ = ["CNN", "MLP", "Network", "ResNet", "Timm", "Transformers"]
