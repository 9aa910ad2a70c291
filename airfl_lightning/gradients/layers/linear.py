"""The clients' gradients of linear layers, kept as their two factors.

With inputs A_k and output gradients Z_k, client k's weight gradient is Z_kᵀ A_k. Its squared norm is the
sum of the entries of (A_k A_kᵀ) ∘ (Z_k Z_kᵀ), and a weighted sum over clients is one matrix product.

A block of entries is whole rows of the weight, but for its two ends. So its weight scales columns of Z_k, and
the rows' squared norms are the column sums of (A_k A_kᵀ Z_k) ∘ Z_k. Only rows in which a block ends are formed.

After local steps a client's weight is W − η Σ ZᵀA, so its output for X is the shared X Wᵀ less η (X Aᵀ) Z, with the
factors of all earlier steps stacked. Once those are larger than the weight itself, their product is kept instead.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.gradients.chunk import DensePart, Part, indices_on
from airfl_lightning.gradients.joint import JointPass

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

    def plus(self, other: Part) -> Part:
        if not isinstance(other, FactoredWeight):
            return other.plus(self)
        a, z = torch.cat([self.inputs, other.inputs], 1), torch.cat([self.output_gradients, other.output_gradients], 1)
        return _smaller_form(a, z)

    def finished(self) -> Part:
        count, rows, fan_in = self.inputs.shape
        if rows >= DENSE_FROM_ROWS and count * fan_in * self.output_gradients.shape[2] <= _MAX_DENSE_ENTRIES:
            return DensePart(self.rows())
        return self

    def _has_short_blocks(self, edges: np.ndarray) -> bool:
        return bool((np.diff(edges[1:-1]) < self.inputs.shape[2]).any())

    def _formed(self, z: Tensor) -> Iterator[tuple[slice, Tensor]]:
        """The rows [clients, R, in] that belong to R columns of Z, for a few clients at a time."""
        entries = _FORMED_ENTRIES_PER_GROUP["cpu" if z.is_cpu else "accelerator"]
        group = max(1, entries // max(1, z.shape[2] * self.inputs.shape[2]))
        for start in range(0, len(z), group):
            clients = slice(start, start + group)
            yield clients, torch.bmm(z[clients].mT, self.inputs[clients])


def _smaller_form(inputs: Tensor, output_gradients: Tensor) -> Part:
    factored = FactoredWeight(inputs, output_gradients)
    rows, fan_in, fan_out = *inputs.shape[1:], output_gradients.shape[2]
    return DensePart(factored.rows()) if fan_in * fan_out < rows * (fan_in + fan_out) else factored


def linear(
    joint: JointPass, function: Callable[..., Tensor], input: Tensor, weight: Tensor, bias: Tensor | None = None
) -> Tensor:
    if weight.ndim != 2 or not joint.trains(weight, bias):
        return function(input, weight, bias)
    fan_out, fan_in = weight.shape
    a = joint.split(input.detach()).reshape(joint.count, -1, fan_in)
    x = input if input.ndim == 2 else input.reshape(-1, fan_in)
    output = function(x, joint.shared(weight), None if bias is None else joint.shared(bias))
    if (earlier := joint.sum_so_far(weight)) is not None:
        output = output.sub(_times_transposed(joint.split(x), earlier).flatten(0, 1), alpha=joint.learning_rate)
    if (earlier := joint.sum_so_far(bias)) is not None:
        output = output.sub(earlier.rows().repeat_interleave(a.shape[1], dim=0), alpha=joint.learning_rate)
    joint.tap(weight, output, lambda z: _smaller_form(a.to(z.dtype), joint.split(z)), a)
    joint.tap(bias, output, lambda z: DensePart(joint.split(z).sum(1)))
    return output if input.ndim == 2 else output.view(*input.shape[:-1], fan_out)


def _times_transposed(x: Tensor, gradients: Part) -> Tensor:
    """X_k G_kᵀ, [C, rows, out], from inputs [C, rows, in] and weight gradients G_k in either form."""
    if isinstance(gradients, FactoredWeight):
        return torch.bmm(torch.bmm(x, gradients.inputs.mT), gradients.output_gradients)
    return torch.bmm(x, gradients.rows().view(len(x), -1, x.shape[2]).mT)
