"""The DataModule."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from airfl_lightning.base.checks import NUM_CLIENTS, Range
from airfl_lightning.base.federation import Federation
from airfl_lightning.base.lookahead import Lookahead
from airfl_lightning.base.randomness import Purpose, generator, resolve_seed
from airfl_lightning.data.datasets import Dataset, load_dataset
from airfl_lightning.data.partitions import Partition, Shards
from airfl_lightning.data.rounds import RoundBatch, RoundSampler
from airfl_lightning.data.sources import check_dataset_name
from airfl_lightning.errors import InputError

_HELD_OUT_BATCH_SIZE = 500


class FederatedDataModule(pl.LightningDataModule):
    """A data set, dealt out to clients.

    Args:
        dataset: mnist5k, mnist, fashion_mnist, cifar10, or the path of an .npz with x_train, y_train,
            x_test and y_test.
        root: Where data sets are kept. By default AIRFL_DATA_ROOT, else the user's cache folder.
        num_clients: K.
        batch_size: b, the samples that a client draws for one gradient.
        partition: Shards (the default), IID, Dirichlet, or the class path of your own.
        seed: By default the one given to Lightning's ``seed_everything``, else 0.

    Attributes:
        shards: Each client's indices into the training split, after ``setup``.
    """

    data: Dataset
    shards: list[np.ndarray]
    federation: Federation
    sampler: RoundSampler

    def __init__(
        self,
        dataset: str = "mnist5k",
        root: str | None = None,
        num_clients: int = 10,
        batch_size: int = 32,
        partition: Partition | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.dataset = check_dataset_name(str(dataset))
        self.root = root
        self.num_clients = NUM_CLIENTS.check_whole("data.num_clients", num_clients)
        self.batch_size = Range(1, 100_000).check_whole("data.batch_size", batch_size)
        self.partition = partition or Shards()
        self.seed = resolve_seed(seed)

    def setup(self, stage: str | None = None) -> None:
        task = getattr(self.trainer.lightning_module, "task", None) if self.trainer else None
        self.load(has_classes=task is None or task.has_classes)

    def load(self, has_classes: bool) -> None:
        """Read the data and deal it out, unless that is done. The task says whether its targets are classes."""
        if hasattr(self, "sampler"):
            return
        self.data = load_dataset(self.dataset, self.root)
        labels = self.data.y_train.numpy().copy()
        Range(1, len(labels), "every client needs a training sample").check_whole("data.num_clients", self.num_clients)
        shards = self.partition.split(labels, self.num_clients, generator(self.seed, Purpose.PARTITION))
        self.shards = [np.asarray(shard) for shard in shards]
        if len(self.shards) != self.num_clients or not all(_is_shard(s, len(labels)) for s in self.shards):
            raise InputError(
                f"data.partition = {type(self.partition).__name__} is refused: it must return "
                f"{self.num_clients} non-empty arrays of indices below {len(labels)}"
            )
        self.federation = Federation.equal(self.num_clients)
        self.sampler = RoundSampler(
            self.data.x_train, self.data.y_train, self.shards, self.federation, self.batch_size, self.seed
        )

    def train_dataloader(self) -> "_Rounds":
        return _Rounds(self)

    def val_dataloader(self) -> "_HeldOutBatches":
        rank, world_size = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        return _HeldOutBatches(self.data, rank, world_size)

    def test_dataloader(self) -> "_HeldOutBatches":
        return self.val_dataloader()


def _is_shard(indices: np.ndarray, num_samples: int) -> bool:
    is_index_list = indices.ndim == 1 and indices.dtype.kind in "iu" and len(indices) > 0
    return bool(is_index_list and indices.min() >= 0 and indices.max() < num_samples)


class _Rounds:
    """An endless stream that starts after the last finished round, whenever Lightning asks. There are no epochs."""

    def __init__(self, data: FederatedDataModule) -> None:
        self._data = data

    def __iter__(self) -> Iterator[RoundBatch]:
        data, trainer = self._data, self._data.trainer
        steps = getattr(trainer.lightning_module, "local_steps", 1) if trainer else 1
        draw = Lookahead(partial(data.sampler.draw, steps=steps), steps * data.num_clients * data.batch_size)
        return map(draw, itertools.count(trainer.global_step + 1 if trainer else 1))


class _HeldOutBatches:
    """The same batches for any number of ranks, dealt out in turn. Spare turns are empty, never padded.

    They are of even size and shuffled once, because a network with batch statistics would be misjudged
    on a split that is sorted by class.
    """

    def __init__(self, data: Dataset, rank: int, world_size: int) -> None:
        self._data = data
        order = torch.from_numpy(generator(0, Purpose.EVALUATION).permutation(len(data.y_test)))
        batches = list(order.tensor_split(-(-len(order) // _HELD_OUT_BATCH_SIZE)))
        self._batches = (batches + [order[:0]] * (-len(batches) % world_size))[rank::world_size]

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        for indices in self._batches:
            yield self._data.x_test.index_select(0, indices), self._data.y_test[indices]
