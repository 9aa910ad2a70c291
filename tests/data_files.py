"""Small data sets in each format."""

import gzip
import hashlib
import importlib
import json
import pickle
import sys
from pathlib import Path

import numpy as np
from PIL import Image

from airfl_lightning.data.idx import FILE_NAMES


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


def write_cifar(folder, monkeypatch):
    from torchvision.datasets import CIFAR10

    folder.mkdir(parents=True)
    pixels = np.random.default_rng(0).integers(256, size=(4, 3072), dtype=np.uint8)
    content = {"data": pixels, "labels": [0, 1, 2, 9], "label_names": list("abcdefghij")}
    (folder / "batch").write_bytes(pickle.dumps(content))
    for split in ("train_list", "test_list"):
        monkeypatch.setattr(CIFAR10, split, [["batch", md5(folder / "batch")]])
    monkeypatch.setattr(CIFAR10, "meta", {"filename": "batch", "key": "label_names", "md5": md5(folder / "batch")})
    return pixels


def save_npz(**changes):
    x, y = np.random.default_rng(0).random((8, 5, 6)), np.arange(8) % 2
    arrays = {"x_train": x, "y_train": y, "x_test": x, "y_test": y} | changes
    np.savez("own.npz", **{key: array for key, array in arrays.items() if array is not None})
    return "own.npz"


def write_image(path, pixels):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path)


def write_images(root, shape=(5, 6, 3), splits=("train", "test")):
    """The same three cats and three dogs in each split."""
    pixels = np.random.default_rng(0).integers(256, size=(6, *shape), dtype=np.uint8)
    for split in splits:
        for index, image in enumerate(pixels):
            write_image(Path(root, split, "cat" if index < 3 else "dog", f"{index}.png"), image)
    return pixels


def write_leaf(path, x, y, users=("ann", "bo", "cy"), **changes):
    """Each user gets an equal run of the samples."""
    parts = zip(users, np.split(x, len(users)), np.split(y, len(users)), strict=True)
    data = {user: {"x": inputs.tolist(), "y": labels.tolist()} for user, inputs, labels in parts}
    content = {"users": list(users), "num_samples": [len(y) // len(users)] * len(users), "user_data": data}
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(json.dumps(content | changes))
    return path


def write_module(name, code, monkeypatch):
    Path(f"{name}.py").write_text(code)
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    sys.modules.pop(name, None)
    importlib.invalidate_caches()
