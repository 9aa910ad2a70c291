"""Checks of a round's values that do not make the round wait for a GPU."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice

import torch
from torch import Tensor

Check = Callable[..., None]
_ROUNDS_PER_CHECK_ON_A_GPU = 25


class DeferredChecks:
    """Holds checks of values that are on a GPU, until the host has to wait for that GPU anyway."""

    def __init__(self) -> None:
        self._waiting: list[tuple[Check, tuple[Tensor, ...]]] = []

    def add(self, check: Check, *values: Tensor) -> None:
        """Have ``run`` call ``check`` with the numbers in these real 0-dim tensors."""
        self._waiting.append((check, values))

    def run(self) -> None:
        """Wait for the device once, and make the checks in their order. Those after one that raises are dropped."""
        waiting, self._waiting = self._waiting, []
        tensors = [value for _, values in waiting for value in values]
        numbers = map(float, tensors if not tensors or tensors[0].is_cpu else torch.stack(tensors).tolist())
        for check, values in waiting:
            check(*islice(numbers, len(values)))

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Within this, ``check_soon`` adds its checks here."""
        token = _COLLECTOR.set(self)
        try:
            yield
        finally:
            _COLLECTOR.reset(token)


_COLLECTOR: ContextVar[DeferredChecks | None] = ContextVar("collector", default=None)


def check_soon(check: Check, *values: Tensor) -> None:
    """Call ``check`` with the numbers in these real 0-dim tensors: later in a run on a GPU, and otherwise now."""
    if not values[0].is_cpu and (collector := _COLLECTOR.get()):
        collector.add(check, *values)
    else:
        check(*map(float, values))


def is_checked(tensor: Tensor, round_index: int) -> bool:
    """Whether to check what users' code gave in this round. On a GPU most rounds do without, to save kernels."""
    return tensor.is_cpu or round_index % _ROUNDS_PER_CHECK_ON_A_GPU == 0
