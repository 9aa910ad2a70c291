"""What the DataModule hands to Lightning's loops."""

import itertools
import weakref
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import pytorch_lightning as pl
import torch
from torch import Tensor

from airfl_lightning.base.lookahead import Lookahead
from airfl_lightning.base.randomness import Purpose, generator
from airfl_lightning.data.datasets import Dataset
from airfl_lightning.data.rounds import RoundBatch, RoundSampler

_HELD_OUT_BATCH_SIZE = 500


class Rounds:
    """An endless stream that starts after the last finished round, whenever Lightning asks. There are no epochs."""

    def __init__(self, sampler: RoundSampler, trainer: pl.Trainer | None) -> None:
        self._sampler = sampler
        self._trainer = weakref.proxy(trainer) if trainer else None  # the Trainer holds this stream

    def __iter__(self) -> Iterator[RoundBatch]:
        sampler, trainer = self._sampler, self._trainer
        steps = getattr(trainer.lightning_module, "local_steps", 1) if trainer else 1
        samples_per_round = steps * sampler.federation.clients_per_round * sampler.batch_size
        draw = Lookahead(partial(sampler.draw, steps=steps), samples_per_round)
        return map(draw, itertools.count(trainer.global_step + 1 if trainer else 1))


class HeldOut(NamedTuple):
    """A batch of the held-out split: inputs [N, ...], already standardised, and targets [N] or [N, T]."""

    inputs: Tensor
    targets: Tensor


class HeldOutBatches:
    """Batches of the held-out split, of even size."""

    def __init__(self, data: Dataset, batches: list[Tensor]) -> None:
        self._data = data
        self._batches = batches

    @classmethod
    def in_order(cls, data: Dataset) -> "HeldOutBatches":
        return cls(data, _even_batches(torch.arange(len(data.y_test))))

    @classmethod
    def for_rank(cls, data: Dataset, rank: int, world_size: int) -> "HeldOutBatches":
        """The same batches for any number of ranks, dealt out in turn. Spare turns are empty, never padded.

        They are shuffled once, because a network with batch statistics would be misjudged on a split that is
        sorted by class.
        """
        order = torch.from_numpy(generator(0, Purpose.EVALUATION).permutation(len(data.y_test)))
        batches = _even_batches(order)
        return cls(data, (batches + [order[:0]] * (-len(batches) % world_size))[rank::world_size])

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[HeldOut]:
        for indices in self._batches:
            yield HeldOut(self._data.x_test.index_select(0, indices), self._data.y_test[indices])


def _even_batches(order: Tensor) -> list[Tensor]:
    return list(order.tensor_split(-(-len(order) // _HELD_OUT_BATCH_SIZE)))
