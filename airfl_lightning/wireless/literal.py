"""The air symbol by symbol, for schemes that choose their own symbols and for impairments.

    y = at_server( Σ_k a_k h_k at_client(c s_k) + z )

One client follows another, so memory does not grow with their number. ``air.py`` is the fast path, which serves
where all of this is linear.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.base.deferred import check_soon, is_checked
from airfl_lightning.base.randomness import Purpose, torch_seed
from airfl_lightning.base.tensors import exact_arithmetic, indices_on, statistics_dtype, to_device
from airfl_lightning.errors import ResultWarning
from airfl_lightning.gradients.chunk import ClientGradients, DenseGradients
from airfl_lightning.wireless.diagnostics import Diagnostics
from airfl_lightning.wireless.impairments import Impairment
from airfl_lightning.wireless.modems import LinearModem, OwnModem
from airfl_lightning.wireless.plan import Plan
from airfl_lightning.wireless.reception import Cost, Reception
from airfl_lightning.wireless.schemes.built_in import CLOSED_FORMS
from airfl_lightning.wireless.schemes.calls import SYMBOL_ROUNDING
from airfl_lightning.wireless.schemes.symbols import SymbolContext, SymbolScheme
from airfl_lightning.wireless.uplinks.base import Uplink
from airfl_lightning.wireless.user_calls import checked_call

_ENTRIES_PER_GROUP = 2**20


def sends_twice(uplink: Uplink) -> bool:
    """Whether the clients must be computed twice in each round.

    An impairment at the clients acts on true watts. So the common factor c must be known before the first client sends,
    and c depends on all messages.
    """
    return any(type(each).at_client is not Impairment.at_client for each in uplink.impairments)


class LiteralRound:
    """Sends one round symbol by symbol, for the clients of this process."""

    def __init__(self, uplink: Uplink, plan: Plan, sum_over_ranks: Callable[[Tensor], object]) -> None:
        assert plan.true_fading is not None
        assert plan.estimates is not None
        self._uplink, self._plan, self._sum_over_ranks = uplink, plan, sum_over_ranks
        self._modem = (OwnModem if isinstance(uplink.scheme, SymbolScheme) else LinearModem)(uplink, plan)
        self._complex = plan.like.new_empty(0, dtype=plan.like.dtype.to_complex())
        self._statistics = plan.like.new_empty(0, dtype=statistics_dtype(plan.like.device))
        self._channels = uplink.link.gains[plan.clients, :, None] * plan.true_fading  # a_k h_k, [m, S, M]
        self._estimates = plan.estimates
        self._slots = np.zeros(len(plan.clients), dtype=int) if plan.slots is None else plan.slots

    def carry(
        self,
        chunks: Iterable[ClientGradients],
        rehearsal: Iterable[ClientGradients],
        observer: Diagnostics | None,
        adds_noise: bool,
    ) -> Reception:
        """Send the messages in ``chunks``, and return what the server makes of them.

        ``rehearsal`` gives the same messages again. If the uplink ``sends_twice``, it is read first, to find c.
        """
        uplink, plan, link, count = self._uplink, self._plan, self._uplink.link, len(self._plan.clients)
        closed_form = None
        if observer and "expected" not in uplink.claims.empty:
            closed_form = CLOSED_FORMS[type(uplink.scheme)](uplink.scheme, link, self._slots, plan.targets, plan.like)

        # 1. The factor c. Without impairments at the clients, the sum is linear in it, and it can be applied later.
        early_factor = None
        if sends_twice(uplink):
            measured = self._statistics.new_zeros((2, count))
            for _ in self._modulated(rehearsal, measured):
                pass
            self._sum_over_ranks(measured)
            early_factor = _inverse_root(uplink.squared_level(plan, *measured))

        # 2. Each client modulates and sends, and the channel adds the symbols up in every slot and at every antenna.
        y = self._complex.new_zeros((self._slots.max() + 1, link.antennas, uplink.channel_uses))
        # For each client: ‖x_k‖², ‖s_k‖², the energy that it radiates, its largest power, and its side information.
        per_client = self._statistics.new_zeros((4 + self._modem.side_size, count))
        for position, symbols, powers, context in self._modulated(chunks, per_client, observer, closed_form):
            with exact_arithmetic(y.device):
                if early_factor is not None:
                    symbols = self._at_client(symbols * early_factor, context, after_antenna=False)
                    powers = _powers(symbols)
                per_client[2, position], per_client[3, position] = powers.sum(), powers.max()
                symbols = self._at_client(symbols, context, after_antenna=True)
                y[self._slots[position]].addcmul_(self._modem.over_symbols(self._channels[position].T), symbols)
        self._sum_over_ranks(per_client)
        squared_norms, symbol_energies, radiated, peaks = per_client[:4]
        squared_level = uplink.squared_level(plan, squared_norms, symbol_energies)  # 1/c²
        if early_factor is None:
            factor = _inverse_root(squared_level)
            y, radiated, peaks = y.mul_(factor), radiated * factor.square(), peaks * factor.square()

        # 3. The receiver adds its noise. The server then makes an estimate of each slot, and one of them all.
        if adds_noise:
            y.add_(self._modem.unit_noise(len(y)), alpha=math.sqrt(link.noise_w / 2))
        self._sum_over_ranks(torch.view_as_real(y))
        sums = [self._demodulated(slot, each, per_client[4:].T, squared_level) for slot, each in enumerate(y)]
        estimate = uplink.recover(torch.stack(sums), plan)

        measures: dict[str, Any] = observer.finish(estimate, squared_norms, self._sum_over_ranks) if observer else {}
        if closed_form:
            self._sum_over_ranks(closed_form.sums)
            measures["expected"] = closed_form.expected(squared_norms, link.noise_w * squared_level)
        if early_factor is not None and is_checked(radiated, plan.round_index):
            check_soon(_warn_of_overspending, radiated.max() / link.budget)
        senders, sender_uses = plan.active_clients, plan.sender_uses
        if isinstance(uplink.scheme, SymbolScheme):
            senders = int(symbol_energies.count_nonzero())
            sender_uses = senders * uplink.channel_uses
        return Reception(
            estimate=estimate,
            clients=plan.clients,
            has_update=plan.has_update,
            squared_norms=squared_norms,
            gradient_bound=uplink.largest_energies(squared_norms)[0].sqrt(),
            active_clients=senders,
            power_shares=radiated / link.budget,
            channel_uses=plan.channel_uses,
            cost=Cost(plan.channel_uses, radiated, sender_uses),
            peak_symbol_w=peaks.max(),
            update=estimate,
            true_update=measures.get("ideal"),
            **measures,
        )

    def _modulated(
        self,
        chunks: Iterable[ClientGradients],
        per_client: Tensor,
        observer: Diagnostics | None = None,
        closed_form: Any = None,
    ) -> Iterator[tuple[int, Tensor, Tensor, SymbolContext]]:
        """Each client's position, symbols s_k [1, uses], their powers and its context. It fills in ``per_client``."""
        limit, count = self._uplink.power.gradient_bound, max(1, _ENTRIES_PER_GROUP // self._uplink.link.dimension)
        for positions, rows in (group for chunk in chunks for group in chunk.row_groups(count)):
            with exact_arithmetic(rows.device):
                squared_norms = rows.square().sum(1).to(per_client.dtype)
                if limit is not None:
                    rows *= (limit / squared_norms.sqrt()).clamp(max=1)[:, None]
                    squared_norms.clamp_(max=limit**2)
                per_client[0, positions] = squared_norms
                if observer:
                    observer.see_messages(DenseGradients(positions, rows), None)
                if closed_form:
                    closed_form.add(rows, positions)
            for position, row in enumerate(rows.split(1), positions.start):
                with exact_arithmetic(rows.device):
                    context = self._context(slice(position, position + 1))
                    if len(per_client) > 4:
                        per_client[4:, position] = self._modem.side_information(row, context)[0]
                    symbols = self._modem.modulate(row, position, context)
                    powers = _powers(symbols)
                    per_client[1, position] = powers.sum()
                yield position, symbols, powers, context

    def _demodulated(self, slot: int, y: Tensor, side_information: Tensor, squared_level: Tensor) -> Tensor:
        """x̂_j [n], from what the antennas get in one slot, [M, uses]."""
        y = y.T.contiguous()
        positions, like, noise_w = np.flatnonzero(self._slots == slot), self._plan.like, self._uplink.link.noise_w
        told = side_information[indices_on(positions, like)].to(like)
        context = self._context(positions, side_information=told, noise_w=like.new_full((), noise_w))
        with exact_arithmetic(y.device):
            for place, impairment in enumerate(self._uplink.impairments):
                y = _impaired(impairment, "at_server", y, context, (2 * place + 1) << 32 | slot)
            context = replace(context, noise_w=(noise_w * squared_level).to(like))
            return self._modem.demodulate(y * squared_level.sqrt(), context)

    def _at_client(self, symbols: Tensor, context: SymbolContext, after_antenna: bool) -> Tensor:
        for place, impairment in enumerate(self._uplink.impairments):
            if impairment.after_antenna == after_antenna:
                symbols = _impaired(
                    impairment, "at_client", symbols, context, 2 * place << 32 | int(context.clients[0])
                )
        return symbols

    def _context(self, positions: slice | np.ndarray, **of_the_server: Any) -> SymbolContext:
        """The context for these clients. It holds copies, so that the user's code may change them."""
        plan, link = self._plan, self._uplink.link
        return SymbolContext(
            round_index=plan.round_index,
            size=link.dimension,
            link=link,
            clients=plan.clients[positions].copy(),
            weights=to_device(plan.targets[positions, None].copy(), plan.like),
            gains=to_device(link.gains[plan.clients[positions]], plan.like),
            estimates=to_device(self._estimates[positions].copy(), self._complex),
            seed=self._uplink.seed,
            **of_the_server,
        )


def _impaired(impairment: Impairment, side: str, symbols: Tensor, context: SymbolContext, stream: int) -> Tensor:
    if getattr(type(impairment), side) is getattr(Impairment, side):
        return symbols
    key, seed = "model.channel.impairments", torch_seed(context.seed, Purpose.IMPAIRING, context.round_index, stream)
    return checked_call(key, impairment, side, [symbols, context], symbols, seed, context.round_index)


def _warn_of_overspending(largest_share: float) -> None:
    if largest_share > 1 + SYMBOL_ROUNDING:
        warnings.warn(
            "model.channel.impairments make a client radiate more than its budget. The clock counts that energy, but "
            "the run does not compare fairly with others at the same model.power.max_w.",
            ResultWarning,
            stacklevel=1,
        )


def _powers(symbols: Tensor) -> Tensor:
    squares = torch.view_as_real(symbols.resolve_conj()).square()
    return squares[..., 0] + squares[..., 1]


def _inverse_root(squared_level: Tensor) -> Tensor:
    """The common factor c from 1/c². It is 0 if there is nothing to send."""
    return torch.where(squared_level > 0, squared_level.rsqrt(), 0)
