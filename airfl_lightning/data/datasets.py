"""From a data set's name to standardised tensors."""

import functools
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.data.arrays import HELD_OUT_SHARE, Arrays, Refusal, Request, arrange
from airfl_lightning.data.checks import check_arrays
from airfl_lightning.data.held_out import hold_out
from airfl_lightning.data.sources import check_dataset_name, source_of
from airfl_lightning.data.standardization import Standardization, are_whole
from airfl_lightning.data.targets import as_classes, as_real_targets
from airfl_lightning.errors import InputError, first_line


@dataclass(frozen=True)
class Dataset:
    """A data set as training takes it.

    Attributes:
        x_train: Inputs [N, ...] after ``standardization``: float32, or int64 if that keeps integers.
        y_train: Class indices, int64 [N], or real targets, float32 [N, T], which are not standardised.
        num_outputs: The number of classes, or T.
        checksum: Of the content, and not of the file's format.
        rescaled_integers: Whether the inputs were whole numbers before they were standardised.
        class_names: The label of each class index. None if the labels were those indices.
        clients: Each training sample's own client, int64 [N] from 0, if the source names them.
    """

    x_train: Tensor
    y_train: Tensor
    x_test: Tensor
    y_test: Tensor
    num_outputs: int
    checksum: str
    standardization: Standardization
    rescaled_integers: bool
    class_names: list[str] | None
    clients: np.ndarray | None

    @property
    def num_classes(self) -> int:
        """``num_outputs``, under the name by which scripts size a classifier."""
        return self.num_outputs


def load_dataset(dataset: str, root: str | None, **options: Any) -> Dataset:
    """The ``options`` are the other fields of ``Request``."""
    request = Request(check_dataset_name(dataset), root, **options)
    try:
        if (files := source_of(request).files(request)) is None:
            return _load(request)
        found = {path.absolute(): path.stat() for path in files if path.exists()}
        return _load_once(request, tuple((path, stat.st_mtime_ns, stat.st_size) for path, stat in found.items()))
    except (Refusal, OSError, MemoryError) as error:
        reason = error if isinstance(error, Refusal) else first_line(error)
        raise InputError(f"data.dataset = {dataset} is refused: {reason}") from error


@functools.lru_cache(maxsize=2)  # a sweep's worker loads its data once
def _load_once(request: Request, file_versions: tuple[tuple[Path, int, int], ...]) -> Dataset:
    return _load(request)


def _load(request: Request) -> Dataset:
    source = source_of(request)
    raw = check_arrays(source.read(request))
    if request.needs_clients and raw.client_train is None:
        raise Refusal(
            "data.partition needs the data's own clients. A table names them in data.client_column, and an .npz in "
            "client_train"
        )
    raw = as_classes(raw) if request.has_classes else as_real_targets(raw)
    if raw.x_test is None:
        raw = hold_out(raw, request.held_out_share, request.has_classes)
    elif request.held_out_share != HELD_OUT_SHARE:
        warnings.warn(f"data.held_out_share has no effect: {request.dataset} has a split of its own", stacklevel=1)
    return _as_tensors(raw, source.standardize if request.standardize == "auto" else request.standardize, request)


def _as_tensors(raw: Arrays, standardize: str, request: Request) -> Dataset:
    assert raw.x_test is not None
    assert raw.y_test is not None
    clients = None if raw.client_train is None else np.unique(raw.client_train, return_inverse=True)[1]
    content = [arrange(raw.x_train, raw.layout), raw.y_train, arrange(raw.x_test, raw.layout), raw.y_test]
    checksum = _checksum([*content, clients, None if raw.class_names is None else np.array(raw.class_names)])
    dtype = np.int64 if request.has_classes else np.float32
    y_train, y_test = raw.y_train.astype(dtype), raw.y_test.astype(dtype)
    if request.has_classes:
        num_outputs = len(raw.class_names) if raw.class_names else int(max(y_train.max(), y_test.max())) + 1
    else:
        num_outputs = y_train.shape[1]
    standardization = Standardization.fit(raw.x_train, raw.layout, standardize, raw.holds_pixels)
    return Dataset(
        standardization(raw.x_train),
        torch.from_numpy(y_train),
        standardization(raw.x_test),
        torch.from_numpy(y_test),
        num_outputs,
        checksum,
        standardization,
        rescaled_integers=standardize != "none" and are_whole(raw.x_train),
        class_names=raw.class_names,
        clients=clients,
    )


def _checksum(arrays: list[np.ndarray | None]) -> str:
    checksum = 0
    for array in arrays:
        if array is not None:
            checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    return f"{checksum:08x}"
