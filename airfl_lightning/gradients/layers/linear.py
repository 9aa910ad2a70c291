"""The clients' gradients of linear layers, kept as their two factors.

With inputs A_k and output gradients Z_k, client k's weight gradient is Z_kᵀ A_k. Its squared norm is the
sum of the entries of (A_k A_kᵀ) ∘ (Z_k Z_kᵀ), and a weighted sum over clients is one matrix product.

After local steps a client's weight is W − η Σ ZᵀA, so its output for X is the shared X Wᵀ less η (X Aᵀ) Z, with the
factors of all earlier steps stacked. Once those are larger than the weight itself, their product is kept instead.

Where a client's samples nearly cancel each other, sums over the factors lose their digits. Before clipping, such a
client gets other factors of the same gradient, in which nothing cancels: with A_kᵀ = Q R, it is (R Z_k)ᵀ Qᵀ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.gradients.chunk import DensePart, Part
from airfl_lightning.gradients.joint import JointPass
from airfl_lightning.gradients.layers.linear_blocks import MAX_FORMED_ENTRIES, CutWeight, formed_in_groups
from airfl_lightning.gradients.products import add_product, affine, products

# From this many rows per client, forming each gradient once is cheaper than Gram matrices and two sums.
DENSE_FROM_ROWS = 64
# The share of a squared norm that rounding may take. In float32, samples may then cancel to 1/8 of their norm.
_MOST_ROUNDING = 2**-17
_FEW_SENDERS = 2 / 3


def _orthogonal_factors(inputs: Tensor, output_gradients: Tensor) -> tuple[Tensor, Tensor]:
    """Qᵀ and R Z: the same gradients, from inputs whose rows are orthogonal."""
    q, r = torch.linalg.qr(inputs.double().mT)
    return q.mT.to(inputs.dtype).contiguous(), (r @ output_gradients.double()).to(output_gradients.dtype)


@dataclass
class FactoredWeight(Part):
    """Z_kᵀ A_k, from inputs [C, rows, in] and output gradients [C, rows, out].

    Attributes:
        final_rows: How many rows to expect after the last local step.
    """

    inputs: Tensor
    output_gradients: Tensor
    final_rows: int = 0
    _room: list[Tensor] | None = None
    _cut: CutWeight | None = None
    _squared_norms: Tensor | None = None

    @property
    def like(self) -> Tensor:
        return self.inputs

    def _sample_gram(self) -> Tensor:
        """The inner products of the samples' own gradients, [C, rows, rows]."""
        a, z = self.inputs, self.output_gradients
        return torch.bmm(a, a.mT).mul_(torch.bmm(z, z.mT))

    def squared_norms(self) -> Tensor:
        if self._squared_norms is not None:
            return self._squared_norms
        # Rounding can take the sum below zero when a client's samples cancel each other.
        return self._sample_gram().sum((1, 2)).clamp_(min=0)

    def without_cancelling(self) -> Part:
        a, z = self.inputs, self.output_gradients
        # Finding out who cancels would make the host wait for a GPU, so there all clients get new factors.
        # Apple's GPUs have no float64, and must use the host anyway.
        if not (a.is_cpu or a.is_mps):
            return FactoredWeight(*_orthogonal_factors(a, z))
        gram = self._sample_gram()
        squared_norms, uncancelled = gram.sum((1, 2)), gram.diagonal(dim1=1, dim2=2).sum(1)
        (clients,) = torch.where(squared_norms < uncancelled * (torch.finfo(a.dtype).eps / _MOST_ROUNDING))
        if not len(clients):
            return FactoredWeight(a, z, _squared_norms=squared_norms)
        new_a, new_z = _orthogonal_factors(a[clients].cpu(), z[clients].cpu())
        return FactoredWeight(a.index_copy(0, clients, new_a.to(a)), z.index_copy(0, clients, new_z.to(z)))

    def block_squared_norms(self, edges: np.ndarray) -> Tensor:
        if cut := self._cut_at(edges):
            return cut.squared_norms()
        groups = formed_in_groups(self.inputs, self.output_gradients)
        return torch.cat([DensePart(formed).block_squared_norms(edges) for _, formed in groups])

    def add_weighted_sum(self, weights: Tensor, total: Tensor) -> None:
        a, z = self.inputs, self.output_gradients
        # If many clients have no weight, as in other slots, picking the rest pays. A GPU would have to be waited for.
        if weights.is_cpu and np.count_nonzero(weights.numpy()) <= _FEW_SENDERS * len(weights):
            senders = weights.nonzero()[:, 0]
            a, z, weights = (each.index_select(0, senders) for each in (a, z, weights))
        z = z * weights.view(-1, 1, 1)
        add_product(total.view(z.shape[2], a.shape[2]), z.flatten(0, 1).T, a.flatten(0, 1))

    def add_block_weighted_sum(self, weights: Tensor, edges: np.ndarray, total: Tensor) -> None:
        if cut := self._cut_at(edges):
            cut.add_weighted_sum(weights, total.view(-1, self.inputs.shape[2]))
            return
        for clients, formed in formed_in_groups(self.inputs, self.output_gradients):
            DensePart(formed).add_block_weighted_sum(weights[clients], edges, total)

    def rows(self) -> Tensor:
        return products(self.output_gradients.mT, self.inputs).flatten(1)

    def write_rows(self, clients: slice, out: Tensor) -> None:
        a, z = self.inputs[clients], self.output_gradients[clients]
        products(z.mT, a, out=out.view(len(out), z.shape[2], a.shape[2]))

    def write_entries(self, places: Tensor, out: Tensor) -> None:
        # Gathering the factors' columns instead is faster only for less than about 2% of the entries.
        for clients, formed in formed_in_groups(self.inputs, self.output_gradients):
            DensePart(formed).write_entries(places, out[clients])

    def plus(self, other: Part) -> Part:
        if not isinstance(other, FactoredWeight):
            return other.plus(self)
        # The steps share one allocation, because `cat` would copy all earlier ones again.
        (count, start, fan_in), fan_out = self.inputs.shape, self.output_gradients.shape[2]
        stop, room = start + other.inputs.shape[1], self._room
        if room is None or room[0].shape[1] < stop:
            rows = max(stop, min(self.final_rows, _break_even_rows(fan_in, fan_out) + stop - start))
            room = [self.inputs.new_empty((count, rows, width)) for width in (fan_in, fan_out)]
            room[0][:, :start], room[1][:, :start] = self.inputs, self.output_gradients
        room[0][:, start:stop], room[1][:, start:stop] = other.inputs, other.output_gradients
        return FactoredWeight(room[0][:, :stop], room[1][:, :stop], self.final_rows, room).in_smaller_form()

    def times(self, factor: float) -> Part:
        if self._room is None:  # the memory is autograd's, and another layer may have the same gradient
            return FactoredWeight(self.inputs, factor * self.output_gradients, self.final_rows)
        return FactoredWeight(self.inputs, self.output_gradients.mul_(factor), self.final_rows, self._room)

    def in_smaller_form(self) -> Part:
        _, rows, fan_in = self.inputs.shape
        return DensePart(self.rows()) if rows > _break_even_rows(fan_in, self.output_gradients.shape[2]) else self

    def finished(self) -> Part:
        count, rows, fan_in = self.inputs.shape
        if rows >= DENSE_FROM_ROWS and count * fan_in * self.output_gradients.shape[2] <= MAX_FORMED_ENTRIES:
            return DensePart(self.rows())
        return self

    def _cut_at(self, edges: np.ndarray) -> CutWeight | None:
        """The gradient cut into blocks at these edges, or None if a block is shorter than a row.

        Norms and sums ask for the same edges, so the last result is kept.
        """
        if (np.diff(edges[1:-1]) < self.inputs.shape[2]).any():
            return None
        if self._cut is None or not np.array_equal(self._cut.edges, edges):
            self._cut = CutWeight(self.inputs, self.output_gradients, edges)
        return self._cut


def _break_even_rows(fan_in: int, fan_out: int) -> int:
    """The number of rows above which the two factors take more memory than their product."""
    return fan_in * fan_out // max(1, fan_in + fan_out)


def linear(
    joint: JointPass, function: Callable[..., Tensor], input: Tensor, weight: Tensor, bias: Tensor | None = None
) -> Tensor:
    if weight.ndim != 2 or not joint.trains(weight, bias):
        return function(input, weight, bias)
    fan_out, fan_in = weight.shape
    a = joint.split(input.detach()).reshape(joint.count, -1, fan_in)
    x = input if input.ndim == 2 else input.reshape(-1, fan_in)
    output = _at_own_weights(joint, x, weight, bias)
    shape, rows = (*a.shape[:2], fan_out), a.shape[1] * joint.local.training.steps
    if (move := joint.move_of(bias)) is not None:  # a constant, of which autograd need not know
        output.detach().view(shape).add_(move.rows()[:, None], alpha=joint.local.move_factor)
    joint.tap(weight, output, lambda z: FactoredWeight(a.to(z.dtype), z.reshape(shape), rows).in_smaller_form(), a)
    joint.tap(bias, output, lambda z: DensePart(z.reshape(shape).sum(1)))
    return output if input.ndim == output.ndim == 2 else output.view(*input.shape[:-1], fan_out)


def _at_own_weights(joint: JointPass, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """The outputs for x [C rows, in] at each client's own weight and the shared bias.

    They are [C rows, out] if no client has moved, and else [C, rows, out].
    """
    move, factor = joint.move_of(weight), joint.local.move_factor
    weight, bias = joint.shared(weight), None if bias is None else joint.shared(bias)
    if move is None:
        return affine(x, weight, bias)
    if isinstance(move, FactoredWeight):
        overlaps = torch.bmm(joint.split(x), move.inputs.mT)
        return torch.baddbmm(joint.split(affine(x, weight, bias)), overlaps, move.output_gradients, alpha=factor)
    own = weight.add(move.rows().view(joint.count, *weight.shape), alpha=factor)
    output = torch.bmm(joint.split(x), own.mT)
    return output if bias is None else output.add_(bias)
