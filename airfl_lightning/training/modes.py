"""Which layers are in training mode, and when."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import nn


def untracked_layers(network: nn.Module) -> list[nn.Module]:
    """Layers that hold running statistics, but train on their batch's and never update them.

    Clearing ``track_running_stats`` after construction leaves a layer so. In evaluation mode it would use
    the values that it was born with, so it stays in training mode, where it changes nothing.
    """
    return [
        layer
        for layer in network.modules()
        if layer.training
        and not getattr(layer, "track_running_stats", True)
        and getattr(layer, "running_mean", None) is not None
    ]


def keep_training(layers: Iterable[nn.Module]) -> None:
    for layer in layers:
        layer.training = True


class Modes:
    """Each layer's mode, as it is now."""

    def __init__(self, module: nn.Module) -> None:
        self._module, self._training = module, module.training
        self._layers = [(layer, layer.training) for layer in module.modules()]

    def restore(self) -> None:
        self._module.train(self._training)  # a layer's own `train` may do more than set the flag, as LoRA's does
        for layer, training in self._layers:
            layer.training = training


@contextmanager
def evaluation_mode(module: nn.Module) -> Iterator[None]:
    """Afterwards each layer has its own mode again."""
    modes = Modes(module)
    module.eval()
    try:
        yield
    finally:
        modes.restore()
