"""Calling a method that a user may have written, and checking the shape and the dtype of its answer."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

from torch import Tensor

from airfl_lightning.base.deferred import check_soon, is_checked
from airfl_lightning.base.randomness import seeded_globals
from airfl_lightning.base.user_errors import blaming
from airfl_lightning.errors import InputError

# Beyond this the run is diverging, and a value that is not finite is no fault of the method that gave it.
_LARGEST_SANE_SUM = 1e9


def checked_call(
    key: str, owner: object, method: str, arguments: Sequence[Any], like: Tensor, seed: int, round_index: int
) -> Tensor:
    """What the method gives while torch's generator has this seed, with the shape, dtype and device of ``like``.

    Args:
        key: The setting that names the owner.
        arguments: The first is the tensor that the method works on.
    """
    label = f"{key} = {type(owner).__name__}"
    given_sum = arguments[0].sum().abs() if is_checked(like, round_index) else None
    with seeded_globals(seed, like.device), blaming(label, method):
        result = getattr(owner, method)(*arguments)
    if not isinstance(result, Tensor) or result.shape != like.shape or result.is_complex() > like.is_complex():
        found = f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
        wanted = f"a {'complex' if like.is_complex() else 'real'} tensor {list(like.shape)}"
        raise InputError(f"{label} is refused: `{method}` gave {found}, and must give {wanted}")
    result = result.detach().to(like)
    if given_sum is not None:
        check_soon(partial(_check_finite, label, method), given_sum, result.sum().abs())
    return result


def _check_finite(label: str, method: str, given_sum: float, result_sum: float) -> None:
    if given_sum < _LARGEST_SANE_SUM and not math.isfinite(result_sum):
        raise InputError(f"{label} is refused: `{method}` gave values that are not finite, for finite ones")
