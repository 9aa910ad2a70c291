"""Several named inputs of a sample, such as ids and a mask, side by side in one row."""

import math
from collections.abc import Mapping

import numpy as np
from torch import Tensor

from airfl_lightning.data.arrays import Fields, Refusal

_LARGEST_EXACT = 2**24  # in float32


def pack(named: Mapping[str, np.ndarray]) -> tuple[np.ndarray, Fields]:
    """Arrays [N, ...] as one [N, F], which holds whole numbers if they all do.

    >>> pack({"ids": np.array([[7, 8]]), "length": np.array([2])})
    (array([[7, 8, 2]]), {'ids': ((2,), True), 'length': ((), True)})
    """
    named = dict(sorted(named.items()))  # the order of a row's keys means nothing
    fields = {name: (array.shape[1:], array.dtype.kind != "f") for name, array in named.items()}
    whole = [name for name, (_, is_whole) in fields.items() if is_whole]
    for name in whole if len(whole) < len(named) else ():
        if np.abs(named[name]).max() > _LARGEST_EXACT:
            raise Refusal(f"beside real numbers, the whole numbers in {name!r} may be at most {_LARGEST_EXACT:,}")
    columns = [array.reshape(len(array), -1) for array in named.values()]
    return np.concatenate(columns, 1, dtype=np.int64 if len(whole) == len(named) else None), fields


def unpack(rows: Tensor, fields: Fields) -> dict[str, Tensor]:
    """The way back. Whole numbers become int64."""
    parts = rows.split([math.prod(shape) for shape, _ in fields.values()], 1)
    return {
        name: (part.long() if is_whole else part).reshape(len(rows), *shape).contiguous()
        for part, (name, (shape, is_whole)) in zip(parts, fields.items(), strict=True)
    }
