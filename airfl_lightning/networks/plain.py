"""The two plain networks."""

import math
from collections.abc import Sequence
from itertools import pairwise

from torch import nn

from airfl_lightning.base.checks import Range
from airfl_lightning.errors import InputError
from airfl_lightning.networks.base import Network, image_shape

_WIDTH = Range(1, 65_536)


def _dense_layers(widths: Sequence[int]) -> list[nn.Module]:
    layers: list[nn.Module] = [nn.Flatten()]
    for fan_in, fan_out in pairwise(widths):
        layers += [nn.Linear(fan_in, fan_out), nn.ReLU(inplace=True)]
    return layers[:-1]


def _check_widths(name: str, widths: Sequence[int]) -> list[int]:
    if widths is None:
        raise InputError(f"model.network.{name} = null is refused: it must be a list, such as [] or [64]")
    return [_WIDTH.check_whole(f"model.network.{name}[{index}]", width) for index, width in enumerate(widths)]


class MLP(Network):
    """Linear layers with ReLU between them, from inputs [N, ...] to outputs [N, classes].

    Args:
        hidden_sizes: The hidden layers' widths. With none, this is softmax or linear regression.

    >>> sum(parameter.numel() for parameter in MLP().build((1, 28, 28), 10).parameters())
    199210
    """

    casts_integers = True

    def __init__(self, hidden_sizes: Sequence[int] = (200, 200)) -> None:
        super().__init__()
        self.hidden_sizes = _check_widths("hidden_sizes", hidden_sizes)

    def make_layers(self, input_shape: Sequence[int], num_classes: int) -> list[nn.Module]:
        return _dense_layers([math.prod(input_shape), *self.hidden_sizes, num_classes])


class CNN(Network):
    """Blocks of 5×5 convolution, 2×2 max pooling and ReLU, then an MLP, from images [N, C, H, W] to [N, classes].

    Args:
        channels: Each block's output channels.
        hidden_sizes: The widths of the MLP's hidden layers.
    """

    casts_integers = True

    def __init__(self, channels: Sequence[int] = (16, 32), hidden_sizes: Sequence[int] = (128,)) -> None:
        super().__init__()
        self.channels = _check_widths("channels", channels)
        self.hidden_sizes = _check_widths("hidden_sizes", hidden_sizes)

    def make_layers(self, input_shape: Sequence[int], num_classes: int) -> list[nn.Module]:
        depth, height, width = image_shape(self, input_shape)
        layers: list[nn.Module] = []
        for channels in self.channels:
            layers += [nn.Conv2d(depth, channels, 5, padding=2), nn.MaxPool2d(2, ceil_mode=True), nn.ReLU()]
            depth, height, width = channels, math.ceil(height / 2), math.ceil(width / 2)
        return layers + _dense_layers([depth * height * width, *self.hidden_sizes, num_classes])
