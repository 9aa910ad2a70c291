"""MNIST and Fashion-MNIST, read in place from their IDX files. torchvision would unpack them first."""

import gzip
import hashlib
import math
import warnings
import zlib
from pathlib import Path

import numpy as np

from airfl_lightning.data.arrays import Arrays
from airfl_lightning.errors import InputError, ResultWarning, first_line

FILE_NAMES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)
# torchvision's layout, then Debian's, then the root itself.
FOLDERS = {"mnist": ("MNIST/raw", "mnist", "."), "fashion_mnist": ("FashionMNIST/raw", "fashion-mnist", ".")}
# Of the unpacked files. Both data sets use the same file names, so only the content tells them apart.
_MD5 = {
    "mnist": (
        "6bbc9ace898e44ae57da46a324031adb",
        "a25bea736e30d166cdddb491f175f624",
        "2646ac647ad5339dbf082846283269ea",
        "27ae3e4e09519cfbb04c329615203637",
    ),
    "fashion_mnist": (
        "f4a8712d7a061bf5bd6d2ca38dc4d50a",
        "9018921c3c673c538a1fc5bad174d6f9",
        "8181f5470baa50b63fa0f6fddb340f0a",
        "15d484375f8d13e6eb1aabb0c3f46965",
    ),
}


def find_idx(name: str, root: Path) -> list[Path]:
    """The four files, gzipped or not, unless ``root`` has none of them."""
    for folder in (root / folder for folder in FOLDERS[name]):
        found = {file: path for file in FILE_NAMES for path in (folder / f"{file}.gz", folder / file) if path.is_file()}
        if len(found) == len(FILE_NAMES):
            return list(found.values())
        if found:
            missing = ", ".join(file for file in FILE_NAMES if file not in found)
            raise InputError(f"data.root: {folder} lacks {missing}. Add the files, gzipped or not.")
    return []


def read_idx(name: str, paths: list[Path]) -> Arrays:
    x_train, y_train, x_test, y_test = (_read_file(name, index, path) for index, path in enumerate(paths))
    if len(x_train) != len(y_train) or len(x_test) != len(y_test) or x_train.shape[1:] != x_test.shape[1:]:
        raise InputError(f"data.root: the images and labels in {paths[0].parent} do not belong together")
    return Arrays(x_train, y_train, x_test, y_test, "grey", holds_pixels=True)


def _read_file(name: str, index: int, path: Path) -> np.ndarray:
    axes = 1 if "labels" in path.name else 3
    try:
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        if content[:4] != bytes([0, 0, 8, axes]):
            raise ValueError("it has no IDX header")
        shape = np.frombuffer(content, ">u4", count=axes, offset=4).tolist()
        values = np.frombuffer(content, np.uint8, offset=4 + 4 * axes)
        if not 0 < len(values) == math.prod(shape):
            raise ValueError(f"it holds {len(values)} values, and its header announces {math.prod(shape)}")
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"data.root: {path} is damaged ({first_line(error)}). Replace it.") from error

    checksum = hashlib.md5(content, usedforsecurity=False).hexdigest()
    owner = next((known for known, sums in _MD5.items() if sums[index] == checksum), None)
    if owner is None:
        warnings.warn(f"{path} differs from the published {name}, and is used as it is", ResultWarning, stacklevel=1)
    elif owner != name:
        raise InputError(f"data.dataset = {name} is refused: {path} belongs to {owner}. Check data.root.")
    return values.reshape(shape)
