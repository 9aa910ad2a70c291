"""A user's own data, with the keys that Keras uses."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from airfl_lightning.data.arrays import Arrays, Layout, Request
from airfl_lightning.errors import InputError, first_line

_KEYS = ("x_train", "y_train", "x_test", "y_test")
_MAX_CLASSES = 100_000
_USUAL_CHANNELS = (1, 2, 3, 4)


def read_npz(request: Request) -> Arrays:
    path = Path(request.dataset).expanduser().absolute()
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
        if missing := [key for key in _KEYS if key not in archive]:
            raise ValueError(f"it lacks the keys {', '.join(missing)}; it has {', '.join(archive) or 'none'}")
        arrays = []
        for key in _KEYS:
            try:
                arrays.append(np.asarray(archive[key]))
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                raise ValueError(f"{key} holds pickled objects, which can run code. Save plain arrays") from error
    return Arrays(*arrays)


def _check(raw: Arrays) -> Arrays:
    for key in _KEYS:
        array = getattr(raw, key)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{key} has the dtype {array.dtype}, but must hold real numbers")
        if array.size == 0:
            raise ValueError(f"{key} is empty")
        if not np.isfinite(array).all():
            raise ValueError(f"{key} holds NaN or infinity")
    if raw.x_train.shape[1:] != raw.x_test.shape[1:]:
        raise ValueError(f"x_train has the shape {raw.x_train.shape} but x_test has {raw.x_test.shape}")
    layout = _layout(raw.x_train.shape)
    y_train = _as_labels("y_train", raw.y_train, len(raw.x_train))
    y_test = _as_labels("y_test", raw.y_test, len(raw.x_test))
    if y_train.min() == y_train.max():
        raise ValueError("y_train holds a single class, and there must be at least two")
    return Arrays(raw.x_train, y_train, raw.x_test, y_test, layout)


def _layout(shape: tuple[int, ...]) -> Layout:
    if len(shape) in (2, 3):
        return "grey"
    if len(shape) != 4:
        raise ValueError(f"x_train has the shape {shape}, but must be [N, F], [N, H, W] or [N, H, W, C]")
    return "plain" if shape[1] in _USUAL_CHANNELS and shape[3] not in _USUAL_CHANNELS else "channels_last"


def _as_labels(key: str, y: np.ndarray, count: int) -> np.ndarray:
    if y.shape not in ((count,), (count, 1)):
        raise ValueError(f"{key} has the shape {y.shape}, but must be ({count},): one class index per sample")
    if (y % 1).any() or y.min() < 0 or int(y.max()) >= _MAX_CLASSES:
        raise ValueError(f"{key} must hold whole numbers from 0 to {_MAX_CLASSES - 1}")
    return y.reshape(count)
