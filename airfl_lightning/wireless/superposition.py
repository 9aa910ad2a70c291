"""The sum that the channel forms, built up from chunks of clients."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from airfl_lightning.base.tensors import exact_arithmetic
from airfl_lightning.gradients.chunk import ClientGradients
from airfl_lightning.wireless.codec import Codec
from airfl_lightning.wireless.round_plan import RoundPlan

# Weights [m, 1] or [m, S], and the tensor [d] that collects Σ weights[k] g_k.
Tap = tuple[Tensor, Tensor]


def spread_over_entries(per_subchannel: Tensor, dimension: int) -> Tensor:
    """[..., S] to a tensor that broadcasts to [..., d]. Entry i travels on the sub-channel ⌊i S / d⌋."""
    subchannels = per_subchannel.shape[-1]
    if subchannels == 1:
        return per_subchannel
    return per_subchannel.index_select(-1, _subchannel_of_entries(subchannels, dimension, per_subchannel.device))


@functools.lru_cache(maxsize=1)
def _subchannel_of_entries(subchannels: int, dimension: int, device: torch.device) -> Tensor:
    return (torch.arange(dimension, device=device) * subchannels // dimension).int()


class Superposition:
    """One process's part of a round. Both tensors add up over processes.

    Args:
        clip_norm: G, if it is fixed.
        taps: Further sums of the clipped gradients, for the diagnostics. Each is a product of its own, so the
            signal has the same bits with and without them.

    Attributes:
        signal: Σ w_k g_k, [d].
        per_client: [2, m]: ‖g_k‖² after clipping, and the energy sent times G²/B.
    """

    def __init__(
        self, codec: Codec, plan: RoundPlan, dimension: int, clip_norm: float | None, taps: Sequence[Tap]
    ) -> None:
        self.signal = plan.weights.new_zeros(dimension)
        self.per_client = plan.power_shares.new_zeros((2, len(plan.clients)))
        self._codec, self._plan, self._clip_norm, self._taps = codec, plan, clip_norm, taps

    def add(self, chunk: ClientGradients) -> None:
        plan, clients = self._plan, chunk.clients
        with exact_arithmetic(self.signal.device):
            squared_norms, sent = self.per_client[:, clients]
            energies = chunk.block_squared_norms(1 if self._codec.encodes else plan.weights.shape[1]).to(sent.dtype)
            torch.sum(energies, 1, out=squared_norms)
            shrink = None
            if self._clip_norm is not None:
                shrink = (self._clip_norm / squared_norms.sqrt()).clamp(max=1)[:, None]
                energies, shrink = energies * shrink.square(), shrink.to(self.signal.dtype)
                squared_norms.clamp_(max=self._clip_norm**2)
            if self._codec.encodes:
                sent.copy_(self._add_symbols(chunk.rows() if shrink is None else chunk.rows() * shrink, clients))
            else:
                torch.sum(energies * plan.power_shares[clients], 1, out=sent)
                _add_weighted_sum(chunk, plan.weights, shrink, self.signal)
            for weights, total in self._taps:
                _add_weighted_sum(chunk, weights, shrink, total)

    def _add_symbols(self, rows: Tensor, clients: slice) -> Tensor:
        """Send the rows entry by entry, and return the energies [C]."""
        plan, dimension = self._plan, rows.shape[1]
        symbols = self._codec.encode(rows, plan.round_index, plan.clients[clients])
        self.signal += (spread_over_entries(plan.weights[clients], dimension) * symbols).sum(0)
        shares = spread_over_entries(plan.power_shares[clients].to(symbols.dtype), dimension)
        return (shares * symbols.square()).sum(1)


def _add_weighted_sum(chunk: ClientGradients, weights: Tensor, shrink: Tensor | None, total: Tensor) -> None:
    own = weights[chunk.clients]
    chunk.add_weighted_sum(own if shrink is None else own * shrink, total)
