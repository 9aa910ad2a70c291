"""What the DataModule hands to Lightning's loops."""

import itertools
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import pytorch_lightning as pl
import torch
from torch import Tensor

from airfl_lightning.base.randomness import Purpose, generator
from airfl_lightning.base.tensors import statistics_dtype
from airfl_lightning.data.datasets import Dataset

_HELD_OUT_BATCH_SIZE = 500
_TOKENS_OF_A_SHORT_TEXT = 128


def default_held_out_batch_size(tokens: int = 1) -> int:
    """500, or fewer of long texts, since attention's memory grows with the square of their length.

    >>> default_held_out_batch_size(128), default_held_out_batch_size(512)
    (500, 31)
    """
    return max(1, int(_HELD_OUT_BATCH_SIZE * min(1, _TOKENS_OF_A_SHORT_TEXT / tokens) ** 2))


class Round:
    """The batch that Lightning sees, which holds only the round's number.

    It holds no samples, because the round itself decides which clients take part.
    """

    def __init__(self, round_index: int) -> None:
        self.round_index = round_index


class Rounds:
    """An endless stream that starts after the last finished round, whenever Lightning asks. There are no epochs."""

    def __init__(self, trainer: pl.Trainer | None) -> None:
        self._trainer = weakref.proxy(trainer) if trainer else None  # the Trainer holds this stream

    def __iter__(self) -> Iterator[Round]:
        return map(Round, itertools.count(self._trainer.global_step + 1 if self._trainer else 1))


class HeldOut(NamedTuple):
    """A batch of the held-out split: inputs [N, ...], already standardised, and targets [N] or [N, T]."""

    inputs: Tensor
    targets: Tensor


class HeldOutBatches:
    """Batches of the held-out split, of even size and with at most ``size`` samples.

    Lightning moves them to ``device`` as they are, so float64 targets become float32 here if it has no float64.
    """

    def __init__(self, data: Dataset, batches: list[Tensor], device: torch.device) -> None:
        self._inputs, self._targets = data.x_test, data.y_test
        if self._targets.dtype == torch.float64:
            self._targets = self._targets.to(statistics_dtype(device))
        self._batches = batches

    @classmethod
    def in_order(cls, data: Dataset, size: int, device: torch.device) -> "HeldOutBatches":
        return cls(data, _even_batches(torch.arange(len(data.y_test)), size), device)

    @classmethod
    def for_rank(cls, data: Dataset, size: int, rank: int, world_size: int, device: torch.device) -> "HeldOutBatches":
        """The same batches for any number of ranks, dealt out in turn. Spare turns are empty, never padded.

        They are shuffled once, because a network with batch statistics would be misjudged on a split that is
        sorted by class.
        """
        order = held_out_order(data)
        batches = _even_batches(order, size)
        return cls(data, (batches + [order[:0]] * (-len(batches) % world_size))[rank::world_size], device)

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[HeldOut]:
        for indices in self._batches:
            yield HeldOut(self._inputs.index_select(0, indices), self._targets[indices])


def held_out_order(data: Dataset) -> Tensor:
    """The held-out samples' indices, in the order in which a validation sees them."""
    return torch.from_numpy(generator(0, Purpose.EVALUATION).permutation(len(data.y_test)))


def _even_batches(order: Tensor, size: int) -> list[Tensor]:
    return list(order.tensor_split(-(-len(order) // size)))
