"""The uplink's numbers for one round, on the gradients' device."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.base.tensors import statistics_dtype, to_device
from airfl_lightning.wireless.transmissions import Transmissions


class ClosedForm(NamedTuple):
    """expected = variances · ‖x_k‖² + shared_variance ‖x‖² + noise G², and bound = (worst_fading + noise) G²."""

    variances: Tensor
    shared_variance: float
    worst_fading: float
    noise: float


class RoundPlan(NamedTuple):
    """One round of ``Transmissions``, which describes the fields. It is known before any gradient.

    ``noise_deviations`` is [1] where all sub-channels have the same.
    """

    round_index: int
    clients: np.ndarray
    targets: Tensor
    weights: Tensor
    mean_weights: np.ndarray
    power_shares: Tensor | None
    channel_uses: float | None
    peak_snrs: np.ndarray | None
    noise_deviations: Tensor | None
    active_clients: int
    has_update: bool
    closed_form: ClosedForm | None


def plans_of(sent: Transmissions, like: Tensor) -> list[RoundPlan]:
    """Round by round, on the device of ``like`` and in at least float32."""
    sums = like.new_empty(0, dtype=torch.promote_types(like.dtype, torch.float32))
    statistics = like.new_empty(0, dtype=statistics_dtype(like.device))
    absent: list[Any] = [None] * len(sent.rounds)
    closed_forms, deviations = absent, sent.noise_deviations
    if sent.variances is not None and (worst_fading := sent.worst_fading) is not None:
        numbers = (each.tolist() for each in (sent.shared_variance, worst_fading, sent.predicted_noise))
        closed_forms = list(map(ClosedForm, to_device(sent.variances, statistics), *numbers))
    if deviations is not None and (deviations == deviations[:, :1]).all():
        deviations = deviations[:, :1]
    columns = (
        sent.rounds,
        sent.clients,
        to_device(sent.targets, sums),
        to_device(sent.weights, sums),
        sent.mean_weights,
        absent if sent.power_shares is None else to_device(sent.power_shares, statistics),
        absent if sent.channel_uses is None else sent.channel_uses.tolist(),
        absent if sent.peak_snrs is None else sent.peak_snrs,
        absent if deviations is None else to_device(deviations, sums),
        sent.active_clients.tolist(),
        sent.has_update.tolist(),
        closed_forms,
    )
    return [RoundPlan(*row) for row in zip(*columns, strict=True)]
