"""The three things that can be asked of the clients' gradients."""

from typing import Protocol

import torch
from torch import Tensor


class ClientGradients(Protocol):
    """The gradients of C consecutive clients. Results are in float32 or better."""

    clients: slice

    def squared_norms(self) -> Tensor:
        """‖g_k‖², [C]."""

    def add_weighted_sum(self, weights: Tensor, total: Tensor) -> None:
        """Add Σ_k weights[k] g_k to ``total`` [d]."""

    def rows(self) -> Tensor:
        """The gradients themselves, [C, d]."""


class DenseGradients:
    """Gradients that exist as a matrix [C, d]."""

    def __init__(self, clients: slice, rows: Tensor) -> None:
        self.clients = clients
        self._rows = rows.detach().to(torch.promote_types(rows.dtype, torch.float32))

    def squared_norms(self) -> Tensor:
        # `sum` adds pairwise; `vector_norm` loses digits over a million float32 entries.
        return self._rows.square().sum(1)

    def add_weighted_sum(self, weights: Tensor, total: Tensor) -> None:
        total[None].addmm_(weights[None], self._rows)

    def rows(self) -> Tensor:
        return self._rows
