"""The sum that the channel forms, built up from chunks of clients."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from airfl_lightning.base.tensors import exact_arithmetic, statistics_dtype
from airfl_lightning.gradients.chunk import ClientGradients, DenseGradients
from airfl_lightning.transforms.runner import Runner
from airfl_lightning.wireless.round_plan import RoundPlan

# Weights [m, 1] or [m, S], and the tensor [n] that collects Σ weights[k] x_k.
Tap = tuple[Tensor, Tensor]


def spread_over_entries(per_subchannel: Tensor, size: int) -> Tensor:
    """[..., S] to a tensor that broadcasts to [..., n]. Entry i travels on the sub-channel ⌊i S / n⌋."""
    subchannels = per_subchannel.shape[-1]
    if subchannels == 1:
        return per_subchannel
    return per_subchannel.index_select(-1, _subchannel_of_entries(subchannels, size, per_subchannel.device))


@functools.lru_cache(maxsize=1)
def _subchannel_of_entries(subchannels: int, size: int, device: torch.device) -> Tensor:
    return (torch.arange(size, device=device) * subchannels // size).int()


class Superposition:
    """One process's part of a round. Both tensors add up over processes.

    Args:
        encoder: Runs the scheme's own ``encode``, if it has one.
        clip_norm: G, if it is fixed.
        taps: Further sums of the clipped gradients, for the diagnostics. Each is a product of its own, so the
            signal has the same bits with and without them.

    Attributes:
        signal: Σ w_k x_k, [n].
        per_client: [3, m]: ‖x_k‖² after clipping, the energy sent times G²/B, and that of any encoded symbols.
    """

    def __init__(
        self, encoder: Runner | None, plan: RoundPlan, size: int, clip_norm: float | None, taps: Sequence[Tap]
    ) -> None:
        self.signal = plan.weights.new_zeros(size)
        self.per_client = plan.weights.new_zeros((3, len(plan.clients)), dtype=statistics_dtype(self.signal.device))
        self._encoder, self._plan, self._clip_norm, self._taps = encoder, plan, clip_norm, taps

    def add(self, chunk: ClientGradients) -> None:
        plan, clients = self._plan, chunk.clients
        with exact_arithmetic(self.signal.device):
            squared_norms, sent, of_symbols = self.per_client[:, clients]
            energies = chunk.block_squared_norms(1 if self._encoder else plan.weights.shape[1]).to(sent.dtype)
            torch.sum(energies, 1, out=squared_norms)
            shrink = None
            if self._clip_norm is not None:
                shrink = (self._clip_norm / squared_norms.sqrt()).clamp(max=1)[:, None]
                energies, shrink = energies * shrink.square(), shrink.to(self.signal.dtype)
                squared_norms.clamp_(max=self._clip_norm**2)
            for weights, total in self._taps:
                _add_weighted_sum(chunk, weights, shrink, total)
            if self._encoder:
                rows = chunk.rows() if shrink is None else chunk.rows() * shrink
                symbols = self._encoder.encode(rows, plan.round_index, plan.clients[clients])
                chunk = DenseGradients(clients, symbols)
                energies, shrink = chunk.block_squared_norms(plan.weights.shape[1]), None
                of_symbols.copy_(energies.sum(1))
            _add_weighted_sum(chunk, plan.weights, shrink, self.signal)
            if plan.power_shares is not None:
                torch.sum(energies * plan.power_shares[clients], 1, out=sent)


def _add_weighted_sum(chunk: ClientGradients, weights: Tensor, shrink: Tensor | None, total: Tensor) -> None:
    own = weights[chunk.clients]
    chunk.add_weighted_sum(own if shrink is None else own * shrink, total)
