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
from airfl_lightning.data import probes
from airfl_lightning.data.arrays import HELD_OUT_SHARE, MAX_TOKENS, Request, as_names
from airfl_lightning.data.augmentation import Augmentation, in_its_range
from airfl_lightning.data.datasets import Dataset, load_dataset
from airfl_lightning.data.loaders import HeldOutBatches, Rounds, default_held_out_batch_size
from airfl_lightning.data.partitions import Natural, Partition, Shards, is_partitioner, split_with
from airfl_lightning.data.record import DataRecord
from airfl_lightning.data.rounds import RoundSampler
from airfl_lightning.data.sources import check_dataset_name
from airfl_lightning.errors import InputError, ResultWarning

_DEFAULT_NUM_CLIENTS = 10


class FederatedDataModule(pl.LightningDataModule):
    """Loads a data set, standardises it, and deals its training split out to K clients.

    Args:
        dataset: mnist5k, mnist, fashion_mnist or cifar10; a table or an .npz file; a folder of images or of
            LEAF's JSON; or the import path of a function that returns two torch data sets.
        root: Where the named data sets are kept. By default AIRFL_DATA_ROOT, else the user's cache folder.
        num_clients: K. The partition Natural takes it from the data.
        batch_size: b, the samples that a client draws for one gradient.
        partition: Shards (the default), IID, Dirichlet, Natural, or the class path of your own or of a
            partitioner of flwr-datasets.
        seed: By default the one given to Lightning's ``seed_everything``, else 0.
        label_column: The column of labels, or a list of real targets. By default the one named label, else the last.
        client_column: The column that names each row's client, for the partition Natural.
        held_out_share: The share of the samples to hold out, where the data has no split of its own.
        standardize: By channel or by feature; none, which keeps integers as they are; or auto, which is feature
            for a table and channel otherwise.
        weighting: A client's weight p_k in the mean gradient: equal for 1/K, or samples for its share of the
            training samples.
        clients_per_round: m, the clients drawn for each round. By default all.
        augmentation: CropAndFlip, or the class path of your own or of a torchvision transform.
        max_memory_gb: Data that needs more is refused. By default 80% of the machine's or the job's memory.
        ignored_columns: Columns to leave out, such as ids and dates.
        categorical_columns: Columns of categories. Each category becomes a feature of 0 and 1.
        encoding: That of a table, such as cp1251. By default UTF-8, or else a guess among Windows' code pages.
        tokenizer: The Hub name or the folder of a tokenizer of transformers. The inputs are then one or two texts.
        max_tokens: Each sample's texts are cut or padded to this many tokens.
        missing: What to do about a table's gaps: refuse them, drop their rows, or fill in the training split's mean.
        missing_values: Further marks of a gap, such as -999.
        held_out_batch_size: The most samples that are evaluated at once. By default 500, or fewer of long texts.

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
        label_column: str | list[str | int] | None = None,
        client_column: str | None = None,
        held_out_share: float = HELD_OUT_SHARE,
        standardize: str = "auto",
        weighting: str = "equal",
        clients_per_round: int | None = None,
        augmentation: Augmentation | nn.Module | None = None,
        max_memory_gb: float | None = None,
        ignored_columns: str | list[str | int] | None = None,
        categorical_columns: str | list[str | int] | None = None,
        encoding: str | None = None,
        tokenizer: str | None = None,
        max_tokens: int = MAX_TOKENS,
        missing: str = "refuse",
        missing_values: str | float | list[str | float] | None = None,
        held_out_batch_size: int | None = None,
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
        self.ignored_columns, self.categorical_columns = ignored_columns, categorical_columns
        self.encoding, self.tokenizer = encoding, tokenizer
        self.max_tokens = Range(1, 1_000_000).check_whole("data.max_tokens", max_tokens)
        self.missing = check_name("data.missing", missing, ("refuse", "drop", "mean"))
        self.missing_values = missing_values
        if held_out_batch_size is not None:
            held_out_batch_size = Range(1, 100_000).check_whole("data.held_out_batch_size", held_out_batch_size)
        self.held_out_batch_size = held_out_batch_size
        self._has_classes: bool | None = None
        self._starts_from: DataRecord | None = None

    @property
    def client_names(self) -> list[str] | None:
        """The data's own name for each client, by id. None unless the partition keeps the data's clients."""
        return self.data.client_names if isinstance(self.partition, Natural) else None

    def setup(self, stage: str | None = None) -> None:
        module = self.trainer.lightning_module if self.trainer else None
        if (task := getattr(module, "task", None)) is not None:
            trained_on = None if stage == "fit" else getattr(module, "trained_on", None)
            self.load(task.has_classes, trained_on=trained_on, starts_from=getattr(module, "starts_from", None))
        elif self._has_classes is None:
            self.load(has_classes=True)
        if stage is not None and self.trainer and self.trainer.world_size > 1:
            strategy, checksum = self.trainer.strategy, self.data.checksum
            if not strategy.reduce_boolean_decision(strategy.broadcast(checksum) == checksum):
                raise InputError(
                    f"data.dataset = {self.dataset} is refused: the processes have loaded different data. Give every "
                    "machine the same files. In a function, seed any generator that you create, and sort any set"
                )

    def load(
        self,
        has_classes: bool,
        network: nn.Module | None = None,
        trained_on: DataRecord | None = None,
        starts_from: DataRecord | None = None,
    ) -> None:
        """Read the data and deal it out, unless that is done.

        Args:
            has_classes: Whether the task's targets are classes.
            network: If it cannot take arrays in the shape of images, it gets them in their stored shape.
            trained_on: The data of a run that is to be tested. Other data is mapped to its classes and columns.
            starts_from: Otherwise, the data from which the weights have learnt so far, if that is known.
        """
        if trained_on and has_classes != (trained_on.classes is not None):  # the task was replaced
            trained_on = None
        if self._has_classes != has_classes or not self._is_loaded_for(trained_on, starts_from):
            self._has_classes, self._starts_from = None, starts_from
            self._read(has_classes, trained_on, starts_from)
            self._make_sampler()
        if network is not None and probes.needs_stored_shape(network, self.data):
            self.data = self.data.as_stored()
            self._make_sampler()
        self._has_classes = has_classes

    def _is_loaded_for(self, trained_on: DataRecord | None, starts_from: DataRecord | None) -> bool:
        record = self.data.record
        if trained_on:
            return trained_on.is_same(record)
        is_for_these_weights = (
            starts_from is self._starts_from or starts_from.is_same(record) if starts_from else not record.is_inherited
        )
        return is_for_these_weights and not self.data.is_mapped

    def _read(self, has_classes: bool, trained_on: DataRecord | None, starts_from: DataRecord | None) -> None:
        settings = {field.name: getattr(self, field.name) for field in fields(Request) if hasattr(self, field.name)}
        lists = ("label_column", "ignored_columns", "categorical_columns", "missing_values")
        settings |= {key: as_names(settings[key]) for key in lists}
        needs_clients = getattr(self.partition, "uses_clients", False)
        self.data = load_dataset(
            **settings,
            trained_on=trained_on,
            starts_from=starts_from,
            has_classes=has_classes,
            needs_clients=needs_clients,
        )
        if self.data.is_mapped:  # nobody trains on it
            self.shards, self.federation = [np.arange(len(self.data.y_train))], Federation(np.ones(1), 1, self.seed)
        else:
            self.shards = self._deal_out()
            self.federation = self._federate()

    def _make_sampler(self) -> None:
        if self.data.fields and self.augmentation is not None:
            raise InputError("data.augmentation is refused: it acts on one input, not on tokens or on several inputs")
        data, augmentation = self.data, in_its_range(self.augmentation, self.data)
        self.sampler = RoundSampler(
            data.x_train, data.y_train, self.shards, self.federation, self.batch_size, self.seed, augmentation
        )
        if augmentation is not None:
            probes.try_augmentation(self.sampler, type(self.augmentation).__name__)

    def _deal_out(self) -> list[np.ndarray]:
        labels = self.data.y_train.reshape(len(self.data.y_train), -1)[:, 0].numpy().copy()
        clients, draws = self.data.clients, generator(self.seed, Purpose.PARTITION)
        if is_partitioner(self.partition):
            dealt = split_with(self.partition, labels, clients, self.data.record, draws)
            self._take_num_clients(len(dealt))
        else:
            if clients is not None and getattr(self.partition, "uses_clients", False):
                labels = clients.copy()
                self._take_num_clients(int(clients.max()) + 1)
            elif clients is not None and (self.client_column is not None or isinstance(self.partition, Shards)):
                message = f"data.partition = {type(self.partition).__name__} ignores the clients that the data names."
                warnings.warn(f"{message} Natural keeps them.", ResultWarning, stacklevel=1)
            Range(1, len(labels), "every client needs a training sample").check_whole(
                "data.num_clients", self.num_clients
            )
            dealt = self.partition.split(labels, self.num_clients, draws)
        shards = [np.asarray(shard) for shard in dealt]
        if len(shards) != self.num_clients or not all(_is_shard(shard, len(labels)) for shard in shards):
            raise InputError(
                f"data.partition = {type(self.partition).__name__} is refused: it must return "
                f"{self.num_clients} non-empty arrays of indices below {len(labels)}"
            )
        return shards

    def _take_num_clients(self, count: int) -> None:
        """Take the number of clients from the partition, if that decides it."""
        if self.num_clients not in (count, _DEFAULT_NUM_CLIENTS):
            raise InputError(
                f"data.num_clients = {self.num_clients} is refused: data.partition = {type(self.partition).__name__} "
                f"has its own {count} clients. Leave it out. To draw fewer in each round, set data.clients_per_round."
            )
        self.num_clients = count

    def _federate(self) -> Federation:
        drawn = self.num_clients if self.clients_per_round is None else self.clients_per_round
        drawn = Range(1, self.num_clients, "the number of clients").check_whole("data.clients_per_round", drawn)
        sizes = np.array([len(shard) if self.weighting == "samples" else 1 for shard in self.shards])
        return Federation(sizes / sizes.sum(), drawn, self.seed)

    def teardown(self, stage: str | None = None) -> None:
        if self._has_classes is not None:
            self.sampler.release()

    def on_exception(self, exception: BaseException) -> None:
        self.teardown()

    def train_dataloader(self) -> Rounds:
        return Rounds(self.trainer)

    def val_dataloader(self) -> HeldOutBatches:
        rank, world_size = (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
        return HeldOutBatches.for_rank(self.data, self._held_out_size(), rank, world_size, self._device())

    def test_dataloader(self) -> HeldOutBatches:
        return self.val_dataloader()

    def predict_dataloader(self) -> HeldOutBatches:
        """The whole held-out split in its own order, on every rank."""
        return HeldOutBatches.in_order(self.data, self._held_out_size(), self._device())

    def _device(self) -> torch.device:
        return self.trainer.strategy.root_device if self.trainer else torch.device("cpu")

    def _held_out_size(self) -> int:
        return self.held_out_batch_size or default_held_out_batch_size(self.max_tokens if self.tokenizer else 1)


def _is_shard(indices: np.ndarray, num_samples: int) -> bool:
    is_index_list = indices.ndim == 1 and indices.dtype.kind in "iu" and len(indices) > 0
    return bool(is_index_list and indices.min() >= 0 and indices.max() < num_samples)
