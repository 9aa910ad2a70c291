"""A user's own data, with the keys that Keras uses."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from airfl_lightning.data.arrays import Arrays
from airfl_lightning.errors import InputError, first_line

_MAX_CLASSES = 100_000
_USUAL_CHANNELS = (1, 2, 3, 4)


def read_npz(path: Path) -> Arrays:
    try:
        return _check(_load(path))
    except (OSError, EOFError, ValueError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"data.dataset = {path} is refused: {first_line(error)}") from error


def _load(path: Path) -> Arrays:
    if not path.is_file():
        raise ValueError("there is no such file")
    if not zipfile.is_zipfile(path):
        raise ValueError("it is damaged, or not an .npz archive. Write it with numpy.savez")
    with np.load(path, allow_pickle=False) as archive:
        if missing := [key for key in Arrays._fields if key not in archive]:
            raise ValueError(f"it lacks the keys {', '.join(missing)}; it has {', '.join(archive) or 'none'}")
        arrays = []
        for key in Arrays._fields:
            try:
                arrays.append(np.asarray(archive[key]))
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                raise ValueError(f"{key} holds pickled objects, which can run code. Save plain arrays") from error
    return Arrays(*arrays)


def _check(raw: Arrays) -> Arrays:
    for key, array in raw._asdict().items():
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{key} has the dtype {array.dtype}, but must hold real numbers")
        if array.size == 0:
            raise ValueError(f"{key} is empty")
        if not np.isfinite(array).all():
            raise ValueError(f"{key} holds NaN or infinity")
    if raw.x_train.shape[1:] != raw.x_test.shape[1:]:
        raise ValueError(f"x_train has the shape {raw.x_train.shape} but x_test has {raw.x_test.shape}")
    x_train, x_test = _as_images("x_train", raw.x_train), _as_images("x_test", raw.x_test)
    y_train = _as_labels("y_train", raw.y_train, len(x_train))
    y_test = _as_labels("y_test", raw.y_test, len(x_test))
    if y_train.min() == y_train.max():
        raise ValueError("y_train holds a single class, and there must be at least two")
    return Arrays(x_train, y_train, x_test, y_test)


def _as_images(key: str, x: np.ndarray) -> np.ndarray:
    if x.ndim in (2, 3):
        return x.reshape(len(x), 1, -1, x.shape[-1])
    if x.ndim != 4:
        raise ValueError(f"{key} has the shape {x.shape}, but must be [N, F], [N, H, W] or [N, H, W, C]")
    channels_first = x.shape[1] in _USUAL_CHANNELS and x.shape[3] not in _USUAL_CHANNELS
    return x if channels_first else x.transpose(0, 3, 1, 2)


def _as_labels(key: str, y: np.ndarray, count: int) -> np.ndarray:
    if y.shape not in ((count,), (count, 1)):
        raise ValueError(f"{key} has the shape {y.shape}, but must be ({count},): one class index per sample")
    if (y % 1).any() or y.min() < 0 or int(y.max()) >= _MAX_CLASSES:
        raise ValueError(f"{key} must hold whole numbers from 0 to {_MAX_CLASSES - 1}")
    return y.reshape(count)
