"""The failures that are reported as a message, without a traceback."""


class InputError(ValueError):
    """A setting or a file was refused. The message names the key, the value and what is allowed."""


class DivergedError(ArithmeticError):
    """The loss or the weights stopped being finite."""


class StorageError(RuntimeError):
    """The machine let a run down: a file could not be written, or memory ran out."""


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote in one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__
