"""A user's function that returns torch data sets."""

import importlib
import itertools
import random
import warnings
from collections.abc import Callable, Iterator, Sized
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch.utils.data import DataLoader, IterableDataset, Subset

from airfl_lightning.base.randomness import seeded_globals
from airfl_lightning.base.user_errors import quote
from airfl_lightning.data.arrays import Arrays, Layout, Refusal, Request
from airfl_lightning.data.folders import pixels_of


def read_function(request: Request) -> Arrays:
    """Every item is read once, and keeps its shape. PIL images become [C, H, W]."""
    try:
        with _fixed_randomness():
            return _read(_import(request.dataset)(), request)
    except (Refusal, MemoryError):
        raise
    except Exception as error:  # the user's code, which may raise anything
        raise Refusal(quote(error)) from error


def _import(path: str) -> Callable[[], Any]:
    module_name, _, name = path.replace(":", ".").rpartition(".")
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise  # one of the module's own imports
        raise Refusal(f"there is no such file or folder, and no module {error.name} to import it from") from error
    if not callable(function := getattr(module, name, None)):
        raise Refusal(f"the module {module_name} has no function {name}")
    return function


@contextmanager
def _fixed_randomness() -> Iterator[None]:
    """A ``random_split`` must give every seed and every process the same data, and leave their draws alone."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        random.seed(0)
        np.random.seed(0)
        with seeded_globals(0, torch.device("cpu")):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def _read(returned: Any, request: Request) -> Arrays:
    splits = list(returned) if isinstance(returned, tuple | list) and len(returned) == 2 else [returned]
    if not all(map(_is_data_set, splits)):
        kinds = " and ".join(type(split).__name__ for split in splits)
        raise Refusal(
            f"it returns {kinds}, but must return a training and a held-out torch Dataset, or one to be split"
        )
    known_samples = sum(len(split) for split in splits if isinstance(split, Sized))
    arrays, samples_read = [], 0
    for name, split in zip(("training", "held-out"), splits, strict=False):
        inputs: list[np.ndarray] = []
        targets: list[np.ndarray] = []
        for index, item in enumerate(_items(split)):
            where = f"item {index} of the {name} set"
            if not isinstance(item, tuple | list) or len(item) != 2:
                raise Refusal(f"{where} is not a pair of an input and a target")
            _append(inputs, item[0], f"the input of {where}")
            _append(targets, item[1], f"the target of {where}")
            samples_read += 1
            if index % 100 == 0:  # a stream does not tell its length
                request.check_memory((max(known_samples, samples_read) * inputs[0].size, inputs[0].dtype))
            if index == 0:
                holds_pixels = isinstance(item[0], Image.Image)
        if not inputs:
            raise Refusal(f"its {name} set is empty")
        _warn_if_random(split, inputs)
        arrays += [np.stack(inputs), np.stack(targets)]
    x_train, y_train = arrays[:2]
    x_test, y_test = arrays[2:] or (None, None)
    layout: Layout = "plain" if not holds_pixels else "grey" if x_train.ndim == 3 else "channels_last"
    names = _class_names(splits, arrays[1::2]) if request.has_classes else None
    return Arrays(x_train, y_train, x_test, y_test, layout, class_names=names, holds_pixels=holds_pixels)


def _is_data_set(candidate: Any) -> bool:
    is_indexed = hasattr(candidate, "__getitem__") and isinstance(candidate, Sized)
    is_something_else = isinstance(candidate, np.ndarray | torch.Tensor | tuple | dict | str | DataLoader)
    return isinstance(candidate, IterableDataset) or (is_indexed and not is_something_else)


def _items(split: Any) -> Iterator[Any]:
    return iter(split) if isinstance(split, IterableDataset) else (split[index] for index in range(len(split)))


def _as_array(value: Any) -> np.ndarray:
    """A copy, since a data set may fill one buffer again and again."""
    if isinstance(value, torch.Tensor):
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
    return np.array(pixels_of(value) if isinstance(value, Image.Image) else value)


def _append(arrays: list[np.ndarray], value: Any, what: str) -> None:
    array = _as_array(value)
    if array.dtype.kind not in "biufUS":
        raise Refusal(f"{what} is a {type(value).__name__}, but must be a tensor, an array, a number, text or an image")
    if arrays and array.shape != arrays[0].shape:
        raise Refusal(
            f"{what} has the shape {list(array.shape)}, but that of item 0 has {list(arrays[0].shape)}. "
            "Resize, convert or pad them to one shape"
        )
    arrays.append(array)


def _warn_if_random(split: Any, inputs: list[np.ndarray]) -> None:
    again = [] if isinstance(split, IterableDataset) else itertools.islice(_items(split), 16)
    if any(_as_array(item[0]).tobytes() != first.tobytes() for item, first in zip(again, inputs, strict=False)):
        warnings.warn(
            "data.dataset has a random transform, but each sample is read once and keeps that one draw. "
            "For new draws in every round, use data.augmentation.",
            stacklevel=1,
        )


def _class_names(splits: list[Any], labels: list[np.ndarray]) -> list[str] | None:
    names, held_out_names = _declared_classes(splits[0]), _declared_classes(splits[-1])
    if names is None or any(each.dtype.kind not in "iu" or each.ndim > 1 for each in labels):
        return None
    if held_out_names is not None and held_out_names != names[: len(held_out_names)]:
        raise Refusal(
            f"its two data sets number their classes differently, as {names[:10]} and as {held_out_names[:10]}. "
            "Give both the same classes"
        )
    return names if all(each.min() >= 0 and each.max() < len(names) for each in labels) else None


def _declared_classes(split: Any) -> list[str] | None:
    """torchvision's ``classes``, unless a transform of the targets may have renumbered them."""
    while isinstance(split, Subset):
        split = split.dataset
    names = getattr(split, "classes", None)
    is_valid = isinstance(names, list | tuple) and getattr(split, "target_transform", None) is None
    return [str(name) for name in names or ()] if is_valid else None
