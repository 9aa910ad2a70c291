"""The allowed ranges and names of settings, shared by the constructors and the command line."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

from airfl_lightning.errors import InputError


class Range(NamedTuple):
    """A closed interval. NaN lies in none.

    >>> Range(0, 1).check("share", 2)
    Traceback (most recent call last):
    airfl_lightning.errors.InputError: share = 2 is refused: it must be a number from 0 to 1
    """

    low: float
    high: float
    reason: str = ""

    def check(self, key: str, value: Any) -> float:
        return float(self._within(key, value, numbers.Real, "a number"))

    def check_whole(self, key: str, value: Any) -> int:
        return int(self._within(key, value, numbers.Integral, "a whole number"))

    def _within(self, key: str, value: Any, number_type: Any, kind: str) -> Any:
        if not isinstance(value, bool) and isinstance(value, number_type) and self.low <= value <= self.high:
            return value
        shown = repr(value) if isinstance(value, str) else value
        reason = f" ({self.reason})" if self.reason else ""
        raise InputError(
            f"{key} = {shown} is refused: it must be {kind} from {self.low:.10g} to {self.high:.10g}{reason}"
        )


RHO = Range(1e-6, 1)
NOISE_DBM = Range(-300, 100)
PATH_LOSS_EXPONENT = Range(0, 10)
DISTANCE_M = Range(1e-3, 1e7)
POWER_W = Range(1e-12, 1e6)
THRESHOLD = Range(1e-30, 40, "above that, the square of the compensation exp(threshold) overflows float32")
NUM_CLIENTS = Range(1, 1_000_000)
ROUNDS = Range(1, 1_000_000_000)
SEED = Range(0, 2**32 - 1)
PRECISIONS = ("32-true", "64-true", "bf16-mixed")
DATASET_NAMES = ("mnist5k", "mnist", "fashion_mnist", "cifar10")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or nothing if none is near."""
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]}?" if nearest else ""


def check_name(key: str, value: object, names: Iterable[str], alternative: str = "") -> str:
    """The one of ``names`` that ``value`` spells, in any case."""
    names = list(names)
    name = str(value).strip().lower()
    if name not in names:
        allowed = ", ".join(names) + (f", or {alternative}" if alternative else "")
        raise InputError(f"{key} = {value!r} is refused: it must be one of {allowed}.{suggestion(name, names)}")
    return name
