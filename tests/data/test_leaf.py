from pathlib import Path

import numpy as np
import pytest
from data_files import write_leaf
from support import assert_same_run, fit, summary

from airfl_lightning import InputError
from airfl_lightning.data.datasets import load_dataset

X, Y = np.random.default_rng(0).normal(size=(12, 4)), np.arange(12) % 2


@pytest.mark.slow
def test_leaf_trains_as_its_arrays_with_a_client_for_each_user(tiny):
    write_leaf("leaf/train/0.json", X[:6], Y[:6].astype(float), ["cy", "ann"])
    write_leaf("leaf/train/1.json", X[6:], Y[6:].astype(float), ["bo", "cy"])
    write_leaf("leaf/test/0.json", -X, Y)
    np.savez("twin.npz", x_train=X, y_train=Y, x_test=-X, y_test=Y, client_train=np.repeat([2, 0, 1, 2], 3))
    flags = [*tiny, "--data.partition=Natural", "--data.num_clients=3", "--trainer.max_steps=3"]
    assert_same_run(fit("run", *flags, "--data.dataset=leaf"), fit("twin", *flags, "--data.dataset=twin.npz"))
    assert summary("run")["num_clients"] == 3


def test_femnists_rows_are_images_and_a_lone_file_is_split():
    data = load_dataset(write_leaf("all.json", np.tile(np.arange(784), (12, 1)), Y), None, standardize="none")
    assert (data.x_train.shape, data.x_test[0, 0, 1, 2]) == ((10, 1, 28, 28), 30)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[:-9], "not in LEAF's format"),
        (lambda text: "[]", "not in LEAF's format"),
        (lambda text: text.replace("user_data", "data"), "lacks 'user_data'"),
        (lambda text: text.replace(', "cy"]', "]"), "users must list each user"),
        (lambda text: text.replace("[4, 4, 4]", "[4, 4, 5]"), "num_samples"),
        (lambda text: text.replace('"bo": {', '"ann": {'), "the same key twice"),
        (lambda text: text.replace(str(X[0, 0]), "null"), "the user ann has null"),
        (lambda text: text.replace(str(X[0, 0]), "NaN"), "holds NaN"),
        (lambda text: text.replace(f"{X[0, 0]}, ", ""), "not in LEAF's format"),
        (lambda text: text.replace('"y": [0', '"y": ["0"'), "mixes text and numbers"),
    ],
)
def test_a_wrong_file_is_refused(damage, message):
    path = Path(write_leaf("leaf/train/0.json", X, Y))
    path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=message):
        load_dataset("leaf", None)
