"""The running statistics of BatchNorm, as FedAvg treats them.

Each client starts a round from the server's statistics, and updates its own copy from its own batches. The server
then takes the mean of the copies by the clients' weights. They travel on an error-free side channel, outside d.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")


def maintained_buffers(network: nn.Module) -> dict[str, Tensor]:
    """The buffers that the engines average, by name: those of the layers with ``track_running_stats``.

    A layer that stays in evaluation mode is among them. No client changes its statistics, so they keep their bits.
    """
    return {
        name: buffer
        for name, buffer in network.named_buffers()
        for layer, _, attribute in [name.rpartition(".")]
        if attribute in _STATISTICS and getattr(network.get_submodule(layer), "track_running_stats", False)
    }


class ClientStatistics:
    """The running statistics of a chunk's C clients.

    Attributes:
        shared: The network's own buffers, by name.
        own: The clients' copies, [C, ...] each, which an engine may update in place.
    """

    def __init__(self, shared: dict[str, Tensor], count: int) -> None:
        self.shared = shared
        self.own = {name: buffer.expand(count, *buffer.shape).clone() for name, buffer in shared.items()}
        self._start = {name: buffer.clone() for name, buffer in shared.items()}

    @contextmanager
    def credited_to(self, clients: int | slice) -> Iterator[None]:
        """Move whatever the block does to the network's own buffers into the copies of ``clients``."""
        try:
            yield
        finally:
            for name, buffer in self.shared.items():
                self.own[name][clients].add_(buffer - self._start[name])
                buffer.copy_(self._start[name])

    def mean_change(self, shares: Tensor) -> Tensor:
        """Σ_k shares[k] · (client k's copy − the server's), flat over all buffers."""
        changes = [(own - self._start[name]).reshape(len(shares), -1) for name, own in self.own.items()]
        return (shares[:, None] * torch.cat(changes, dim=1)).sum(0)


def apply_change(buffers: dict[str, Tensor], change: Tensor) -> None:
    """Add a flat ``change`` to the buffers. Counts of batches stay whole."""
    for buffer, part in zip(buffers.values(), change.split([b.numel() for b in buffers.values()]), strict=True):
        buffer += (part if buffer.is_floating_point() else part.round()).to(buffer.dtype).view_as(buffer)
