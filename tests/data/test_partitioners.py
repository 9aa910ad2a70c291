"""The interface of flwr-datasets, played by small stand-ins: it and Hugging Face's datasets are no dependencies."""

import sys

import numpy as np
import pytest
from data_files import save_npz, write_module
from support import fit, summary

from airfl_lightning import InputError
from airfl_lightning.data import FederatedDataModule, Natural

DATASETS = """
from types import SimpleNamespace

class Dataset:
    features = {"label": SimpleNamespace(names=["no", "yes"])}
    def __init__(self, columns): self.columns = columns
    def __len__(self): return len(self.columns["label"])
    def __getitem__(self, key):
        return self.columns[key] if isinstance(key, str) else {name: each[key] for name, each in self.columns.items()}
    from_dict = classmethod(lambda cls, columns: cls(columns))
"""
FLOWER = """
import datasets, numpy

class ByValue:
    dataset, num_partitions = None, 2
    def __init__(self, partition_by: str): self.partition_by = partition_by
    def load_partition(self, index):
        rows = self.dataset[self.partition_by] == index
        return datasets.Dataset({name: each[rows] for name, each in self.dataset.columns.items()})

def load():
    partitioner = ByValue("label")
    partitioner.dataset = datasets.Dataset({"x": numpy.arange(8.0), "label": numpy.arange(8) % 2})
    return partitioner, partitioner.dataset
"""


@pytest.fixture
def flower(monkeypatch):
    for name, code in (("datasets", DATASETS), ("flower", FLOWER)):
        monkeypatch.setitem(sys.modules, name, None)  # so that the stand-in is gone afterwards
        write_module(name, code, monkeypatch)
    return __import__("flower")


def test_a_copy_of_a_partitioner_deals_out_the_samples(flower):
    data = FederatedDataModule(save_npz(), partition=flower.ByValue("label"))
    data.setup()
    assert [sorted(shard) for shard in data.shards] == [[0, 2, 4, 6], [1, 3, 5, 7]]
    assert (data.num_clients, data.partition.dataset) == (2, None)
    with pytest.raises(InputError, match=r"ByValue fails on the columns \['label'\]: KeyError: 'writer'"):
        FederatedDataModule(save_npz(), partition=flower.ByValue("writer")).setup()


def test_a_function_may_return_a_partitioner_whose_parts_are_the_clients(flower):
    data = FederatedDataModule("flower.load", partition=Natural(), standardize="none")
    data.setup()
    assert np.array([data.data.x_train[shard, 0] for shard in data.shards]).tolist() == [[0, 2, 4, 6], [1, 3, 5, 7]]
    assert data.data.record.classes == ["no", "yes"]


@pytest.mark.slow
def test_a_flag_may_name_a_partitioner(flower, tiny):
    flags = ["--data.partition=flower.ByValue", "--data.partition.partition_by=label", "--data.num_clients=2"]
    assert summary(fit("run", *tiny, *flags, "--trainer.max_steps=2"))["num_clients"] == 2
