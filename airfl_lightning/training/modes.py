"""Which layers are in training mode, and when."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from torch import nn


def without_kept_statistics(network: nn.Module) -> list[nn.Module]:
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


@contextmanager
def evaluation_mode(module: nn.Module) -> Iterator[None]:
    """Afterwards each layer has its own mode again."""
    modes = [(layer, layer.training) for layer in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for layer, training in modes:
            layer.training = training
