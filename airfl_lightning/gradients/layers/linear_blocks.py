"""The gradients Z_kᵀ A_k of a linear layer, cut into blocks of consecutive entries.

A block is whole rows of the weight [out, in], but for its two ends. For a whole row, the block's weight scales a
column of Z_k, and the row's squared norm is a column sum of (A_k A_kᵀ Z_k) ∘ Z_k. Only the other rows are formed.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.base.tensors import indices_on
from airfl_lightning.gradients.products import products

MAX_FORMED_ENTRIES = 2**23
_ENTRIES_IN_CPU_CACHE = 2**18


def formed_in_groups(inputs: Tensor, output_gradients: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Z_kᵀ A_k as [clients, out, in], for a few clients at a time."""
    entries = _ENTRIES_IN_CPU_CACHE if inputs.is_cpu else MAX_FORMED_ENTRIES
    group = max(1, entries // max(1, output_gradients.shape[2] * inputs.shape[2]))
    for start in range(0, len(inputs), group):
        clients = slice(start, start + group)
        yield clients, products(output_gradients[clients].mT, inputs[clients])


class _Layout(NamedTuple):
    """Where a weight's rows lie among the blocks. A row either lies whole in one block, or is cut into two sides.

    Attributes:
        whole_blocks: The block of each whole row.
        side_blocks: Those of each cut row's two sides, [cut, 2].
        sides: 1 in the columns that belong to a side, and else 0, [cut, 2, in].
    """

    whole_rows: Tensor
    whole_blocks: Tensor
    cut_rows: Tensor
    side_blocks: Tensor
    sides: Tensor


@functools.lru_cache(maxsize=64)  # it is the same in every round
def _layout(edges: tuple[int, ...], fan_in: int, device: torch.device, dtype: torch.dtype) -> _Layout:
    limits, like = np.array(edges), torch.empty(0, device=device)
    (later_blocks,) = np.nonzero(limits % fan_in)
    cut_rows, columns = np.divmod(limits[later_blocks], fan_in)
    whole_rows = np.delete(np.arange(edges[-1] // fan_in), cut_rows)
    whole_blocks = np.searchsorted(limits, whole_rows * fan_in, "right") - 1
    indices = (indices_on(each, like) for each in (whole_rows, whole_blocks, cut_rows, later_blocks[:, None] + [-1, 0]))
    is_later = torch.arange(fan_in, device=device) >= indices_on(columns, like)[:, None]
    return _Layout(*indices, sides=torch.stack([~is_later, is_later], dim=1).to(dtype))  # type: ignore[misc]


class CutWeight:
    """A weight's gradients, cut into S blocks that are each at least one row long.

    Args:
        inputs: A, [C, rows, in].
        output_gradients: Z, [C, rows, out].
        edges: Of the S blocks, [S + 1].
    """

    def __init__(self, inputs: Tensor, output_gradients: Tensor, edges: np.ndarray) -> None:
        self.edges, self._inputs = edges, inputs
        self._layout = layout = _layout(tuple(edges.tolist()), inputs.shape[2], inputs.device, inputs.dtype)
        self._z_whole, self._z_cut = (  # along the last axis, `gather` takes half the time of `index_select`
            output_gradients.gather(2, rows.expand(*inputs.shape[:2], -1))
            for rows in (layout.whole_rows, layout.cut_rows)
        )
        is_small = len(inputs) * len(layout.cut_rows) * inputs.shape[2] <= MAX_FORMED_ENTRIES
        self._kept = [(slice(None), torch.bmm(self._z_cut.mT, inputs))] if is_small else None

    def squared_norms(self) -> Tensor:
        """Each client's squared norm within each block, [C, S]."""
        a, z, layout = self._inputs, self._z_whole, self._layout
        by_row = torch.bmm(torch.bmm(a, a.mT), z).mul_(z).sum(1).clamp_(min=0)
        by_side = torch.cat([layout.sides @ rows.square().permute(1, 2, 0) for _, rows in self._formed()], dim=2)
        by_block = a.new_zeros((len(a), len(self.edges) - 1)).index_add_(1, layout.whole_blocks, by_row)
        return by_block.index_add_(1, layout.side_blocks.flatten(), by_side.flatten(0, 1).T)

    def add_weighted_sum(self, weights: Tensor, total: Tensor) -> None:
        """Add the sum under ``weights`` [C, S] to ``total`` [out, in]."""
        layout = self._layout
        z = self._z_whole * weights.index_select(1, layout.whole_blocks)[:, None]
        total.index_add_(0, layout.whole_rows, products(z.flatten(0, 1).T[None], self._inputs.flatten(0, 1)[None])[0])
        side_weights, sums = weights.T[layout.side_blocks], torch.zeros_like(layout.sides)
        for clients, rows in self._formed():
            sums.baddbmm_(side_weights[:, :, clients], rows.transpose(0, 1))
        total.index_add_(0, layout.cut_rows, sums.mul_(layout.sides).sum(1))

    def _formed(self) -> Iterable[tuple[slice, Tensor]]:
        return self._kept or formed_in_groups(self._inputs, self._z_cut)
