"""The table of sources: whatever ``data.dataset`` names is read by one row of it, into ``Arrays``."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from airfl_lightning.base.checks import DATASET_NAMES, check_name
from airfl_lightning.data.arrays import Arrays, Request
from airfl_lightning.data.builtin import find_builtin, read_builtin
from airfl_lightning.data.npz import read_npz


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


SOURCES = {
    "builtin": Source(lambda name: name in DATASET_NAMES, read_builtin, find_builtin),
    "npz": Source(lambda name: name.lower().endswith(".npz"), read_npz, lambda request: [request.path]),
}


def check_dataset_name(dataset: str) -> str:
    if SOURCES["npz"].matches(dataset):
        return dataset
    return check_name("data.dataset", dataset, DATASET_NAMES, alternative="the path of an .npz file")


def source_of(dataset: str) -> Source:
    return next(source for source in SOURCES.values() if source.matches(dataset))
