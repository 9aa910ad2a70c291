"""What the engines share: the parameters that are sent, and the walk over chunks of clients."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import ClassVar, Protocol

import numpy as np
from torch import Tensor, nn

from airfl_lightning.base.randomness import Purpose, seeded_globals, torch_seed
from airfl_lightning.errors import InputError
from airfl_lightning.gradients.chunk import ClientGradients

# Bounds on one chunk. They keep memory independent of K, and a CPU's working set in its cache.
_SAMPLES_PER_CHUNK = {"cpu": 4096, "accelerator": 16384}
_ROW_ENTRIES_PER_CHUNK = {"cpu": 2**21, "accelerator": 2**26}


class ClientBatches(Protocol):
    """One round's samples, gathered only when a chunk asks for them.

    Attributes:
        clients: The numbers of the round's clients, [m]. Slices and ranges of clients are positions in this.
        weights: Their weights q_k, [m].
    """

    round_index: int
    batch_size: int
    clients: np.ndarray
    weights: np.ndarray

    def take(self, clients: slice, step: int = 0) -> tuple[Tensor, Tensor]:
        """Fresh inputs [C, b, ...] and labels [C, b] for one local step."""


class Engine(ABC):
    """Computes each client's gradient of its mean loss.

    With several local steps, a client's "gradient" is the sum of the gradients along its own SGD path,
    which equals its model difference divided by the learning rate.

    Args:
        loss: From outputs [N, ...] and targets [N, ...] to each sample's loss, [N].
        is_random: Whether the network draws random numbers. Clients then run one at a time, each under
            its own seed, so that no result depends on how clients are chunked or shared among processes.
        needs_rows: Whether the caller will ask for rows.
        chunk_memory_mb: The most memory for one chunk; None leaves it to the device's default.

    Attributes:
        remark: Why ``auto`` did not take the fast path, if it did not.
    """

    remark: str | None = None
    name: ClassVar[str]
    builds_rows: ClassVar[bool] = True

    def __init__(
        self,
        network: nn.Module,
        *,
        loss: Callable[[Tensor, Tensor], Tensor],
        seed: int = 0,
        local_steps: int = 1,
        is_random: bool = False,
        needs_rows: bool = False,
        chunk_memory_mb: float | None = None,
    ) -> None:
        self.network = network
        self.loss = loss
        self.seed = seed
        self.local_steps = local_steps
        self.is_random = is_random
        self.needs_rows = needs_rows
        self.chunk_memory_mb = chunk_memory_mb
        self.parameters = {name: p for name, p in network.named_parameters() if p.requires_grad}
        self.sizes = [parameter.numel() for parameter in self.parameters.values()]
        self.dimension = sum(self.sizes)
        self._trainable = [(parameter, parameter.requires_grad) for parameter in network.parameters()]

    @property
    def like(self) -> Tensor:
        """A tensor with the device and the dtype of the gradients."""
        return next(iter(self.parameters.values()))

    def serves(self, network: nn.Module) -> bool:
        """Whether ``network`` still has the parameters, frozen or not, that this engine was built for."""
        built_for = [(id(parameter), trainable) for parameter, trainable in self._trainable]
        return network is self.network and built_for == [(id(p), p.requires_grad) for p in network.parameters()]

    def clients_per_chunk(self, batch_size: int) -> int:
        if self.is_random:
            return 1
        hardware = "cpu" if self.like.device.type == "cpu" else "accelerator"
        clients = _SAMPLES_PER_CHUNK[hardware] // batch_size
        if self.builds_rows or self.needs_rows:
            clients = min(clients, _ROW_ENTRIES_PER_CHUNK[hardware] // self.dimension)
        return max(clients, 1)

    def chunks(
        self, batches: ClientBatches, clients: range, losses: list[Tensor], learning_rate: float = 0.0
    ) -> Iterator[ClientGradients]:
        """The gradients of ``clients``. Their losses at the shared weights are appended to ``losses``."""
        if any(parameter.requires_grad != trainable for parameter, trainable in self._trainable):
            raise InputError("model.network is refused: a parameter was frozen or unfrozen during the run")
        count = -(-len(clients) // self.clients_per_chunk(batches.batch_size))
        for index in range(count):
            part = clients[index * len(clients) // count : (index + 1) * len(clients) // count]
            with (
                seeded_globals(
                    torch_seed(self.seed, Purpose.DROPOUT, batches.round_index, int(batches.clients[part.start])),
                    self.like.device,
                )
                if self.is_random
                else nullcontext()
            ):
                chunk, chunk_losses = self.compute(batches, slice(part.start, part.stop), learning_rate)
            losses.append(chunk_losses)
            yield chunk

    @abstractmethod
    def compute(self, batches: ClientBatches, clients: slice, learning_rate: float) -> tuple[ClientGradients, Tensor]:
        """One chunk's gradients, and its losses [C]."""
