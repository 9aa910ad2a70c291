"""The failures that are reported as a message, without a traceback, and the doubts that stay with a result."""


class InputError(ValueError):
    """A setting or a file was refused. The message names the key, the value and what is allowed."""


class DivergedError(ArithmeticError):
    """The loss or the weights stopped being finite."""


class StorageError(RuntimeError):
    """The machine let a run down: a file could not be written, or memory ran out."""


class ResultWarning(UserWarning):
    """The run goes on, but its result may be wrong or may mislead."""


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote in one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__
