"""The radio's numbers for one round, on the gradients' device."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.base.tensors import statistics_dtype, to_device
from airfl_lightning.wireless.radio import Radio


class ClosedForm(NamedTuple):
    """expected = variances · ‖g_k‖² + shared_variance ‖g‖² + noise G², and bound = (worst_fading + noise) G²."""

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
    power_shares: Tensor
    noise_deviations: Tensor
    active_clients: int
    has_update: bool
    closed_form: ClosedForm | None


def plan_rounds(radio: Radio, rounds: range, like: Tensor) -> list[RoundPlan]:
    """The plans, on the device of ``like`` and in at least float32."""
    sent = radio.transmit(rounds)
    sums = like.new_empty(0, dtype=torch.promote_types(like.dtype, torch.float32))
    statistics = like.new_empty(0, dtype=statistics_dtype(like.device))
    deviations = sent.noise_deviations
    closed_forms: list[ClosedForm | None] = [None] * len(rounds)
    if sent.variances is not None and (worst_fading := sent.worst_fading) is not None:
        numbers = (each.tolist() for each in (sent.shared_variance, worst_fading, sent.predicted_noise))
        closed_forms = list(map(ClosedForm, to_device(sent.variances, statistics), *numbers))
    columns = (
        rounds,
        sent.clients,
        to_device(sent.targets, sums),
        to_device(sent.weights, sums),
        sent.mean_weights,
        to_device(sent.power_shares, statistics),
        to_device(deviations[:, :1] if (deviations == deviations[:, :1]).all() else deviations, sums),
        sent.power_shares.any(2).sum(1).tolist(),
        sent.has_update.tolist(),
        closed_forms,
    )
    return [RoundPlan(*row) for row in zip(*columns, strict=True)]


class Planner:
    """Plans for rounds that follow each other.

    They are made several at a time: combiners are solved in batches, and small NumPy calls take several times as
    long after a round's matrix products have emptied the CPU's caches.
    """

    def __init__(self, radio: Radio, like: Tensor) -> None:
        self._radio, self._like = radio, like
        self._first = 0
        self._plans: list[RoundPlan] = []

    def __call__(self, round_index: int) -> RoundPlan:
        # The groups are fixed, so a resumed run finds each number at the same alignment, which BLAS can feel.
        position = round_index % self._radio.rounds_at_once
        if not self._plans or self._first != round_index - position:
            self._first, self._plans = round_index - position, []
            rounds = range(self._first, self._first + self._radio.rounds_at_once)
            self._plans = plan_rounds(self._radio, rounds, self._like)
        return self._plans[position]
