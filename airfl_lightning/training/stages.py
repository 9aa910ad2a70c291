"""The five stages of a round, set up for one process of one fit."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor
from torch.optim import Optimizer

from airfl_lightning.base.federation import Cohort
from airfl_lightning.base.lookahead import Lookahead, rounds_at_once
from airfl_lightning.data.rounds import RoundBatch, RoundSampler
from airfl_lightning.gradients.chunk import ClientGradients
from airfl_lightning.gradients.engine import Engine
from airfl_lightning.gradients.work import ClientWork
from airfl_lightning.training.ranks import Ranks
from airfl_lightning.transforms.chain import Chain
from airfl_lightning.wireless import AirComp, Reception
from airfl_lightning.wireless.ledger import Ledger
from airfl_lightning.wireless.round_plan import RoundPlan, plans_of


class Selected(NamedTuple):
    """A round's cohort, with what the data and the uplink made of it: its samples, and how it will arrive."""

    round_index: int
    cohort: Cohort
    samples: RoundBatch
    plan: RoundPlan


class Messages(NamedTuple):
    """The x_k in chunks. Once they are sent, ``true_update`` holds this process's part of Σ q_k g_k, if asked for."""

    chunks: Iterable[ClientGradients]
    true_update: Tensor | None


class Stages:
    """Each method is one stage. Chunks of clients are made as the uplink asks for them, so none has to wait."""

    def __init__(
        self,
        sampler: RoundSampler,
        engine: Engine,
        chain: Chain,
        aircomp: AirComp,
        ledger: Ledger,
        optimizer: Optimizer,
        ranks: Ranks,
    ) -> None:
        self._sampler, self._engine, self._chain, self._aircomp = sampler, engine, chain, aircomp
        self._ledger, self._optimizer, self._ranks = ledger, optimizer, ranks
        samples_per_round = engine.local_steps * aircomp.link.clients_per_round * sampler.batch_size
        self._ahead = Lookahead(self._select, min(aircomp.uplink.rounds_at_once, rounds_at_once(samples_per_round)))

    def select(self, round_index: int) -> Selected:
        """1. Who takes part. That is decided here, and the data and the uplink are told."""
        return self._ahead(round_index)

    def train_locally(self, samples: RoundBatch) -> ClientWork:
        """2. The updates g_k of this process's clients. One that remembers something stays with its process."""
        own = self._ranks.share_of(len(samples.clients))
        if self._chain.state_entries:
            ids = self._ranks.share_of(self._aircomp.link.num_clients)
            own = range(*samples.clients.searchsorted([ids.start, ids.stop]))
        return ClientWork(self._engine, samples, own, self._optimizer.param_groups[0]["lr"])

    def encode(self, updates: ClientWork, selected: Selected, diagnostics: bool) -> Messages:
        """3. What they send. Without transforms, that is the updates themselves."""
        true_update = self._engine.like.new_zeros(self._chain.size) if diagnostics and self._chain.runners else None
        return Messages(self._chain.encode(updates, selected.round_index, selected.cohort, true_update), true_update)

    def send(self, messages: Messages, selected: Selected, diagnostics: bool) -> Reception:
        """4. The server's estimate x̂ of Σ q_k x_k."""
        ranks = self._ranks
        reception = self._aircomp.aggregate(
            messages.chunks, selected.plan, diagnostics=diagnostics, sum_over_ranks=ranks.sum, adds_noise=not ranks.rank
        )
        self._ledger.add(selected.round_index, selected.cohort.clients, reception.power_shares, reception.channel_uses)
        return reception

    def decode(self, reception: Reception, messages: Messages, round_index: int) -> Reception:
        """5. The server's ĝ, for its optimiser."""
        if not self._chain.runners:
            return reception
        update = self._chain.decode(reception.estimate, round_index, reception.has_update)
        if messages.true_update is None:
            return replace(reception, update=update)
        true_update = self._ranks.sum(messages.true_update)
        total = (update - true_update).square_().sum().to(reception.squared_norms.dtype)
        return replace(reception, update=update, true_update=true_update, total=total)

    def _select(self, rounds: range) -> list[Selected]:
        uplink = self._aircomp.uplink
        cohorts = [uplink.federation.cohort(index) for index in rounds]
        steps = [self._engine.local_steps] * len(rounds)
        samples = map(self._sampler.draw, rounds, steps, cohorts)
        plans = plans_of(uplink.transmit(rounds, cohorts), self._engine.like)
        return list(map(Selected, rounds, cohorts, samples, plans))
