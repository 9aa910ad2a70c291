"""The clients' gradients of linear layers, kept as their two factors.

With inputs A_k and output gradients Z_k, client k's weight gradient is Z_kᵀ A_k. Its squared norm is the
sum of the entries of (A_k A_kᵀ) ∘ (Z_k Z_kᵀ), and a weighted sum over clients is one matrix product.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from airfl_lightning.gradients.chunk import ClientGradients, DenseGradients

# From this many rows per client, forming each gradient once is cheaper than Gram matrices and two sums.
_DENSE_FROM_ROWS = 64
_MAX_DENSE_ENTRIES = 2**23


@dataclass
class _FactoredWeight:
    """Z_kᵀ A_k, from inputs [C, rows, in] and output gradients [C, rows, out]."""

    clients: slice
    inputs: Tensor
    output_gradients: Tensor

    def squared_norms(self) -> Tensor:
        a, z = self.inputs, self.output_gradients
        # Rounding can take the sum below zero when a client's samples cancel each other.
        return torch.bmm(a, a.mT).mul_(torch.bmm(z, z.mT)).sum((1, 2)).clamp_(min=0)

    def add_weighted_sum(self, weights: Tensor, total: Tensor) -> None:
        a, z = self.inputs, self.output_gradients * weights.view(-1, 1, 1)
        total.view(z.shape[2], a.shape[2]).addmm_(z.flatten(0, 1).T, a.flatten(0, 1))

    def rows(self) -> Tensor:
        return torch.bmm(self.output_gradients.mT, self.inputs).flatten(1)


def weight_gradients(clients: slice, inputs: Tensor, output_gradients: Tensor) -> ClientGradients:
    """A layer's weight gradients, in the cheaper of the two forms for its shape."""
    factored = _FactoredWeight(clients, inputs, output_gradients)
    rows, fan_in, fan_out = *inputs.shape[1:], output_gradients.shape[2]
    is_smaller = fan_in * fan_out < rows * (fan_in + fan_out)
    if is_smaller or (rows >= _DENSE_FROM_ROWS and len(inputs) * fan_in * fan_out <= _MAX_DENSE_ENTRIES):
        return DenseGradients(clients, factored.rows())
    return factored


@dataclass
class LayerwiseGradients:
    """A chunk's gradients, parameter by parameter. Entries that no part covers are zero."""

    clients: slice
    parts: list[tuple[slice, ClientGradients]]
    dimension: int

    def squared_norms(self) -> Tensor:
        return torch.stack([part.squared_norms() for _, part in self.parts]).sum(0)

    def add_weighted_sum(self, weights: Tensor, total: Tensor) -> None:
        for entries, part in self.parts:
            part.add_weighted_sum(weights, total[entries])

    def rows(self) -> Tensor:
        blocks = [(entries, part.rows()) for entries, part in self.parts]
        first = blocks[0][1]
        rows = first.new_zeros((len(first), self.dimension))
        for entries, block in blocks:
            rows[:, entries] = block
        return rows
