"""Ways to deal the training samples out to clients."""

import copy
import heapq
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from airfl_lightning.base.checks import Range
from airfl_lightning.base.user_errors import quote
from airfl_lightning.data.record import DataRecord
from airfl_lightning.errors import InputError


def is_partitioner(candidate: object) -> bool:
    """Whether the object has the interface of the partitioners of ``flwr-datasets``."""
    return hasattr(candidate, "load_partition") and not hasattr(candidate, "split")


def split_with(
    partitioner: Any, labels: np.ndarray, clients: np.ndarray | None, record: DataRecord, generator: np.random.Generator
) -> list[np.ndarray]:
    """Deal the samples out with a copy of a partitioner of ``flwr-datasets``.

    It gets the columns ``label`` and ``client``, both under these names and under their names in the data.

    The rows are shuffled first, as in Flower, whose ``IidPartitioner`` only cuts them into pieces.
    """
    order, schema = generator.permutation(len(labels)), record.schema
    columns = dict.fromkeys(["label", *(schema.targets[:1] if schema else ())], labels[order])
    if clients is not None:
        columns |= dict.fromkeys(["client", (schema and schema.client) or "client"], clients[order])
    try:
        import datasets  # comes with flwr-datasets

        ours = copy.deepcopy(partitioner)
        ours.dataset = datasets.Dataset.from_dict(columns | {"sample_index": order})
        return [np.array(ours.load_partition(client)["sample_index"][:]) for client in range(ours.num_partitions)]
    except Exception as error:  # another library's code, which may raise anything
        name = type(partitioner).__name__
        raise InputError(f"data.partition = {name} fails on the columns {list(columns)}: {quote(error)}") from error


class Partition(ABC):
    """Decides which of the N training samples each of the K clients gets. A subclass needs only ``split``.

    Attributes:
        uses_clients: If true, ``split`` gets the data's own clients as its labels, and their number is K.
    """

    uses_clients: bool = False

    @classmethod
    def __subclasshook__(cls, other: type) -> bool:
        """Count a partitioner of ``flwr-datasets`` as a subclass, so that a configuration may name one."""
        return True if cls is Partition and is_partitioner(other) else NotImplemented

    @abstractmethod
    def split(self, labels: np.ndarray, num_clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        """Return K arrays of indices into ``labels``, one for each client. None of them may be empty.

        Args:
            labels: Class indices, int64 [N]. Where the task has no classes, the first target, [N].
            num_clients: K.
            generator: The only source of randomness, so that the seed decides the result.
        """


class Natural(Partition):
    """Keep the clients that the data itself names, in the sorted order of their names. Their number is K."""

    uses_clients = True

    def split(self, labels: np.ndarray, num_clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


class IID(Partition):
    """Give each client an equal, random share of the samples."""

    def split(self, labels: np.ndarray, num_clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        return np.array_split(generator.permutation(len(labels)), num_clients)


class Shards(Partition):
    """Sort by label or target, cut into equal shards, and give each client a few at random.

    Args:
        shards_per_client: About the number of classes that a client sees.
    """

    def __init__(self, shards_per_client: int = 2) -> None:
        self.shards_per_client = Range(1, 1_000_000).check_whole("data.partition.shards_per_client", shards_per_client)

    def split(self, labels: np.ndarray, num_clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        count = num_clients * self.shards_per_client
        if count > len(labels):
            raise InputError(
                f"data.num_clients = {num_clients} with data.partition.shards_per_client = "
                f"{self.shards_per_client} is refused: {count} shards need more than the {len(labels)} samples"
            )
        shards = np.array_split(np.argsort(labels, kind="stable"), count)
        hands = generator.permutation(count).reshape(num_clients, -1)
        return [np.concatenate([shards[shard] for shard in hand]) for hand in hands]


class Dirichlet(Partition):
    """Split each class among the clients in Dirichlet proportions.

    A client that would be left empty takes one sample from the largest client, so nothing is redrawn.
    Real targets count as ten classes, cut at their deciles.

    Args:
        alpha: The concentration: small values give each client few classes, large ones approach IID.
    """

    def __init__(self, alpha: float = 0.5) -> None:
        self.alpha = Range(1e-6, 1e6).check("data.partition.alpha", alpha)

    def split(self, labels: np.ndarray, num_clients: int, generator: np.random.Generator) -> list[np.ndarray]:
        if labels.dtype.kind == "f":
            labels = np.searchsorted(np.quantile(labels, np.arange(1, 10) / 10), labels)
        owned: list[list[int]] = [[] for _ in range(num_clients)]
        for label in np.unique(labels):
            samples = np.flatnonzero(labels == label)
            proportions = generator.dirichlet(np.full(num_clients, self.alpha))
            for sample, client in zip(samples, generator.choice(num_clients, len(samples), p=proportions), strict=True):
                owned[client].append(int(sample))
        largest_first = [(-len(samples), client) for client, samples in enumerate(owned)]
        heapq.heapify(largest_first)
        for empty in [samples for samples in owned if not samples]:
            negative_size, donor = largest_first[0]
            empty.append(owned[donor].pop(generator.integers(-negative_size)))
            heapq.heapreplace(largest_first, (negative_size + 1, donor))
        return [np.array(samples) for samples in owned]
