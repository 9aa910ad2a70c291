from pathlib import Path

import numpy as np
import pytest
from data_files import save_npz
from scipy import stats

from airfl_lightning import InputError
from airfl_lightning.data import IID, Dirichlet, FederatedDataModule, Natural, Shards


def test_partitions_are_as_skewed_as_they_say():
    labels, generator = np.arange(4000) % 10, np.random.default_rng(0)

    def classes(partition, num_clients):
        return [len(set(labels[shard])) for shard in partition.split(labels, num_clients, generator)]

    assert max(classes(Shards(), 10)) == 2
    assert min(classes(IID(), 10)) == min(classes(Dirichlet(100), 10)) == 10
    assert min(classes(Dirichlet(0.1), 1000)) == 1
    assert np.mean(classes(Dirichlet(0.1), 10)) < 7


def dealt(path, has_classes=True, **settings):
    data = FederatedDataModule(path, **settings)
    data.load(has_classes)
    return data


def test_natural_clients_keep_their_samples_and_give_k():
    path = save_npz(client_train=np.array(["b", "a", "b", "c", "b", "a", "b", "b"]))
    for settings in ({}, {"num_clients": 3}):
        data = dealt(path, partition=Natural(), weighting="samples", **settings)
        assert (data.num_clients, [shard.tolist() for shard in data.shards]) == (3, [[1, 5], [0, 2, 4, 6, 7], [3]])
        assert data.federation.shares.tolist() == [2 / 8, 5 / 8, 1 / 8]
    with pytest.raises(InputError, match=r"data.num_clients = 2 is refused.*own 3 clients"):
        dealt(path, partition=Natural(), num_clients=2)
    with pytest.raises(InputError, match=r"data.clients_per_round = 4 is refused.*from 1 to 3"):
        dealt(path, partition=Natural(), clients_per_round=4)


def test_natural_needs_clients():
    with pytest.raises(InputError, match=r"data.client_column, and an .npz in client_train"):
        dealt(save_npz(), partition=Natural())


def test_a_client_column_that_the_partition_ignores_gets_a_warning():
    Path("t.csv").write_text("x,site,label\n" + "".join(f"{n / 2},s{n % 3},{n % 2}\n" for n in range(30)))
    with pytest.warns(UserWarning, match="Shards ignores the clients"):
        other = dealt("t.csv", client_column="site")
    assert other.data.checksum == dealt("t.csv", client_column="site", partition=Natural()).data.checksum


@pytest.mark.parametrize(("partition", "is_skewed"), [(IID(), False), (Shards(1), True), (Dirichlet(0.05), True)])
def test_real_targets_are_dealt_out_by_their_size(partition, is_skewed):
    targets = np.random.default_rng(0).random(2000)
    path = save_npz(x_train=np.zeros((2000, 5, 6)), y_train=targets)
    data = dealt(path, has_classes=False, partition=partition, num_clients=5)
    between_clients = stats.kruskal(*(targets[shard] for shard in data.shards)).pvalue
    assert between_clients < 1e-20 if is_skewed else between_clients > 1e-3
