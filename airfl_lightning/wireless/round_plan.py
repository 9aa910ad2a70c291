"""What a round's channel and precoder do to each client, worked out before any gradient exists."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.base.tensors import statistics_dtype, to_device
from airfl_lightning.errors import InputError
from airfl_lightning.wireless.channel import Fading
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import Precoding, Scheme
from airfl_lightning.wireless.schemes.ideal import Ideal

_BUDGET_ROUNDING = 1e-9


class RoundPlan(NamedTuple):
    """G only scales the noise, so all of this is known in advance, and one pass over the clients suffices.

    Attributes:
        weights: [K, S], the weight ξ_k / K with which each client reaches the estimate. The gradients are
            real, so Re(Σ c_k g_k) = Σ Re(c_k) g_k, and the real part can be taken here.
        mean_weights: [K], all 1/K.
        power_shares: [K, S], |β|² / B.
        noise_deviations: [1] or [S], the standard deviation of the recovered noise per unit G.
        noise_energy: The recovered noise's mean squared norm per unit G².
    """

    round_index: int
    weights: Tensor
    mean_weights: Tensor
    power_shares: Tensor
    noise_deviations: Tensor
    noise_energy: float
    active_clients: int
    has_update: bool


def plan_round(scheme: Scheme, link: Link, fading: Fading, round_index: int, like: Tensor) -> RoundPlan:
    """The plan, on the device of ``like`` and in at least float32."""
    beta, receiver_scale = _checked(scheme, scheme.precode(fading.estimates, link), link, fading.true.shape)
    arrivals = beta if isinstance(scheme, Ideal) else link.gains * fading.true * beta
    deviations = np.atleast_1d(receiver_scale) * math.sqrt(link.noise_w / 2)
    blocks = len(deviations)
    block_sizes = np.diff(-(-np.arange(blocks + 1) * link.dimension // blocks))
    sums = like.new_empty(0, dtype=torch.promote_types(like.dtype, torch.float32))
    statistics = like.new_empty(0, dtype=statistics_dtype(like.device))
    return RoundPlan(
        round_index,
        weights=to_device(arrivals.real * receiver_scale, sums),
        mean_weights=sums.new_full((link.num_clients,), 1 / link.num_clients),
        power_shares=to_device(np.minimum(np.abs(beta) ** 2 / link.budget, 1), statistics),
        noise_deviations=to_device(deviations, sums),
        noise_energy=float((block_sizes * deviations**2).sum()),
        active_clients=int(np.count_nonzero(beta.any(axis=1))),
        has_update=bool(deviations.any()),
    )


def _checked(scheme: Scheme, precoding: Precoding, link: Link, shape: tuple[int, ...]) -> Precoding:
    """Hold every scheme, a user's too, to the shapes and to the budget."""
    refused, (beta, scale) = f"model.scheme = {type(scheme).__name__} is refused", precoding
    if np.shape(beta) != shape or np.shape(scale) not in ((), (1,), shape[1:]):
        raise InputError(
            f"{refused}: beta has the shape {np.shape(beta)} and receiver_scale {np.shape(scale)}, "
            f"but they must have {shape}, and () or {shape[1:]}"
        )
    if np.iscomplexobj(scale) or not np.isfinite(scale).all():
        raise InputError(f"{refused}: its receiver_scale, {scale}, must be real and finite")
    peak = np.abs(beta).max() ** 2 / link.budget
    if not peak <= 1 + _BUDGET_ROUNDING and not isinstance(scheme, Ideal):
        raise InputError(f"{refused}: |beta|² reaches {peak:.6g} times link.budget, which is the limit")
    return Precoding(beta, scale)
