import functools
import http.server
import shutil
import tarfile
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from data_files import md5, write_cifar, write_idx

from airfl_lightning import InputError
from airfl_lightning.data.datasets import load_dataset
from airfl_lightning.data.idx import FILE_NAMES

FASHION = Path("/usr/share/datasets/fashion-mnist")
pytestmark = pytest.mark.filterwarnings("ignore:.*differs from the published")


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


@pytest.mark.slow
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
    folder = Path("unpacked/cifar-10-batches-py")
    pixels = write_cifar(folder, monkeypatch)
    # As before Python 3.11.4, where it takes no filter.
    monkeypatch.setattr(tarfile.TarFile, "extractall", lambda self, path=".", members=None: None)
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
