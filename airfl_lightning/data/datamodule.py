"""The DataModule."""

import warnings
from dataclasses import fields

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn

from airfl_lightning.base.checks import NUM_CLIENTS, Range, check_name
from airfl_lightning.base.federation import Federation
from airfl_lightning.base.randomness import Purpose, generator, resolve_seed
from airfl_lightning.base.user_errors import quote
from airfl_lightning.data.arrays import HELD_OUT_SHARE, Request
from airfl_lightning.data.augmentation import Augmentation
from airfl_lightning.data.datasets import Dataset, load_dataset
from airfl_lightning.data.loaders import HeldOutBatches, Rounds
from airfl_lightning.data.partitions import Partition, Shards
from airfl_lightning.data.rounds import RoundSampler
from airfl_lightning.data.sources import check_dataset_name
from airfl_lightning.errors import InputError

_DEFAULT_NUM_CLIENTS = 10
_TRIAL_BATCHES = 8


class FederatedDataModule(pl.LightningDataModule):
    """A data set, dealt out to clients.

    Args:
        dataset: mnist5k, mnist, fashion_mnist or cifar10; a .csv, .tsv or .npz file; a folder of images; or the
            import path of a function that returns two torch data sets.
        root: Where the named data sets are kept. By default AIRFL_DATA_ROOT, else the user's cache folder.
        num_clients: K. The partition Natural takes it from the data.
        batch_size: b, the samples that a client draws for one gradient.
        partition: Shards (the default), IID, Dirichlet, Natural, or the class path of your own.
        seed: By default the one given to Lightning's ``seed_everything``, else 0.
        label_column: A table's column of labels or targets. By default the one named label, else the last.
        client_column: A table's column that names each row's client, for the partition Natural.
        held_out_share: The share of the samples to hold out, where the data has no split of its own.
        standardize: By channel or by feature; none, which keeps integers as they are; or auto, which is feature
            for a table and channel otherwise.
        weighting: A client's weight p_k: equal, or its share of the training samples (samples).
        clients_per_round: m, the clients drawn for each round. By default all.
        augmentation: CropAndFlip, or the class path of your own or of a torchvision transform.
        max_memory_gb: Data that needs more is refused. By default 80% of the machine's or the job's memory.

    Attributes:
        data: The tensors of both splits, after ``setup``.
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
        num_clients: int = _DEFAULT_NUM_CLIENTS,
        batch_size: int = 32,
        partition: Partition | None = None,
        seed: int | None = None,
        label_column: str | None = None,
        client_column: str | None = None,
        held_out_share: float = HELD_OUT_SHARE,
        standardize: str = "auto",
        weighting: str = "equal",
        clients_per_round: int | None = None,
        augmentation: Augmentation | nn.Module | None = None,
        max_memory_gb: float | None = None,
    ) -> None:
        super().__init__()
        self.dataset = check_dataset_name(str(dataset))
        self.root = root
        self.num_clients = NUM_CLIENTS.check_whole("data.num_clients", num_clients)
        self.batch_size = Range(1, 100_000).check_whole("data.batch_size", batch_size)
        self.partition = partition or Shards()
        self.seed = resolve_seed(seed)
        self.label_column, self.client_column = label_column, client_column
        self.held_out_share = Range(1e-6, 0.99).check("data.held_out_share", held_out_share)
        self.standardize = check_name("data.standardize", standardize, ("auto", "channel", "feature", "none"))
        self.weighting = check_name("data.weighting", weighting, ("equal", "samples"))
        self.clients_per_round = clients_per_round
        self.augmentation = augmentation
        if max_memory_gb is not None:
            max_memory_gb = Range(1e-9, 1e9).check("data.max_memory_gb", max_memory_gb)
        self.max_memory_gb = max_memory_gb
        self._has_classes: bool | None = None

    def setup(self, stage: str | None = None) -> None:
        task = getattr(self.trainer.lightning_module, "task", None) if self.trainer else None
        if task is not None or self._has_classes is None:
            self.load(has_classes=task is None or task.has_classes)
        if stage is not None and self.trainer and self.trainer.world_size > 1:
            strategy, checksum = self.trainer.strategy, self.data.checksum
            if not strategy.reduce_boolean_decision(strategy.broadcast(checksum) == checksum):
                raise InputError(
                    f"data.dataset = {self.dataset} is refused: the processes have loaded different data. Give every "
                    "machine the same files. In a function, seed any generator that you create, and sort any set"
                )

    def load(self, has_classes: bool) -> None:
        """Read the data and deal it out, unless that is done. The task says whether its targets are classes."""
        if self._has_classes == has_classes:
            return
        settings = {field.name: getattr(self, field.name) for field in fields(Request) if hasattr(self, field.name)}
        needs_clients = getattr(self.partition, "uses_clients", False)
        self.data = load_dataset(**settings, has_classes=has_classes, needs_clients=needs_clients)
        self.shards = self._deal_out()
        self.federation = self._federate()
        inputs, labels = self.data.x_train, self.data.y_train
        self.sampler = RoundSampler(
            inputs, labels, self.shards, self.federation, self.batch_size, self.seed, self.augmentation
        )
        if self.augmentation is not None:
            self._try_augmentation()
        self._has_classes = has_classes

    def _deal_out(self) -> list[np.ndarray]:
        labels = self._partition_labels()
        Range(1, len(labels), "every client needs a training sample").check_whole("data.num_clients", self.num_clients)
        dealt = self.partition.split(labels, self.num_clients, generator(self.seed, Purpose.PARTITION))
        shards = [np.asarray(shard) for shard in dealt]
        if len(shards) != self.num_clients or not all(_is_shard(shard, len(labels)) for shard in shards):
            raise InputError(
                f"data.partition = {type(self.partition).__name__} is refused: it must return "
                f"{self.num_clients} non-empty arrays of indices below {len(labels)}"
            )
        return shards

    def _partition_labels(self) -> np.ndarray:
        """The labels or the first target; or else the data's own clients, whose number then becomes K."""
        name, clients = type(self.partition).__name__, self.data.clients
        if clients is None or not getattr(self.partition, "uses_clients", False):
            if self.client_column is not None:
                message = f"data.partition = {name} ignores the clients in data.client_column. Natural keeps them."
                warnings.warn(message, stacklevel=1)
            return self.data.y_train.reshape(len(self.data.y_train), -1)[:, 0].numpy().copy()
        count = int(clients.max()) + 1
        if self.num_clients not in (count, _DEFAULT_NUM_CLIENTS):
            raise InputError(
                f"data.num_clients = {self.num_clients} is refused: data.partition = {name} takes the data's own "
                f"{count} clients. Leave it out. To draw fewer in each round, set data.clients_per_round."
            )
        self.num_clients = count
        return clients.copy()

    def _federate(self) -> Federation:
        drawn = self.num_clients if self.clients_per_round is None else self.clients_per_round
        drawn = Range(1, self.num_clients, "the number of clients").check_whole("data.clients_per_round", drawn)
        sizes = np.array([len(shard) if self.weighting == "samples" else 1 for shard in self.shards])
        return Federation(sizes / sizes.sum(), drawn, self.seed)

    def _try_augmentation(self) -> None:
        name = type(self.augmentation).__name__
        try:
            batches = [self.sampler.draw(index) for index in range(_TRIAL_BATCHES)]
            pairs = [(batch.take(slice(1))[0], batch.take(slice(1))[0]) for batch in batches]
        except InputError:
            raise
        except Exception as error:  # the user's code, which may raise anything
            raise InputError(f"data.augmentation = {name} fails on the training data: {quote(error)}") from error
        if not all(torch.allclose(one, other, equal_nan=True) for one, other in pairs):
            raise InputError(
                f"data.augmentation = {name} is refused: it gave two results for one seed, so a run could not be "
                "repeated or resumed. Draw with torch's global generator, as in torch.rand, and keep no state"
            )

    def teardown(self, stage: str | None = None) -> None:
        if self._has_classes is not None:
            self.sampler.release()

    def on_exception(self, exception: BaseException) -> None:
        self.teardown()

    def train_dataloader(self) -> Rounds:
        return Rounds(self.trainer)

    def val_dataloader(self) -> HeldOutBatches:
        rank, world_size = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        return HeldOutBatches.for_rank(self.data, rank, world_size)

    def test_dataloader(self) -> HeldOutBatches:
        return self.val_dataloader()

    def predict_dataloader(self) -> HeldOutBatches:
        """The whole held-out split in its own order, on every rank."""
        return HeldOutBatches.in_order(self.data)


def _is_shard(indices: np.ndarray, num_samples: int) -> bool:
    is_index_list = indices.ndim == 1 and indices.dtype.kind in "iu" and len(indices) > 0
    return bool(is_index_list and indices.min() >= 0 and indices.max() < num_samples)
