"""The clients' gradients of linear layers, kept as their two factors.

With inputs A_k and output gradients Z_k, client k's weight gradient is Z_kᵀ A_k. Its squared norm is the
sum of the entries of (A_k A_kᵀ) ∘ (Z_k Z_kᵀ), and a weighted sum over clients is one matrix product.

A block of entries is whole rows of the weight, but for its two ends. So its weight scales columns of Z_k, and
the rows' squared norms are the column sums of (A_k A_kᵀ Z_k) ∘ Z_k. Only rows in which a block ends are formed.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.gradients.chunk import DensePart, Part, indices_on

# From this many rows per client, forming each gradient once is cheaper than Gram matrices and two sums.
DENSE_FROM_ROWS = 64
_MAX_DENSE_ENTRIES = 2**23
_FORMED_ENTRIES_PER_GROUP = {"cpu": 2**19, "accelerator": _MAX_DENSE_ENTRIES}


class _RowCuts:
    """Where blocks that are at least a row long meet the rows of a weight [out, in].

    Attributes:
        first_blocks: The block in which each row starts, [out].
        rows: The rows in which another block starts, [R].
        next_blocks: Those blocks, [R].
        is_next: Which entries of those rows belong to them, [R, in].
    """

    def __init__(self, edges: np.ndarray, inputs: Tensor) -> None:
        fan_in = inputs.shape[2]
        (next_blocks,) = np.nonzero(edges % fan_in)
        rows, columns = np.divmod(edges[next_blocks], fan_in)
        self.first_blocks = indices_on(np.searchsorted(edges, np.arange(0, edges[-1], fan_in), "right") - 1, inputs)
        self.rows, self.next_blocks = indices_on(rows, inputs), indices_on(next_blocks, inputs)
        self.is_next = torch.arange(fan_in, device=inputs.device) >= indices_on(columns, inputs)[:, None]


@dataclass
class FactoredWeight(Part):
    """Z_kᵀ A_k, from inputs [C, rows, in] and output gradients [C, rows, out]."""

    inputs: Tensor
    output_gradients: Tensor

    def squared_norms(self) -> Tensor:
        a, z = self.inputs, self.output_gradients
        # Rounding can take the sum below zero when a client's samples cancel each other.
        return torch.bmm(a, a.mT).mul_(torch.bmm(z, z.mT)).sum((1, 2)).clamp_(min=0)

    def block_squared_norms(self, edges: np.ndarray) -> Tensor:
        a, z = self.inputs, self.output_gradients
        if self._has_short_blocks(edges):
            return torch.cat([DensePart(formed).block_squared_norms(edges) for _, formed in self._formed(z)])
        cuts = _RowCuts(edges, a)
        by_row = torch.bmm(torch.bmm(a, a.mT), z).mul_(z).sum(1).clamp_(min=0)
        sides = torch.stack([~cuts.is_next, cuts.is_next], dim=1).to(a.dtype)
        by_side = torch.cat(
            [sides @ formed.square_().permute(1, 2, 0) for _, formed in self._formed(z[:, :, cuts.rows])], dim=2
        )
        by_row[:, cuts.rows] = by_side[:, 0].T
        by_block = a.new_zeros((len(a), len(edges) - 1)).index_add_(1, cuts.first_blocks, by_row)
        return by_block.index_add_(1, cuts.next_blocks, by_side[:, 1].T)

    def add_weighted_sum(self, weights: Tensor, total: Tensor) -> None:
        a, z = self.inputs, self.output_gradients * weights.view(-1, 1, 1)
        total.view(z.shape[2], a.shape[2]).addmm_(z.flatten(0, 1).T, a.flatten(0, 1))

    def add_block_weighted_sum(self, weights: Tensor, edges: np.ndarray, total: Tensor) -> None:
        a, z = self.inputs, self.output_gradients
        if self._has_short_blocks(edges):
            for clients, formed in self._formed(z):
                DensePart(formed).add_block_weighted_sum(weights[clients], edges, total)
            return
        cuts = _RowCuts(edges, a)
        sums = (z * weights[:, None, cuts.first_blocks]).flatten(0, 1).T @ a.flatten(0, 1)
        rests = (z[:, :, cuts.rows] * weights[:, None, cuts.next_blocks]).flatten(0, 1).T @ a.flatten(0, 1)
        sums[cuts.rows] = torch.where(cuts.is_next, rests, sums[cuts.rows])
        total += sums.flatten()

    def rows(self) -> Tensor:
        return torch.bmm(self.output_gradients.mT, self.inputs).flatten(1)

    def _has_short_blocks(self, edges: np.ndarray) -> bool:
        return bool((np.diff(edges[1:-1]) < self.inputs.shape[2]).any())

    def _formed(self, z: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """The rows [clients, R, in] that belong to R columns of Z, for a few clients at a time."""
        entries = _FORMED_ENTRIES_PER_GROUP["cpu" if z.is_cpu else "accelerator"]
        group = max(1, entries // max(1, z.shape[2] * self.inputs.shape[2]))
        for start in range(0, len(z), group):
            clients = slice(start, start + group)
            yield clients, torch.bmm(z[clients].mT, self.inputs[clients])


def weight_gradients(inputs: Tensor, output_gradients: Tensor) -> Part:
    """A layer's weight gradients, in the cheaper of the two forms for its shape."""
    factored = FactoredWeight(inputs, output_gradients)
    rows, fan_in, fan_out = *inputs.shape[1:], output_gradients.shape[2]
    is_smaller = fan_in * fan_out < rows * (fan_in + fan_out)
    if is_smaller or (rows >= DENSE_FROM_ROWS and len(inputs) * fan_in * fan_out <= _MAX_DENSE_ENTRIES):
        return DensePart(factored.rows())
    return factored
