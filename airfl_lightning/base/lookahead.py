"""Preparing several rounds at once."""

from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

_MAX_ROUNDS = 32
_MAX_VALUES = 2**17


class Lookahead(Generic[T]):
    """A pure function of the round, evaluated for the next rounds in one go.

    The matrix products of a round empty the CPU's caches. Small NumPy calls made between them take
    several times as long as the same calls back to back.

    Args:
        values_per_round: The size of one result, which limits how many are kept.
    """

    def __init__(self, function: Callable[[int], T], values_per_round: int) -> None:
        self._function = function
        self._rounds = max(1, min(_MAX_ROUNDS, _MAX_VALUES // values_per_round))
        self._ready: dict[int, T] = {}

    def __call__(self, round_index: int) -> T:
        if round_index not in self._ready:
            self._ready = {index: self._function(index) for index in range(round_index, round_index + self._rounds)}
        return self._ready.pop(round_index)
