"""A radio that is set up for one run."""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.base.checks import Range
from airfl_lightning.base.federation import Cohort, Federation
from airfl_lightning.base.lookahead import rounds_at_once
from airfl_lightning.base.randomness import Purpose, device_normals, standard_normals
from airfl_lightning.base.tensors import block_starts, to_device
from airfl_lightning.errors import ResultWarning
from airfl_lightning.theory.gains import RAYLEIGH, RayleighGains
from airfl_lightning.theory.truncated import dbm_to_w
from airfl_lightning.wireless.channel import Channel
from airfl_lightning.wireless.claims import Claims, claims_of
from airfl_lightning.wireless.coding import coding_of
from airfl_lightning.wireless.fading.base import Fading
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.plan import Plan
from airfl_lightning.wireless.power import PowerBudget
from airfl_lightning.wireless.reflection import PlacedSurface
from airfl_lightning.wireless.schemes.base import ROUND_WEIGHTS, Scheme
from airfl_lightning.wireless.schemes.rules import check_clients, require
from airfl_lightning.wireless.slots import Slots
from airfl_lightning.wireless.surface_limits import check_surface
from airfl_lightning.wireless.traits import traits_of

MAX_FADING_DRAWS = 10_000_000


class Uplink(ABC):
    """A channel, a power budget and a scheme, set up for one run. It prepares the scheme that it is given.

    Args:
        size: n, the entries that a client sends.
        payload_bits: What those take on a digital uplink.

    Attributes:
        has_radio: Whether sending takes time and energy.
        has_noise: Whether the receiver's noise reaches the estimate.
        pays_by_bit: Whether a round's length follows a message's bits, and not its entries.
        channel_uses: The length of an analog round, or of one of its slots. The budget B is for that many channel uses.
        symbol_edges: [S + 1], the channel uses at which the sub-channels begin, and the end.
        edges: The same in entries.
        block_sizes: [S], how many of the n entries each sub-channel carries.
        is_tight: Whether each round's level is raised until one client spends its whole budget.
        impairments: Copies of the channel's impairments.
        surface: The reflecting surface, if the channel has one. An uplink without a radio leaves it out.
        coding: Runs the scheme's own ``encode`` and ``decode``, if it has one of them.
        cpu_noise: Whether the CPU draws the receiver's noise even for messages on a GPU.
        rounds_at_once: How many rounds one ``plan`` should take, for speed in bounded memory.
    """

    has_radio: ClassVar[bool] = True
    has_noise: ClassVar[bool] = False
    pays_by_bit: ClassVar[bool] = False
    cpu_noise = False

    def __init__(
        self,
        channel: Channel,
        power: PowerBudget,
        scheme: Scheme,
        seed: int,
        federation: Federation,
        size: int,
        payload_bits: float,
        slots: Slots,
    ) -> None:
        Range(1, federation.clients_per_round, "the clients of a round").check_whole("model.slots", slots.count)
        self.slots = slots
        self.scheme, self.power, self.federation, self.seed = scheme, power, federation, seed
        packed, self.is_tight = channel.packed and self.has_noise, power.scaling == "tight" and self.has_noise
        self.impairments = copy.deepcopy(list(channel.impairments or ())) if self.has_radio else []
        self.channel_uses = self._count_uses(channel, size)
        self.has_gaussian_noise = type(channel).draw_unit_noise is Channel.draw_unit_noise
        self.draw_unit_noise = partial(channel.draw_unit_noise, seed)
        self.channel = channel.place(seed, federation.num_clients)
        drawn = federation.num_clients if federation.rule_reads("estimates") else federation.clients_per_round
        faded = federation.num_clients if self.channel.fading.round_correlation else drawn
        _check_size(channel, faded, self.channel_uses)
        self.surface = None
        if channel.surface is not None:
            check_surface(channel, scheme, federation, power)
            if self.has_radio:
                self.surface = PlacedSurface(channel.surface, seed, federation, self.channel.mean_factors)
        paths = self.surface.elements if self.surface else channel.subchannels
        self.rounds_at_once = rounds_at_once(drawn * paths * channel.antennas)
        self._seen_by_rule: dict[int, Fading] = {}
        num_blocks = channel.subchannels
        blocks = np.arange(num_blocks + 1)
        self.symbol_edges = block_starts(blocks, num_blocks, self.channel_uses)
        self.edges = np.minimum(2 * self.symbol_edges, size) if packed else block_starts(blocks, num_blocks, size)
        self.block_sizes = np.diff(self.edges)
        self.link = self._make_link(channel, size, payload_bits, packed)

        self.traits = traits_of(scheme)
        self._check_setting(channel)
        scheme.prepare(self.link)
        self.traits = traits_of(scheme)
        self.claims = self._under_rule(self._claims(self._mismatch()))
        self.coding = coding_of(scheme, seed, size) if self.traits.encodes or self.traits.decodes else None

    @property
    def is_literal(self) -> bool:
        """Whether rounds must be simulated symbol by symbol, in ``literal.py``, and not as weighted sums."""
        return bool(self.impairments)

    def plan(self, rounds: range, cohorts: Sequence[Cohort] | None = None) -> Plan:
        """Plan these rounds. Their cohorts must have one size, and are drawn uniformly by default.

        A round's plan is the same whichever other rounds are planned with it.
        """
        cohorts = cohorts or [Cohort(self.federation.drawn(index)) for index in rounds]
        if any(cohort.weights is not None for cohort in cohorts):
            self._require(ROUND_WEIGHTS)
        clients = np.stack([cohort.clients for cohort in cohorts])
        targets = np.stack([self.federation.weights_of(cohort) for cohort in cohorts])
        silent = Plan.silent(rounds, clients, targets, len(self.block_sizes))
        if not clients.size:
            return self._idle(silent)
        plan = self._fill_in(silent, [self.link.among(*cohort) for cohort in cohorts])
        return self.slots.deal(plan, over_the_air=self.has_noise)

    def recover(self, sums: Tensor, plan: Plan) -> Tensor:
        """x̂ [n], from what the server has of each slot, [J, n]."""
        joined = self.slots.join(sums, plan)
        return self.coding.decode(joined[None], plan.round_index)[0] if self.coding else joined

    def noise_device(self, device: torch.device) -> str | None:
        """The kind of device that draws the noise for messages on ``device``. None if this uplink adds no noise.

        A user's own ``Channel.draw_unit_noise`` always runs on the CPU.
        """
        if not self.has_noise:
            return None
        return "cpu" if self.cpu_noise or not self.has_gaussian_noise else device.type

    def unit_noise(self, round_index: int, count: int, like: Tensor) -> Tensor:
        """The noise that the receiver keeps, with the variance 1: [count], with the dtype and device of ``like``."""
        if self.noise_device(like.device) == "cpu":
            return to_device(self.draw_unit_noise(round_index, count), like)
        return device_normals(self.seed, Purpose.NOISE, round_index, count, like.device).to(like.dtype)

    def antenna_noise(self, round_index: int, count: int, like: Tensor) -> Tensor:
        """Further noise of the same kind, for the parts of the antennas' signals that a linear receiver discards."""
        if self.noise_device(like.device) == "cpu":
            return to_device(standard_normals(self.seed, Purpose.ANTENNA_NOISE, round_index, count), like)
        return device_normals(self.seed, Purpose.ANTENNA_NOISE, round_index, count, like.device).to(like.dtype)

    def fade(self, plan: Plan) -> list[Fading]:
        """h and ĥ [m, S, M] for each round of a plan."""
        rounds = plan.round_index.tolist()
        fadings = list(map(self._fading, rounds, plan.clients))
        if self.surface is None:
            return fadings
        return self.surface.reflect(rounds, fadings, list(map(self.link.among, plan.clients, plan.targets)))

    def estimates_of_all(self, round_index: int) -> np.ndarray:
        """ĥ [K, S, M], for a selection rule. The round's ``plan`` then meets this very channel."""
        fading = self._fading(round_index, np.arange(self.federation.num_clients))
        if len(self._seen_by_rule) >= self.rounds_at_once:
            del self._seen_by_rule[next(iter(self._seen_by_rule))]
        self._seen_by_rule[round_index] = fading
        return fading.estimates

    def at_equal_norms(self, plan: Plan) -> Plan:
        """The plan of R rounds if every message has the norm G, with its energy spread evenly over the entries."""
        if not self.is_tight or plan.power_shares is None:
            return plan
        largest = self.over_entries(plan.power_shares).max(1, initial=0)
        shares, noise = plan.power_shares / np.where(largest, largest, 1)[:, None, None], plan.noise_energy * largest
        return replace(plan, power_shares=shares, noise_energy=noise, predicted_noise=noise)

    def over_entries(self, per_subchannel: np.ndarray) -> np.ndarray:
        """The mean over a message's entries, from [..., S] or [..., 1] to [...]."""
        if per_subchannel.shape[-1] == 1:
            return per_subchannel[..., 0]
        return per_subchannel @ (self.block_sizes / self.link.dimension)

    def _fading(self, round_index: int, clients: np.ndarray) -> Fading:
        if (seen := self._seen_by_rule.get(round_index)) is not None:
            return Fading(seen.true[clients], seen.estimates[clients])
        if self.federation.rule is None:
            return self.channel.draw(round_index, clients)

        def draw(ids: np.ndarray, stream: int) -> np.ndarray:
            return np.stack(self.channel.draw(round_index, ids, stream), axis=1)

        return Fading(*self.federation.paired(round_index, clients, draw).swapaxes(0, 1))

    def _idle(self, silent: Plan) -> Plan:
        """Plan rounds without a client. They take no time, but log the same columns as any other round."""
        if self.has_radio:
            silent = replace(silent, power_shares=silent.weights, channel_uses=silent.noise_energy)
        return (
            silent
            if "expected" in self.claims.empty or self.claims.is_exact
            else replace(silent, variances=silent.targets)
        )

    @abstractmethod
    def _fill_in(self, silent: Plan, links: list[Link]) -> Plan:
        """Turn a plan in which nobody sends into one in which the rounds' clients do."""

    def largest_energies(self, squared_norms: Tensor) -> tuple[Tensor, Tensor]:
        """G², and the largest energy of a client's symbols. The two are equal unless there is a ``symbol_bound``."""
        fixed, for_symbols = self.power.gradient_bound, self.scheme.symbol_bound(self.link)
        follows_norms = fixed is None and len(squared_norms) > 0
        squared_bound = squared_norms.max() if follows_norms else squared_norms.new_full((), (fixed or 0) ** 2)
        return squared_bound, squared_bound if for_symbols is None else squared_norms.new_full((), for_symbols**2)

    def squared_level(self, plan: Plan, squared_norms: Tensor, symbol_energies: Tensor) -> Tensor:
        """For the literal path: 1/c², where all clients multiply their symbols s_k by c. From ‖x_k‖² and ‖s_k‖²."""
        raise NotImplementedError

    def _count_uses(self, channel: Channel, size: int) -> int:
        return size

    def _nonlinearity(self) -> str | None:
        """Why the estimate is no weighted sum of the messages plus noise, whatever the scheme, if that is so."""
        if not self.slots.is_mean:
            return f"model.aggregation = {type(self.slots.aggregation).__name__} is not linear."
        return "model.channel.impairments bias every scheme." if self.impairments else None

    def power_shares(self, plan: Plan, sent: Tensor, symbol_energy: Tensor) -> Tensor | None:
        """The share of the round's budget that each client spent, [m]. None if sending is free."""
        return None

    def _claims(self, mismatch: str | None) -> Claims:
        kind = {
            "may_be_exact": not self.has_noise,
            "may_err": self.has_radio,
            "may_be_papers": not self.is_tight and self.slots.count == 1,
        }
        return claims_of(self.scheme, self.traits, self.link, mismatch, self._nonlinearity(), **kind)

    def _under_rule(self, claims: Claims) -> Claims:
        """The claims that still hold under the run's selection rule.

        A rule that picks clients by their estimates changes the law of those. Only claims for any estimates are left.
        """
        rule, name = self.federation.rule, type(self.scheme).__name__
        if rule is None or "estimates" not in rule.reads or claims.is_exact:
            return claims
        if self.traits.holds_for_any_estimates:
            if rule.treats_subchannels_alike or len(self.block_sizes) == 1:
                return claims
            return self._claims(f"{rule.name} may favour some sub-channels, and the closed form takes them as alike.")
        reason = (
            f"{rule.name} picks clients by their channels, so the compensation of {name} for silence, losses or "
            "fading is wrong, and its estimate is biased."
        )
        if self.scheme.unbiased and "unbiased" in self.traits.stated:
            warnings.warn(f"{reason} UniformForcing with the threshold 0 is not.", ResultWarning, stacklevel=1)
        return self._claims(reason)

    def _mismatch(self) -> str | None:
        """Why the setting is not the one that the scheme's claims assume, if it is not."""
        if reason := self._channel_mismatch():
            return reason
        if self.link.packed and "predict_leak" not in self.traits.stated:
            return f"The claims of {type(self.scheme).__name__} are for real symbols: it has no `predict_leak`."
        if not isinstance(self.link.law, RayleighGains) and "fading_laws" not in self.traits.handles:
            fading = type(self.channel.fading).__name__
            return f"The claims of {type(self.scheme).__name__} are for Rayleigh fading, and the fading is {fading}."
        return None

    def _channel_mismatch(self) -> str | None:
        if self.channel.mismatch or self.channel.fading.gain_law:
            return self.channel.mismatch
        fading = type(self.channel.fading).__name__
        return f"The fading law {fading} gives no density, so the scheme is designed for Rayleigh fading."

    def _check_setting(self, channel: Channel) -> None:
        """Refuse the scheme where it was not written for the setting, and would give a wrong number."""
        check_clients(self.scheme, self.traits, self.link)

    def _require(self, setting: str) -> None:
        require(self.scheme, self.traits, setting)

    def _make_link(self, channel: Channel, size: int, payload_bits: float, packed: bool) -> Link:
        power, federation, rho = self.power, self.federation, self.channel.believed_rho
        distances_m = channel.draw_distances_m(self.seed, federation.num_clients)
        surface = self.surface
        is_plain = not federation.leaves_clients_out and not np.ptp(federation.shares)
        return Link(
            dimension=size,
            rho=rho[:, None] if np.ptp(rho) else float(rho[0]),
            distances_m=distances_m,
            gains=distances_m[:, None] ** (-channel.path_loss_exponent / 2) * (surface.amplitude if surface else 1),
            noise_w=dbm_to_w(channel.noise_dbm),
            max_power_w=power.max_w,
            budget=power.budget(self.channel_uses),
            mean_share=power.mean_share,
            antennas=channel.antennas,
            law=self.channel.fading.gain_law or RAYLEIGH,
            federation=None if is_plain else federation,
            payload_bits=payload_bits,
            gain_quantiles=self.channel.true_gain_quantiles,
            packed=packed,
            steered=surface is not None and surface.steers,
        )


def _check_size(channel: Channel, num_clients: int, channel_uses: int) -> None:
    most = MAX_FADING_DRAWS // num_clients
    reason = f"at most one per entry or symbol, and {MAX_FADING_DRAWS:,} over all clients"
    Range(1, min(channel_uses, most), reason).check_whole("model.channel.subchannels", channel.subchannels)
    reason = f"at most {MAX_FADING_DRAWS:,} over all clients and sub-channels"
    Range(1, most // channel.subchannels, reason).check_whole("model.channel.antennas", channel.antennas)
    if channel.surface is not None:
        elements = Range(1, most // channel.antennas, f"at most {MAX_FADING_DRAWS:,} over all clients and antennas")
        elements.check_whole("model.channel.surface.elements", channel.surface.elements)
