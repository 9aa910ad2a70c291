"""From a data set's name to standardised tensors."""

import functools
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.data.arrays import Request, arrange
from airfl_lightning.data.sources import check_dataset_name, source_of
from airfl_lightning.data.standardization import Standardization


@dataclass(frozen=True)
class Dataset:
    """Float32 images [N, C, H, W], standardised per channel on the training split, and labels [N]."""

    x_train: Tensor
    y_train: Tensor
    x_test: Tensor
    y_test: Tensor
    num_outputs: int
    checksum: str
    standardization: Standardization
    class_names: list[str] | None = None


def load_dataset(name: str, root: str | None) -> Dataset:
    request = Request(check_dataset_name(name), root)
    files = [path.absolute() for path in source_of(request.dataset).files(request) if path.exists()]
    return _load(request, tuple((path, path.stat().st_mtime_ns, path.stat().st_size) for path in files))


@functools.lru_cache(maxsize=2)  # a sweep's worker loads its data once
def _load(request: Request, file_versions: tuple[tuple[Path, int, int], ...]) -> Dataset:
    raw = source_of(request.dataset).read(request)
    checksum = 0
    for array in (arrange(raw.x_train, raw.layout), raw.y_train, arrange(raw.x_test, raw.layout), raw.y_test):
        checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
    y_train, y_test = (torch.from_numpy(labels.astype(np.int64)) for labels in (raw.y_train, raw.y_test))
    num_classes = int(max(y_train.max().item(), y_test.max().item())) + 1
    convert = Standardization.fit(raw.x_train, raw.layout)
    return Dataset(convert(raw.x_train), y_train, convert(raw.x_test), y_test, num_classes, f"{checksum:08x}", convert)
