"""The sum that the channel forms, built up from chunks of clients."""

import torch
from torch import Tensor

from airfl_lightning.base.tensors import exact_arithmetic
from airfl_lightning.gradients.chunk import ClientGradients
from airfl_lightning.wireless.codec import Codec, needs_rows
from airfl_lightning.wireless.round_plan import RoundPlan


def spread_over_entries(per_subchannel: Tensor, dimension: int) -> Tensor:
    """[..., S] to a tensor that broadcasts to [..., d]. Entry i travels on the sub-channel ⌊i S / d⌋."""
    subchannels = per_subchannel.shape[-1]
    if subchannels == 1:
        return per_subchannel
    entries = torch.arange(dimension, device=per_subchannel.device)
    return per_subchannel.index_select(-1, entries * subchannels // dimension)


class Superposition:
    """One process's part of a round. Both tensors add up over processes.

    Attributes:
        sums: [1, d], or [2, d] ``with_mean``: the noiseless estimate, and the ideal mean.
        per_client: [2, K]: ‖g_k‖² after clipping, and the energy sent times G²/B.
    """

    def __init__(
        self, codec: Codec, plan: RoundPlan, *, clip_norm: float | None, dimension: int, with_mean: bool
    ) -> None:
        num_clients, subchannels = plan.weights.shape
        self.sums = plan.weights.new_zeros((1 + with_mean, dimension))
        self.per_client = plan.power_shares.new_zeros((2, num_clients))
        self._codec = codec
        self._plan = plan
        self._clip_norm = clip_norm
        self._by_rows = needs_rows(codec.scheme, subchannels)

    def add(self, chunk: ClientGradients) -> None:
        plan, clients = self._plan, chunk.clients
        with exact_arithmetic(self.sums.device):
            squared_norms, sent = self.per_client[:, clients]
            squared_norms.copy_(chunk.squared_norms())
            weights, mean_weights, shrink = plan.weights[clients, 0], plan.mean_weights[clients], None
            if self._clip_norm is not None:
                shrink = (self._clip_norm / squared_norms.sqrt()).clamp(max=1).to(self.sums.dtype)
                squared_norms.clamp_(max=self._clip_norm**2)
                weights, mean_weights = weights * shrink, mean_weights * shrink

            if self._by_rows:
                sent.copy_(self._add_rows(chunk.rows() if shrink is None else chunk.rows() * shrink[:, None], clients))
            else:
                torch.mul(plan.power_shares[clients, 0], squared_norms, out=sent)
                chunk.add_weighted_sum(weights, self.sums[0])
            # A product of its own, so that the estimate has the same bits with and without diagnostics.
            if len(self.sums) == 2:
                chunk.add_weighted_sum(mean_weights, self.sums[1])

    def _add_rows(self, rows: Tensor, clients: slice) -> Tensor:
        symbols, dimension = self._codec.encode(rows, self._plan.round_index, clients.start or 0), rows.shape[1]
        self.sums[0] += (spread_over_entries(self._plan.weights[clients], dimension) * symbols).sum(0)
        shares = spread_over_entries(self._plan.power_shares[clients].to(symbols.dtype), dimension)
        return (shares * symbols.square()).sum(1)
