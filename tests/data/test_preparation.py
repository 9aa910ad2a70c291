"""What happens to the arrays of any source: the split, the standardisation and the memory limit."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch
from data_files import save_npz, write_images, write_module
from support import fit, summary

from airfl_lightning import InputError
from airfl_lightning.data import FederatedDataModule, Natural
from airfl_lightning.data.datasets import load_dataset
from airfl_lightning.data.memory import default_limit_gb


def unsplit(labels, **more):
    return save_npz(x_train=np.arange(len(labels)), y_train=labels, x_test=None, y_test=None, **more)


def test_the_split_takes_its_share_of_each_class_and_loses_no_sample():
    labels = np.repeat([0, 1, 2, 3], [60, 28, 12, 1])
    data = load_dataset(unsplit(labels), None, held_out_share=0.25, standardize="none")
    assert data.y_test.bincount().tolist() == [15, 7, 3]
    assert sorted(torch.cat([data.x_train, data.x_test]).flatten().tolist()) == list(range(101))
    assert data.y_test.tolist() == labels[data.x_test.flatten()].tolist()


def test_every_seed_has_the_same_split_and_every_client_stays():
    path, held_out = unsplit(np.arange(60) % 2, client_train=np.minimum(np.arange(60), 29)), []
    for seed in (1, 2):
        os.utime(path, (seed, seed))  # so that it is read again
        data = FederatedDataModule(path, partition=Natural(), seed=seed, standardize="none")
        data.setup()
        held_out.append(data.data.x_test.flatten().tolist())
        assert (data.num_clients, len(held_out[-1])) == (30, 12)
    assert held_out[0] == held_out[1]


def test_a_share_that_cannot_be_met_or_has_no_effect_is_not_passed_over():
    with pytest.raises(InputError, match="asks for 3 of its 4 samples"):
        load_dataset(unsplit(np.arange(4) % 2), None, held_out_share=0.75)
    with pytest.warns(UserWarning, match="has a split of its own"):
        load_dataset(save_npz(), None, held_out_share=0.5)


@pytest.mark.parametrize(("mode", "axes"), [("auto", (0, 1, 2)), ("channel", (0, 1, 2)), ("feature", 0)])
def test_both_splits_take_the_statistics_of_training(mode, axes):
    train, test = np.random.default_rng(0).normal([0, 5, -9], [1, 2, 30], (2, 8, 5, 6, 3))
    data = load_dataset(save_npz(x_train=train, x_test=test), None, standardize=mode)
    np.testing.assert_allclose(data.x_test.permute(0, 2, 3, 1), (test - train.mean(axes)) / train.std(axes), atol=1e-6)
    assert not data.rescaled_integers


def test_a_constant_feature_is_not_magnified():
    path = save_npz(x_train=np.full((3, 1), 0.1), y_train=np.arange(3), x_test=np.full((8, 1), 0.6))
    np.testing.assert_allclose(load_dataset(path, None, standardize="feature").x_test, 0.5)


def test_none_keeps_ids_as_integers_and_pixels_as_real_numbers():
    ids = np.arange(8, dtype=np.int32)[:, None] + 2**24
    path = save_npz(x_train=ids, x_test=ids)
    kept = load_dataset(path, None, standardize="none")
    assert (kept.x_train.dtype, kept.x_train.flatten().tolist()) == (torch.int64, ids.ravel().tolist())
    assert (kept.rescaled_integers, load_dataset(path, None).rescaled_integers) == (False, True)
    with pytest.raises(InputError, match="fractions"):
        kept.standardization(ids + 0.5)
    with pytest.raises(InputError, match=r"the training data had \[N, 1\]"):
        kept.standardization(np.zeros((4, 2)))
    pixels = write_images("images", (5, 6))
    images = load_dataset("images", None, standardize="none").x_train
    assert (images.dtype, images[:, 0].tolist()) == (torch.float32, pixels.tolist())


@pytest.mark.slow
def test_an_embedding_learns_the_parity_of_token_ids(tiny, monkeypatch):
    code = """
from torch import nn

class Tokens(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Embedding(20, 16), nn.Flatten(), nn.Linear(16, 2))
"""
    write_module("tokens", code, monkeypatch)
    ids = np.arange(400)[:, None] % 20
    path = save_npz(x_train=ids, y_train=ids % 2, x_test=ids, y_test=ids % 2)
    flags = [f"--data.dataset={path}", "--data.standardize=none", "--data.partition=IID", "--model.scheme=Ideal"]
    run = fit(
        "run", *tiny, *flags, "--model.network=tokens.Tokens", "--model.learning_rate=1", "--trainer.max_steps=99"
    )
    assert summary(run)["val/accuracy"] == 1


def test_the_default_memory_limit_follows_the_job_and_the_container(monkeypatch):
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    machine_gb = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    assert default_limit_gb(Path()) == pytest.approx(0.8 * machine_gb)
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert default_limit_gb(Path()) == pytest.approx(0.8 * 0.1048576)
    files = {"proc/self/cgroup": "0::/job/step", "sys/fs/cgroup/job/step/memory.max": "max"}
    for name, text in (files | {"sys/fs/cgroup/job/memory.max": "50000000"}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    assert default_limit_gb(Path()) == pytest.approx(0.04)
