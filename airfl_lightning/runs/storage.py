"""Writing files so that a kill or a full disk never leaves half of one."""

import contextlib
import os
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from airfl_lightning.errors import InputError, StorageError


def refuse_files_as_folders(out: Path, *inner_folders: str) -> None:
    for folder in (*(out / name for name in inner_folders), out, *out.parents):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"out = {out} is refused: {folder} is not a folder")


def refuse_foreign_files(out: Path, names: Iterable[str], own: Collection[str], writer: str) -> None:
    """Of the ``names`` that exist in ``out``, only those that an earlier ``writer`` made may be replaced."""
    for name in names:
        if name not in own and (out / name).exists():
            raise InputError(
                f"out = {out} is refused: it has a {name} that is not from a {writer}. Name another folder."
            )


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"{path} could not be written: {error.strerror or error}. What was saved before is intact; "
            "fix the cause and run the same command again."
        ) from error


def write_atomically(path: Path, content: bytes | memoryview | str) -> None:
    """Replace ``path`` whole. The caller holds the folder's lock, so one temporary name is enough."""
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            with partial.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
