"""Environment variables, for the libraries that take a setting in no other way."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager


@contextmanager
def changed_environment(changes: Mapping[str, str | None]) -> Iterator[None]:
    """Set these variables, and remove those that are None. Afterwards all are as before, whoever changed them."""
    before = dict(os.environ)
    try:
        _apply(changes)
        yield
    finally:
        _apply(dict.fromkeys(os.environ) | before)


def _apply(changes: Mapping[str, str | None]) -> None:
    for name, value in changes.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
