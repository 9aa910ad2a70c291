import functools
import gzip
import hashlib
import http.server
import pickle
import shutil
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from airfl_lightning import InputError
from airfl_lightning.data import IID, Dirichlet, FederatedDataModule, Shards
from airfl_lightning.data.datasets import load_dataset
from airfl_lightning.data.idx import FILE_NAMES

FASHION = Path("/usr/share/datasets/fashion-mnist")
pytestmark = pytest.mark.filterwarnings("ignore:.*differs from the published")


def write_idx(folder, gzipped):
    folder.mkdir(parents=True)
    images = np.random.default_rng(0).integers(256, size=(12, 4, 5), dtype=np.uint8)
    for name in FILE_NAMES:
        array = images if "images" in name else (np.arange(12) % 3).astype(np.uint8)
        content = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes() + array.tobytes()
        (folder / (name + ".gz" * gzipped)).write_bytes(gzip.compress(content) if gzipped else content)
    return images


def md5(path):
    return hashlib.md5(path.read_bytes()).hexdigest()


@pytest.fixture
def mirror(monkeypatch):
    """torchvision's MNIST mirror, on loopback. Yields the requested paths."""
    from torchvision.datasets import MNIST

    served, requests = Path("served").absolute(), []
    write_idx(served, gzipped=True)

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            if self.command == "GET":
                requests.append(self.path)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=served)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(MNIST, "mirrors", [f"http://127.0.0.1:{server.server_port}/"])
        monkeypatch.setattr(MNIST, "resources", [(path.name, md5(path)) for path in served.iterdir()])
        yield requests
        server.shutdown()


def test_mnist5k_is_split_by_class_and_standardised():
    data = load_dataset("mnist5k", None)
    assert (data.y_train.bincount().tolist(), data.y_test.bincount().tolist()) == ([400] * 10, [100] * 10)
    assert data.x_train.shape == (4000, 1, 28, 28)
    assert (data.x_train.mean().item(), data.x_train.std().item()) == pytest.approx((0, 1), abs=1e-5)
    assert len({image.numpy().tobytes() for image in torch.cat([data.x_train, data.x_test])}) == 5000


@pytest.mark.parametrize("gzipped", [False, True])
def test_idx_files_are_read_in_place(gzipped, monkeypatch):
    images = write_idx(Path("root/MNIST/raw"), gzipped)
    before = sorted(Path("root").rglob("*"))
    monkeypatch.setenv("AIRFL_DATA_ROOT", "root")
    with pytest.warns(UserWarning, match="differs from the published mnist"):
        data = load_dataset("mnist", None)
    np.testing.assert_allclose(data.x_train[:, 0], (images - images.mean()) / images.std(), atol=1e-6)
    assert sorted(Path("root").rglob("*")) == before


@pytest.mark.parametrize("gzipped", [False, True])
def test_damaged_and_missing_idx_files_are_named(gzipped):
    write_idx(Path("root/MNIST/raw"), gzipped)
    victim = next(Path("root/MNIST/raw").glob("t10k-images*"))
    victim.write_bytes(victim.read_bytes()[:-9])
    with pytest.raises(InputError, match=f"{victim.name} is damaged"):
        load_dataset("mnist", "root")
    victim.unlink()
    with pytest.raises(InputError, match="lacks t10k-images"):
        load_dataset("mnist", "root")


@pytest.mark.slow
@pytest.mark.skipif(not FASHION.is_dir(), reason="needs Debian's dataset-fashion-mnist")
@pytest.mark.filterwarnings("error:.*differs from the published")
def test_debians_fashion_mnist_loads_and_is_not_taken_for_mnist():
    for root in (FASHION, FASHION.parent):
        data = load_dataset("fashion_mnist", str(root))
        assert (data.x_train.shape, data.y_test.bincount().tolist()) == ((60000, 1, 28, 28), [1000] * 10)
    with pytest.raises(InputError, match="belongs to fashion_mnist"):
        load_dataset("mnist", str(FASHION))


def test_concurrent_first_downloads_make_one_copy(mirror):
    with ThreadPoolExecutor(3) as pool:
        loaded = list(pool.map(lambda _: load_dataset("mnist", "root"), range(3)))
    assert len({data.checksum for data in loaded}) == 1
    by_three = len(mirror)
    load_dataset("mnist", "another root")
    assert len(mirror) == 2 * by_three > 0


def test_a_corrupt_download_leaves_nothing_and_says_what_to_do(mirror):
    Path(f"served/{FILE_NAMES[2]}.gz").write_bytes(b"a proxy's error page")
    with pytest.raises(InputError, match=r"download failed.*Put its four IDX files"):
        load_dataset("mnist", "root")
    assert [path for path in Path("root").iterdir() if path.suffix != ".lock"] == []


def test_cifar10_is_read_from_its_folder_or_its_archive(monkeypatch):
    from torchvision.datasets import CIFAR10

    folder = Path("unpacked/cifar-10-batches-py")
    folder.mkdir(parents=True)
    pixels = np.random.default_rng(0).integers(256, size=(4, 3072), dtype=np.uint8)
    content = {"data": pixels, "labels": [0, 1, 2, 9], "label_names": list("abcdefghij")}
    (folder / "batch").write_bytes(pickle.dumps(content))
    for split in ("train_list", "test_list"):
        monkeypatch.setattr(CIFAR10, split, [["batch", md5(folder / "batch")]])
    monkeypatch.setattr(CIFAR10, "meta", {"filename": "batch", "key": "label_names", "md5": md5(folder / "batch")})
    Path("packed").mkdir()
    with tarfile.open("packed/cifar-10-python.tar.gz", "w:gz") as archive:
        archive.add(folder, folder.name)

    images = pixels.reshape(4, 3, 32, 32)
    expected = (images - images.mean((0, 2, 3), keepdims=True)) / images.std((0, 2, 3), keepdims=True)
    for root in ("unpacked", "packed"):
        np.testing.assert_allclose(load_dataset("cifar10", root).x_test, expected, atol=1e-6)
    assert len(list(Path("packed").iterdir())) == 1
    shutil.copytree("unpacked", "damaged")
    Path("damaged", folder.name, "batch").write_bytes(b"")
    with pytest.raises(InputError, match="damaged"):
        load_dataset("cifar10", "damaged")


def save_npz(**changes):
    x, y = np.random.default_rng(0).random((8, 5, 6)), np.arange(8) % 2
    arrays = {"x_train": x, "y_train": y, "x_test": x, "y_test": y} | changes
    np.savez("own.npz", **{key: array for key, array in arrays.items() if array is not None})


@pytest.mark.parametrize(
    ("shape", "image"), [((7,), (1, 1, 7)), ((5, 6), (1, 5, 6)), ((5, 6, 3), (3, 5, 6)), ((3, 5, 6), (3, 5, 6))]
)
def test_npz_layouts(shape, image):
    x = np.random.default_rng(0).random((8, *shape))
    save_npz(x_train=x, x_test=x, y_train=np.arange(8.0)[:, None])
    data = load_dataset("own.npz", None)
    assert (data.x_train.shape[1:], data.num_outputs) == (image, 8)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"y_test": None}, "lacks the keys y_test"),
        ({"x_train": np.array([{}] * 8)}, "x_train holds pickled objects"),
        ({"x_test": np.zeros((8, 5, 5))}, r"x_test has \(8, 5, 5\)"),
        ({"x_test": np.full((8, 5, 6), np.nan)}, "x_test holds NaN"),
        ({"x_test": np.zeros((0, 5, 6))}, "x_test is empty"),
        ({"y_train": np.ones((8, 2)), "y_test": np.ones((8, 2))}, "not one-hot"),
        ({"y_train": np.arange(8) / 2}, "y_train must hold whole numbers"),
        ({"y_train": np.array(list("abababab"))}, "holds text, and the other numbers"),
    ],
)
def test_a_wrong_npz_is_refused(changes, cause):
    save_npz(**changes)
    with pytest.raises(InputError, match=cause):
        load_dataset("own.npz", None)


@given(
    st.sampled_from([IID(), Shards(1), Dirichlet(1e-6), Dirichlet(0.1), Dirichlet(100)]),
    st.integers(1, 60),
    st.integers(0, 99),
)
def test_partitions_deal_out_every_sample_once(partition, num_clients, seed):
    shards = partition.split(np.arange(60) % 4, num_clients, np.random.default_rng(seed))
    assert len(shards) == num_clients
    assert min(map(len, shards)) > 0
    assert sorted(np.concatenate(shards)) == list(range(60))


def test_partitions_are_as_skewed_as_they_say():
    labels, generator = np.arange(4000) % 10, np.random.default_rng(0)

    def classes(partition, num_clients):
        return [len(set(labels[shard])) for shard in partition.split(labels, num_clients, generator)]

    assert max(classes(Shards(), 10)) == 2
    assert min(classes(IID(), 10)) == min(classes(Dirichlet(100), 10)) == 10
    assert min(classes(Dirichlet(0.1), 1000)) == 1
    assert np.mean(classes(Dirichlet(0.1), 10)) < 7


def test_held_out_batches_mix_the_classes():
    data = FederatedDataModule("mnist5k")
    data.setup()
    assert [(len(labels), len(labels.unique())) for _, labels in data.val_dataloader()] == [(500, 10)] * 2


def test_clients_draw_uniformly_from_their_own_shard(tiny_npz):
    data = FederatedDataModule(tiny_npz, num_clients=4, batch_size=50, partition=Dirichlet(3))
    data.setup()
    drawn = torch.cat([data.sampler.draw(round_index)._indices[0] for round_index in range(100)], dim=1)
    for shard, indices in zip(data.shards, drawn, strict=True):
        counts = indices.bincount(minlength=210).numpy()[shard]
        assert counts.sum() == 5000
        assert stats.chisquare(counts).pvalue > 1e-3
