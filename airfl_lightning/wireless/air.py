"""The air, in the order in which it happens.

    y = Σ_k a_k h_k β_k x_k / G + z,        x̂ = G · scale · Re(fᴴ y)

If symbols are packed, x_k holds two entries in each complex number, and the receiver keeps both parts of y.

Steps 1 to 3 need no message, so ``plan_arrivals`` takes them for several rounds ahead. What is left of the formula is a
weighted sum of the messages plus noise, which ``carry`` forms in steps 4 to 9. A digital or ideal uplink makes a plan
of its own, and joins at step 4. Impairments and a scheme's own symbols leave no weighted sum, so ``literal.py`` takes
the place of ``carry`` for them.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.base.tensors import exact_arithmetic, spread_over_blocks, statistics_dtype, to_device
from airfl_lightning.gradients.chunk import ClientGradients, DenseGradients
from airfl_lightning.wireless.closed_form import with_closed_form
from airfl_lightning.wireless.diagnostics import Diagnostics
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.plan import Plan
from airfl_lightning.wireless.reception import Cost, Reception
from airfl_lightning.wireless.schemes import calls
from airfl_lightning.wireless.sums import WeightedSums
from airfl_lightning.wireless.uplinks.base import Uplink


def plan_arrivals(uplink: Uplink, silent: Plan, links: list[Link]) -> Plan:
    """The weight c_k with which each client of R rounds arrives, and the noise beside it."""
    link, clients = uplink.link, silent.clients

    # 1. Fading: the channels h, and their estimates ĥ.
    fadings = uplink.fade(silent)

    # 2. Precoding: from the estimates alone, the scheme picks each β_k, and the receiver's scale and combiner f.
    precodings = calls.precode(uplink.scheme, uplink.traits, fadings, links)
    beta, scales, combiners = calls.stacked(precodings)
    power_shares = calls.within_budget(uplink.scheme, _squared(beta) / link.budget)

    # 3. Arrival: client k has the complex factor scale · a_k fᴴh_k β_k. Unless symbols are packed, only its real
    # part counts.
    true, estimates = (_combined(combiners, each) for each in zip(*fadings, strict=True))
    amplitudes = link.gains[clients] * scales[:, None]
    weights = amplitudes * _product(true, beta)
    mean_weights = amplitudes * uplink.channel.mean_factors[clients, None] * _product(estimates, beta)
    if not link.packed:
        weights, mean_weights = weights.real.copy(), mean_weights.real.copy()
    deviations = scales * math.sqrt(link.noise_w / 2)
    if combiners is not None:
        deviations *= np.sqrt(_squared(combiners).sum(2))

    gains = np.stack([_squared(fading.true).sum(2) for fading in fadings])
    plan = replace(
        silent,
        weights=weights,
        mean_weights=mean_weights,
        power_shares=power_shares,
        budget=np.full(len(links), link.budget),
        channel_uses=np.full(len(links), uplink.channel_uses),
        sender_uses=np.count_nonzero(power_shares, axis=1) @ np.diff(uplink.symbol_edges),
        peak_snrs=link.gains[clients, 0] ** 2 * (gains * power_shares).max(2) * (link.budget / link.noise_w),
        noise_deviations=deviations,
        noise_energy=(uplink.block_sizes * deviations**2).sum(1),
        active_clients=power_shares.any(2).sum(1),
        has_update=np.count_nonzero(scales, axis=1) > 0,
    )
    if uplink.is_literal:
        true, estimates = map(np.stack, zip(*fadings, strict=True))
        return replace(plan, true_fading=true, estimates=estimates, beta=beta, scales=scales, combiners=combiners)
    return with_closed_form(plan, uplink, fadings, precodings, links)


def carry(
    uplink: Uplink,
    plan: Plan,
    chunks: Iterable[ClientGradients],
    observer: Diagnostics | None,
    sum_over_ranks: Callable[[Tensor], object],
    adds_noise: bool,
) -> Reception:
    """One round for this process's clients."""
    coding, like = uplink.coding, plan.like
    sums, blocks = WeightedSums(plan.tables(plan.weights, by_slot=True), uplink.edges, like), plan.weights.shape[1]
    # For each client: ‖x_k‖², the squared norm of its symbols, and the energy that it sends times G²/B.
    per_client = like.new_zeros((3, len(plan.clients)), dtype=statistics_dtype(like.device))
    power_shares = None if plan.power_shares is None else to_device(plan.power_shares, per_client)

    for chunk in chunks:
        with exact_arithmetic(like.device):
            own = chunk.clients
            squared_norms, of_symbols, sent = per_client[:, own]

            # 4. Clipping: if G is fixed, each client shortens its message to that norm.
            if (limit := uplink.power.gradient_bound) is not None:
                chunk = chunk.without_cancelling()
            energies = chunk.block_squared_norms(blocks, uplink.edges).to(per_client.dtype)
            torch.sum(energies, 1, out=squared_norms)
            shrink = None
            if limit is not None:
                shrink = (limit / squared_norms.sqrt()).clamp(max=1)[:, None]
                energies, shrink = energies * shrink.square(), shrink.to(like.dtype)
                squared_norms.clamp_(max=limit**2)
            if observer:
                observer.see_messages(chunk, shrink)

            # 5. Encoding: a scheme may send other symbols than the entries, such as their signs.
            if coding and uplink.traits.encodes:
                rows = chunk.rows() if shrink is None else chunk.rows() * shrink
                chunk = DenseGradients(own, coding.encode(rows, plan.round_index, plan.clients[own]))
                energies, shrink = chunk.block_squared_norms(blocks, uplink.edges), None
                of_symbols.copy_(energies.sum(1))

            # 6. Superposition: the channel adds up the clients of each slot.
            sums.add(chunk, shrink)
            if power_shares is not None:
                torch.sum(energies * power_shares[own], 1, out=sent)
    sum_over_ranks(per_client)
    squared_norms, of_symbols, sent = per_client

    # 7. Scaling. Clients have divided their symbols by G. Under tight scaling, all then send 1/√u times as strongly,
    # for the largest share u of the budget that any would have spent. The receiver undoes both.
    squared_bound, symbol_energy = uplink.largest_energies(squared_norms)
    shares, noise_gain = uplink.power_shares(plan, sent, symbol_energy), symbol_energy
    if uplink.is_tight and shares is not None and len(shares):
        noise_gain = symbol_energy * shares.max()
        shares = shares / shares.max().clamp(min=torch.finfo(shares.dtype).tiny)

    # 8. Noise, which is new in each slot, and which that undoing amplifies.
    signal = sums.received()
    if adds_noise and plan.noise_deviations is not None:
        noise = uplink.unit_noise(plan.round_index, signal.numel(), like).view_as(signal)
        differ = plan.noise_deviations.size > 1 and np.ptp(plan.noise_deviations) > 0
        deviations = to_device(plan.noise_deviations[: None if differ else 1], like) * noise_gain.sqrt()
        deviations = spread_over_blocks(deviations, uplink.edges)
        signal.addcmul_(noise, deviations)
        if observer:
            observer.see_noise(noise, deviations)
    sum_over_ranks(signal)

    # 9. Recovery: the server makes one estimate of the slots, and undoes any encoding.
    estimate = uplink.recover(signal, plan)
    measures = {}
    if observer:
        measures = observer.finish(estimate, squared_norms, sum_over_ranks)
        measures |= observer.closed_forms(squared_norms, squared_bound, symbol_energy, noise_gain)
    longest = None
    if len(sent) and (uplink.traits.encodes or symbol_energy is not squared_bound):
        longest = (of_symbols if uplink.traits.encodes else squared_norms).max() / symbol_energy
    return Reception(
        estimate=estimate,
        clients=plan.clients,
        has_update=plan.has_update,
        squared_norms=squared_norms,
        gradient_bound=squared_bound.sqrt(),
        active_clients=plan.active_clients,
        power_shares=shares,
        channel_uses=plan.channel_uses,
        cost=None if shares is None else Cost(plan.channel_uses, shares * plan.budget, plan.sender_uses),
        peak_snrs=None if uplink.is_tight else plan.peak_snrs,
        largest_signal=longest,
        update=estimate,
        true_update=measures.get("ideal"),
        **measures,
    )


def _combined(combiners: np.ndarray | None, fadings: Sequence[np.ndarray]) -> np.ndarray:
    """fᴴh [R, m, S], from f [R, S, M] and each round's h [m, S, M]."""
    if combiners is None:
        return np.stack(fadings)[..., 0]
    return np.stack([np.einsum("sa,ksa->ks", f.conj(), h) for f, h in zip(combiners, fadings, strict=True)])


def _product(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    # NumPy's own complex product may round differently in different parts of an array.
    return one.real * other.real - one.imag * other.imag + 1j * (one.real * other.imag + one.imag * other.real)


def _squared(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2
