"""How many clients share a chunk. The limits keep memory independent of K, and a CPU's working set in its cache."""

import weakref
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from airfl_lightning.adapters.torch import OnEveryResult
from airfl_lightning.checks.restoring import restored
from airfl_lightning.gradients.engine import ClientBatches, Engine
from airfl_lightning.gradients.layers.linear import DENSE_FROM_ROWS
from airfl_lightning.gradients.layers.linear_blocks import MAX_FORMED_ENTRIES


class Limits(NamedTuple):
    """The most that one chunk holds. Images are the samples of a network with 2-D kernels."""

    memory_mb: float
    samples: int
    images: int
    row_entries: int
    kernel_entries: int = 2**24


LIMITS = {
    "cpu": Limits(memory_mb=1024, samples=4096, images=320, row_entries=2**21),
    "accelerator": Limits(memory_mb=2048, samples=16384, images=16384, row_entries=2**26),
}
# The activations and their gradients, the same of the chunk before, and a temporary.
_COPIES_OF_ACTIVATIONS = 5
# The gradients, the sum over local steps or the clients' own weights, a temporary, and the chunk before.
_COPIES_OF_GRADIENTS = 5
# The gradients as rows, the offsets, the direction, and two rows each of the rule's state and of its scratch.
_COPIES_UNDER_A_RULE = 7


def activation_bytes(engine: Engine, batches: ClientBatches) -> int:
    """The memory of one client's inputs and of all that its forward pass makes, frozen layers included."""
    network, (inputs, targets) = engine.network, batches.take(slice(0, 1))
    seen = weakref.WeakSet(tensor.untyped_storage() for tensor in chain(network.parameters(), network.buffers()))
    sizes = []

    def count(tensor: Tensor) -> None:
        if tensor.layout == torch.strided and (storage := tensor.untyped_storage()) not in seen:
            seen.add(storage)
            sizes.append(storage.nbytes())

    with engine.seeded(batches, 0), restored(network, engine.loss), OnEveryResult(count):
        engine.loss(network(inputs[0]), targets[0])
    return sum(sizes)


@dataclass(frozen=True)
class ChunkSizing:
    """What the size of a chunk depends on, besides the engine.

    Attributes:
        batches: Any round's samples.
        device_type: Where the rounds will run.
        needs_rows: Whether the chunks will be asked for rows.
        memory_mb: The most memory for one chunk, in 10⁶ bytes; None leaves it to the device's default.
    """

    batches: ClientBatches
    device_type: str = "cpu"
    needs_rows: bool = False
    memory_mb: float | None = None

    def clients_per_chunk(self, engine: Engine) -> int:
        """How many clients fit into a chunk. That is at least one, even if that one exceeds the limits."""
        is_factored, batch_size = engine.name == "factored", self.batches.batch_size
        if engine.is_random and not is_factored:
            return 1
        limits = LIMITS["cpu" if self.device_type == "cpu" else "accelerator"]
        most = [limits.samples // batch_size]
        formed_entries = engine.dimension
        if not is_factored or self.needs_rows or engine.training.has_rule:
            most.append(limits.row_entries // engine.dimension)
        elif engine.training.steps > 1:  # rows are formed at most once, after the last step
            most.append(max(limits.row_entries, MAX_FORMED_ENTRIES) // engine.dimension)
        elif batch_size < DENSE_FROM_ROWS:  # matrices stay factored, unless their activations are the larger
            formed_entries = sum(p.numel() for p in engine.parameters.values() if p.ndim != 2)
        if is_factored and (kernel_entries := sum(p.numel() for p in engine.parameters.values() if p.ndim == 4)):
            most += [limits.images // batch_size, limits.kernel_entries // kernel_entries]

        copies = _COPIES_OF_GRADIENTS + _COPIES_UNDER_A_RULE * engine.training.has_rule
        client_bytes = copies * formed_entries * engine.like.element_size()
        if engine.name != "loop":  # which holds one client's activations, however many share the chunk
            steps = engine.training.steps if is_factored else 1
            client_bytes += (_COPIES_OF_ACTIVATIONS + 2 * (steps - 1)) * activation_bytes(engine, self.batches)
        most.append(int(1e6 * (self.memory_mb or limits.memory_mb) / client_bytes))
        return max(1, min(most))
