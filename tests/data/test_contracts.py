"""What every source, partition and augmentation promises: the built-in ones, and the examples in the manual."""

import io
from pathlib import Path

import numpy as np
import pytest
import torch
from data_files import save_npz, write_cifar, write_idx, write_images, write_leaf, write_module
from hypothesis import given
from hypothesis import strategies as st
from support import blocks, fit, summary

from airfl_lightning import InputError, data
from airfl_lightning.base.checks import DATASET_NAMES
from airfl_lightning.data.arrays import Request
from airfl_lightning.data.datasets import load_dataset
from airfl_lightning.data.idx import FOLDERS
from airfl_lightning.data.sources import SOURCES, source_of
from airfl_lightning.data.standardization import Standardization

pytestmark = pytest.mark.filterwarnings("ignore:.*differs from the published")
EXAMPLES = blocks("docs/data.md", "python")
(FUNCTION_EXAMPLE,) = [code for code in EXAMPLES if "def load(" in code]
KINDS = [
    pytest.param(kind, marks=[pytest.mark.slow] * (kind == "mnist5k"))
    for kind in (*DATASET_NAMES, *SOURCES)
    if kind != "builtin"
]


def instances(base):
    """One of each class, from the package and from the manual."""
    names = dict(vars(data))
    for code in EXAMPLES:
        if f"({base.__name__}):" in code:
            exec(code, names)
    found = [kind for kind in names.values() if isinstance(kind, type) and issubclass(kind, base) and kind is not base]
    assert any(kind.__name__ not in data.__all__ for kind in found)
    return [kind() for kind in found]


def write_source(kind, monkeypatch):
    """A value of ``data.dataset``, whose files are in the working folder."""
    if kind in FOLDERS:
        write_idx(Path(FOLDERS[kind][0]), gzipped=True)
    elif kind == "cifar10":
        write_cifar(Path("cifar-10-batches-py"), monkeypatch)
    elif kind == "npz":
        return save_npz()
    elif kind == "table":
        Path("t.csv").write_text("a,b,label\n" + "".join(f"{n / 7},{n * n},{'xyz'[n % 3]}\n" for n in range(20)))
        return "t.csv"
    elif kind == "folder":
        write_images("folder")
    elif kind == "leaf":
        write_leaf("leaf/train/a.json", np.random.default_rng(0).random((12, 3)), np.arange(12) % 2)
    elif kind == "function":
        write_module("waves", FUNCTION_EXAMPLE, monkeypatch)
        return "waves.load"
    return kind


@pytest.mark.parametrize("kind", KINDS)
def test_the_contract_of_a_source(kind, monkeypatch):
    name = write_source(kind, monkeypatch)
    with pytest.raises(InputError, match=r"data\.max_memory_gb is 1e-07"):
        load_dataset(name, ".", max_memory_gb=1e-7)
    loaded = load_dataset(name, ".")
    for inputs, labels in ((loaded.x_train, loaded.y_train), (loaded.x_test, loaded.y_test)):
        assert (inputs.dtype, inputs.shape[1:], inputs.is_contiguous()) == (
            torch.float32,
            loaded.x_train[0].shape,
            True,
        )
        assert (labels.dtype, labels.shape) == (torch.int64, (len(inputs),))
        assert 0 <= labels.min() <= labels.max() < loaded.num_outputs
    assert loaded.class_names is None or len(loaded.class_names) == loaded.num_outputs
    assert (loaded.x_train.mean().item(), loaded.x_train.std(correction=0).item()) == pytest.approx((0, 1), abs=1e-5)

    # Read again, the source's own inputs become those of training, also through a checkpoint.
    request, file = Request(name, "."), io.BytesIO()
    torch.save(loaded.standardization.state(), file)
    standardize = Standardization.from_state(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    again = standardize(torch.tensor(source_of(request).read(request).x_train))
    assert {row.tobytes() for row in loaded.x_train.numpy()} <= {row.tobytes() for row in again.numpy()}


@pytest.mark.parametrize(
    "partition",
    [*instances(data.Partition), data.Shards(1), data.Dirichlet(1e-6), data.Dirichlet(100)],
    ids=lambda partition: type(partition).__name__,
)
@given(num_clients=st.integers(1, 60), seed=st.integers(0, 99), has_classes=st.booleans())
def test_the_contract_of_a_partition(partition, num_clients, seed, has_classes):
    count = 60 * getattr(partition, "shards_per_client", 1)
    labels = np.arange(count) % 4 if has_classes else np.sin(np.arange(count, dtype=np.float32))
    labels = np.arange(count) % num_clients if partition.uses_clients else labels
    shards, again = (partition.split(labels, num_clients, np.random.default_rng(seed)) for _ in range(2))
    assert len(shards) == num_clients
    assert min(map(len, shards)) > 0
    assert sorted(np.concatenate(shards)) == list(range(count))
    assert all(map(np.array_equal, shards, again))


@pytest.mark.parametrize("augmentation", instances(data.Augmentation), ids=lambda each: type(each).__name__)
def test_the_contract_of_an_augmentation(augmentation, tiny_npz):
    plain, augmented = (data.FederatedDataModule(tiny_npz, augmentation=each) for each in (None, augmentation))
    for module in (plain, augmented):
        module.setup()
    stored, state = augmented.data.x_train.clone(), torch.get_rng_state()
    (before, labels), batch = plain.sampler.draw(3).take(slice(None)), augmented.sampler.draw(3)
    inputs, same_labels = batch.take(slice(None))
    assert (inputs.shape, inputs.dtype, torch.equal(inputs, before)) == (before.shape, before.dtype, False)
    assert torch.equal(same_labels, labels)
    assert torch.equal(torch.cat([batch.take(slice(3))[0], batch.take(slice(3, None))[0]]), inputs)
    assert torch.equal(augmented.data.x_train, stored)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.slow
def test_the_manuals_data_function_trains_over_the_air(tiny, monkeypatch):
    assert len(FUNCTION_EXAMPLE.splitlines()) < 30
    flags = [f"--data.dataset={write_source('function', monkeypatch)}", "--data.partition=IID", "--data.batch_size=32"]
    run = fit("run", *tiny, *flags, "--model.network.hidden_sizes=[64]", "--trainer.max_steps=200")
    assert summary(run)["val/accuracy"] > 0.9
