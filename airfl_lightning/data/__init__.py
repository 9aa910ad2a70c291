"""Data sets, their partition among clients, and each round's batches."""

from airfl_lightning.data.datamodule import FederatedDataModule
from airfl_lightning.data.partitions import IID, Dirichlet, Partition, Shards

__all__ = ["IID", "Dirichlet", "FederatedDataModule", "Partition", "Shards"]
