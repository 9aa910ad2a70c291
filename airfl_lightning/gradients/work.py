"""One process's share of the clients' work in a round."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from airfl_lightning.base.tensors import to_device
from airfl_lightning.gradients.chunk import ClientGradients
from airfl_lightning.gradients.engine import ClientBatches, Engine


class ClientWork:
    """Iterate over it once for the gradients, chunk by chunk, and then call ``finish``.

    Args:
        clients: This process's positions among the round's clients.
        learning_rate: η, for local steps.
    """

    def __init__(self, engine: Engine, batches: ClientBatches, clients: range, learning_rate: float) -> None:
        self._engine = engine
        self._batches = batches
        self._clients = clients
        self._learning_rate = learning_rate
        self._losses = [engine.like.new_zeros(0)]

    def __iter__(self) -> Iterator[ClientGradients]:
        return self._engine.chunks(self._batches, self._clients, self._losses, self._learning_rate)

    def finish(self, sum_over_ranks: Callable[[Tensor], Tensor]) -> Tensor:
        """The mean loss of all the round's clients, by their weights."""
        weights, losses = self._batches.weights, torch.cat(self._losses)
        shares = weights[self._clients.start : self._clients.stop] / weights.sum()
        return sum_over_ranks((losses * to_device(shares, losses)).sum())
