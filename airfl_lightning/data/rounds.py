"""Each round's samples: b per client, uniformly and with replacement from its shard."""

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.base.federation import Federation
from airfl_lightning.base.randomness import Purpose, generator
from airfl_lightning.base.tensors import to_device
from airfl_lightning.errors import InputError

_MAX_SAMPLES_PER_ROUND = 100_000_000


class RoundSampler:
    """Keeps the training split on the device, and draws any round's samples from the seed alone."""

    def __init__(
        self,
        inputs: Tensor,
        labels: Tensor,
        shards: list[np.ndarray],
        federation: Federation,
        batch_size: int,
        seed: int,
    ) -> None:
        self.inputs = inputs
        self.labels = labels
        self.dtype = inputs.dtype
        self.federation = federation
        self.batch_size = batch_size
        self._seed = seed
        self._members = np.concatenate(shards)
        self._sizes = np.array([len(shard) for shard in shards])[:, None]
        self._starts = np.cumsum(self._sizes, axis=0) - self._sizes

    def place(self, device: torch.device, dtype: torch.dtype) -> None:
        """Move the data once. It stays in float32, and only what is gathered becomes ``dtype``."""
        self.inputs, self.labels, self.dtype = self.inputs.to(device), self.labels.to(device), dtype

    def draw(self, round_index: int, steps: int = 1) -> "RoundBatch":
        """The samples of a local step do not depend on how many steps follow."""
        if steps * len(self._sizes) * self.batch_size > _MAX_SAMPLES_PER_ROUND:
            raise InputError(
                f"data.num_clients = {len(self._sizes)} with data.batch_size = {self.batch_size} and "
                f"model.local_steps = {steps} is refused: a round may draw {_MAX_SAMPLES_PER_ROUND:,} samples"
            )
        uniform = generator(self._seed, Purpose.BATCH, round_index).random((steps, len(self._sizes), self.batch_size))
        indices = self._members[self._starts + (uniform * self._sizes).astype(np.int64)]
        return RoundBatch(self, round_index, to_device(indices, self.labels))

    def sample_weights(self) -> np.ndarray:
        """Each training sample's weight in F = (1/K) Σ F_k, [N]."""
        sizes = self._sizes[:, 0]
        return np.bincount(self._members, np.repeat(1 / sizes, sizes), len(self.labels)) / len(sizes)


class RoundBatch:
    """One round's batch [K, b, ...]. Only a chunk of it is ever in memory, so K costs no memory."""

    def __init__(self, sampler: RoundSampler, round_index: int, indices: Tensor) -> None:
        self.round_index = round_index
        self.batch_size = sampler.batch_size
        self.clients = sampler.federation.drawn(round_index)
        self.weights = sampler.federation.weights[self.clients]
        self._sampler = sampler
        self._indices = indices

    def take(self, clients: slice, step: int = 0) -> tuple[Tensor, Tensor]:
        """Inputs [C, b, ...] and labels [C, b] of these clients, for one local step."""
        sampler, indices = self._sampler, self._indices[step, clients]
        inputs, labels = (source.index_select(0, indices.view(-1)) for source in (sampler.inputs, sampler.labels))
        return inputs.to(sampler.dtype).view(*indices.shape, *inputs.shape[1:]), labels.view_as(indices)
