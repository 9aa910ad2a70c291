"""A residual network for small images."""

import math
from collections.abc import Callable, Sequence

from torch import Tensor, nn

from airfl_lightning.base.checks import Range, check_name
from airfl_lightning.errors import InputError
from airfl_lightning.networks.base import Network, image_shape

_GROUPS = 2


class _Block(nn.Module):
    def __init__(self, fan_in: int, fan_out: int, stride: int, normalize: Callable[[int], nn.Module]) -> None:
        super().__init__()
        self.residual = nn.Sequential(
            nn.Conv2d(fan_in, fan_out, 3, stride, padding=1, bias=False),
            normalize(fan_out),
            nn.ReLU(),
            nn.Conv2d(fan_out, fan_out, 3, padding=1, bias=False),
            normalize(fan_out),
        )
        self.shortcut = nn.Sequential()
        if stride > 1:
            self.shortcut.extend([nn.Conv2d(fan_in, fan_out, 1, stride, bias=False), normalize(fan_out)])

    def forward(self, maps: Tensor) -> Tensor:
        return (self.residual(maps) + self.shortcut(maps)).relu()


class ResNet(Network):
    """The CIFAR network of He, Zhang, Ren and Sun, with 1×1 convolutions on the shortcuts that change size.

    From images [N, C, H, W] to outputs [N, classes], through three stages that each halve the resolution
    of the one before and double its channels.

    Args:
        depth: The number of layers, 6n + 2 for n blocks in each stage: 8, 14, 20, 32, 56.
        width: The channels of the first stage.
        normalization: batch, or group, which keeps no running statistics.

    >>> sum(parameter.numel() for parameter in ResNet(depth=20).build((3, 32, 32), 10).parameters())
    272474
    """

    casts_integers = True

    def __init__(self, depth: int = 20, width: int = 16, normalization: str = "batch") -> None:
        super().__init__()
        self.depth = Range(8, 1202).check_whole("model.network.depth", depth)
        if depth % 6 != 2:
            raise InputError(f"model.network.depth = {depth} is refused: it must be 6n + 2, such as 8, 14 or 20")
        self.width = Range(1, 1024).check_whole("model.network.width", width)
        self.normalization = check_name("model.network.normalization", normalization, ("batch", "group"))

    def make_layers(self, input_shape: Sequence[int], num_classes: int) -> list[nn.Module]:
        channels = self.width
        stem = nn.Conv2d(image_shape(self, input_shape)[0], channels, 3, padding=1, bias=False)
        layers = [stem, self._normalize(channels), nn.ReLU()]
        for stage in range(3):
            for block in range(self.depth // 6):
                stride = 2 if stage and not block else 1
                layers.append(_Block(channels, stride * channels, stride, self._normalize))
                channels *= stride
        return [*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, num_classes)]

    def _normalize(self, channels: int) -> nn.Module:
        if self.normalization == "batch":
            return nn.BatchNorm2d(channels)
        return nn.GroupNorm(math.gcd(_GROUPS, channels), channels)
