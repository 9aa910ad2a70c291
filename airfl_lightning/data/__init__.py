"""Data sets, their partition among clients, and each round's batches."""

from airfl_lightning.data.augmentation import Augmentation, CropAndFlip
from airfl_lightning.data.datamodule import FederatedDataModule
from airfl_lightning.data.partitions import IID, Dirichlet, Natural, Partition, Shards

__all__ = ["IID", "Augmentation", "CropAndFlip", "Dirichlet", "FederatedDataModule", "Natural", "Partition", "Shards"]
