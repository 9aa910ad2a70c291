"""Who takes part in each round. That is decided here, and the data and the uplink are told."""

from functools import partial
from typing import NamedTuple

from torch import Tensor

from airfl_lightning.base.lookahead import Lookahead, rounds_at_once
from airfl_lightning.data.rounds import RoundBatch, RoundSampler
from airfl_lightning.wireless.round_plan import RoundPlan, plans_of
from airfl_lightning.wireless.uplinks import Uplink


class Selected(NamedTuple):
    """A round's cohort: the samples that it trains on, and how it will arrive."""

    samples: RoundBatch
    plan: RoundPlan


def schedule(sampler: RoundSampler, local_steps: int, uplink: Uplink, like: Tensor) -> Lookahead[Selected]:
    """From a round's number to its cohort, on the device of ``like``."""
    samples_per_round = local_steps * uplink.link.clients_per_round * sampler.batch_size
    count = min(uplink.rounds_at_once, rounds_at_once(samples_per_round))
    return Lookahead(partial(_select, sampler, local_steps, uplink, like), count)


def _select(sampler: RoundSampler, local_steps: int, uplink: Uplink, like: Tensor, rounds: range) -> list[Selected]:
    cohorts = [uplink.federation.cohort(index) for index in rounds]
    samples = [sampler.draw(index, local_steps, cohort) for index, cohort in zip(rounds, cohorts, strict=True)]
    return list(map(Selected, samples, plans_of(uplink.transmit(rounds, cohorts), like)))
