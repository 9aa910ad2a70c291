"""The table of sources: whatever ``data.dataset`` names is read by one row of it, into ``Arrays``."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from airfl_lightning.base.checks import DATASET_NAMES, check_name
from airfl_lightning.data.arrays import Arrays, Refusal, Request
from airfl_lightning.data.builtin import find_builtin, read_builtin
from airfl_lightning.data.folders import files_under, read_folder
from airfl_lightning.data.functions import read_function
from airfl_lightning.data.npz import read_npz
from airfl_lightning.data.tables.reading import read_table

_IMPORT_PATH = re.compile(r"([^\W\d]\w*\.)*[^\W\d]\w*[.:][^\W\d]\w*")


class Source(NamedTuple):
    """One way to hold a data set.

    Attributes:
        matches: Whether a value of ``data.dataset`` is of this kind.
        files: Those that it would read. What was loaded is kept until one of them changes. None if they are unknown.
        standardize: What ``auto`` stands for.
    """

    matches: Callable[[str], bool]
    read: Callable[[Request], Arrays]
    files: Callable[[Request], list[Path] | None]
    standardize: str = "channel"


def _ends_with(*suffixes: str) -> Callable[[str], bool]:
    return lambda name: name.lower().endswith(suffixes)


def _is_folder(name: str) -> bool:
    return bool(name.strip()) and os.path.isdir(os.path.expanduser(name))  # noqa: PTH111, PTH112 (Path's may raise)


def _is_import_path(name: str) -> bool:
    return _IMPORT_PATH.fullmatch(name) is not None and not os.path.isfile(name)  # noqa: PTH113


# The first row that matches is used.
SOURCES = {
    "builtin": Source(lambda name: name in DATASET_NAMES, read_builtin, find_builtin),
    "npz": Source(_ends_with(".npz"), read_npz, lambda request: [request.path]),
    "table": Source(_ends_with(".csv", ".tsv"), read_table, lambda request: [request.path], standardize="feature"),
    "folder": Source(_is_folder, read_folder, lambda request: files_under(request.path)),
    "function": Source(_is_import_path, read_function, lambda request: None),
}


def check_dataset_name(dataset: str) -> str:
    """A built-in name in lower case, or what another source matches."""
    if dataset.strip().lower() not in DATASET_NAMES and any(source.matches(dataset) for source in SOURCES.values()):
        return dataset
    others = "a .csv, .tsv or .npz file, an existing folder of images, or the import path of a function"
    return check_name("data.dataset", dataset, DATASET_NAMES, alternative=others)


def source_of(request: Request) -> Source:
    kind = next(kind for kind, source in SOURCES.items() if source.matches(request.dataset))
    if kind != "table" and (request.label_column, request.client_column) != (None, None):
        raise Refusal("data.label_column and data.client_column are set, but only a .csv or .tsv table has columns")
    return SOURCES[kind]
