"""The sum that the channel forms, built up from chunks of clients."""

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.gradients.chunk import ClientGradients
from airfl_lightning.tensors import exact_arithmetic, statistics_dtype, to_device
from airfl_lightning.wireless.schemes.base import Scheme


def spread_over_entries(per_subchannel: Tensor, dimension: int) -> Tensor:
    """[..., S] to a tensor that broadcasts to [..., d]. Entry i travels on the sub-channel ⌊i S / d⌋."""
    subchannels = per_subchannel.shape[-1]
    if subchannels == 1:
        return per_subchannel
    entries = torch.arange(dimension, device=per_subchannel.device)
    return per_subchannel.index_select(-1, entries * subchannels // dimension)


def needs_rows(scheme: Scheme, subchannels: int) -> bool:
    """Whether norms and weighted sums are not enough, because entries are treated unequally."""
    return subchannels > 1 or type(scheme).encode is not Scheme.encode


class Superposition:
    """One process's part of a round. Both tensors add up over processes.

    The gradients are real, so Re(Σ c_k g_k) = Σ Re(c_k) g_k, and only real weights are needed.

    Args:
        weights: [K, S], the weight ξ_k / K with which each client reaches the estimate.
        power_shares: [K, S], |β|² / B.

    Attributes:
        sums: [1, d], or [2, d] with diagnostics: the noiseless estimate, and the ideal mean.
        per_client: [2, K]: ‖g_k‖² after clipping, and the energy sent times G²/B.
    """

    def __init__(
        self,
        scheme: Scheme,
        weights: np.ndarray,
        power_shares: np.ndarray,
        *,
        clip_norm: float | None,
        dimension: int,
        diagnostics: bool,
        like: Tensor,
    ) -> None:
        num_clients, subchannels = weights.shape
        dtype = torch.promote_types(like.dtype, torch.float32)
        self.sums = like.new_zeros((1 + diagnostics, dimension), dtype=dtype)
        self.per_client = like.new_zeros((2, num_clients), dtype=statistics_dtype(like.device))
        self._scheme = scheme
        self._clip_norm = clip_norm
        self._by_rows = needs_rows(scheme, subchannels)
        self._weights = to_device(weights, self.sums)
        self._mean_weights = self.sums.new_full((num_clients,), 1 / num_clients)
        self._power_shares = to_device(power_shares, self.per_client)

    def add(self, chunk: ClientGradients) -> None:
        with exact_arithmetic(self.sums.device):
            squared_norms = chunk.squared_norms().to(self.per_client.dtype)
            weights, mean_weights = self._weights[chunk.clients], self._mean_weights[chunk.clients]
            shrink = None
            if self._clip_norm is not None:
                shrink = (self._clip_norm / squared_norms.sqrt()).clamp(max=1).to(self.sums.dtype)
                squared_norms = squared_norms.clamp(max=self._clip_norm**2)
                mean_weights = mean_weights * shrink

            if self._by_rows:
                rows = chunk.rows()
                sent = self._add_rows(rows if shrink is None else rows * shrink[:, None], chunk.clients)
            else:
                chunk.add_weighted_sum(weights[:, 0] if shrink is None else weights[:, 0] * shrink, self.sums[0])
                sent = self._power_shares[chunk.clients, 0] * squared_norms
            # A product of its own, so that the estimate has the same bits with and without diagnostics.
            if len(self.sums) == 2:
                chunk.add_weighted_sum(mean_weights, self.sums[1])
            self.per_client[:, chunk.clients] = torch.stack([squared_norms, sent])

    def _add_rows(self, rows: Tensor, clients: slice) -> Tensor:
        symbols, dimension = self._scheme.encode(rows), rows.shape[1]
        self.sums[0] += (spread_over_entries(self._weights[clients], dimension) * symbols).sum(0)
        shares = spread_over_entries(self._power_shares[clients].to(symbols.dtype), dimension)
        return (shares * symbols.square()).sum(1).to(self.per_client.dtype)
