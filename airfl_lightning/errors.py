"""The failures that are reported as a message, without a traceback, and the doubts that stay with a result."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

MAX_WARNINGS = 100  # a text may name its round, and so be new in each
_collections: list[list[str]] = []


class InputError(ValueError):
    """A setting or a file was refused. The message names the key, the value and what is allowed."""


class DivergedError(ArithmeticError):
    """The loss or the weights stopped being finite."""


class StorageError(RuntimeError):
    """The machine let a run down: a file could not be written, or memory ran out."""


class ResultWarning(UserWarning):
    """The run goes on, but its result may be wrong or may mislead."""

    def __init__(self, *args: object) -> None:
        super().__init__(*args)
        # Here, because Python's filters come later, and many a user's file tells them to ignore everything.
        for texts in _collections:
            if len(texts) < MAX_WARNINGS and str(self) not in texts:
                texts.append(str(self))


@contextmanager
def collecting_warnings(texts: list[str]) -> Iterator[None]:
    """Add the text of each ``ResultWarning`` to ``texts``, once, whether or not it is shown."""
    _collections.append(texts)
    try:
        yield
    finally:
        _collections.pop()


def print_warnings_plainly() -> None:
    """For a process of ours. A user's program that only imports the package keeps Python's form."""
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote in one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__
