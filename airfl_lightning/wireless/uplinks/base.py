"""The half of a round that needs no gradient: with what weight each client arrives, and at what cost."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Literal

import numpy as np
from torch import Tensor

from airfl_lightning.base.checks import Range
from airfl_lightning.base.federation import Cohort, Federation
from airfl_lightning.base.lookahead import rounds_at_once
from airfl_lightning.base.tensors import block_starts
from airfl_lightning.theory.gains import RAYLEIGH, RayleighGains
from airfl_lightning.theory.truncated import dbm_to_w
from airfl_lightning.wireless.channel import Channel
from airfl_lightning.wireless.claims import Claims, claims_of
from airfl_lightning.wireless.fading.base import Fading
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.power import PowerBudget
from airfl_lightning.wireless.round_plan import RoundPlan
from airfl_lightning.wireless.schemes.base import Scheme, scheme_refusal
from airfl_lightning.wireless.schemes.rules import check_clients, require
from airfl_lightning.wireless.traits import traits_of
from airfl_lightning.wireless.transmissions import Transmissions

MAX_FADING_DRAWS = 10_000_000


class Uplink(ABC):
    """A channel, a power budget and a scheme, set up for one run. It prepares the scheme that it is given.

    Args:
        size: n, the entries that a client sends.
        payload_bits: What those take on a digital uplink.

    Attributes:
        cost: What a round's length follows: the entries of a message, or its bits. None if sending is free.
        block_sizes: [S], how many of the n entries each sub-channel carries.
        rounds_at_once: How many rounds one ``transmit`` should take, for speed in bounded memory.
    """

    cost: ClassVar[Literal["entries", "bits"] | None] = None

    def __init__(
        self,
        channel: Channel,
        power: PowerBudget,
        scheme: Scheme,
        seed: int,
        federation: Federation,
        size: int,
        payload_bits: float,
    ) -> None:
        self.scheme, self.federation, self.seed = scheme, federation, seed
        self.channel = channel.place(seed, federation.num_clients)
        evolving = federation.num_clients if self.channel.fading.round_correlation else federation.clients_per_round
        _check_size(channel, evolving, size)
        self.rounds_at_once = rounds_at_once(federation.clients_per_round * channel.subchannels * channel.antennas)
        self.block_sizes = np.diff(block_starts(np.arange(channel.subchannels + 1), channel.subchannels, size))
        self.link = self._make_link(channel, power, size, payload_bits)

        self.traits = traits_of(scheme)
        self._check_setting(power)
        scheme.prepare(self.link)
        self.traits = traits_of(scheme)
        self.claims = self._claims()
        self._try_scheme(channel)

    def transmit(self, rounds: range, cohorts: Sequence[Cohort] | None = None) -> Transmissions:
        """Rounds with cohorts of one size, by default uniform ones. None depends on the rounds that come with it."""
        cohorts = cohorts or [self.federation.cohort(index) for index in rounds]
        clients, targets = map(np.stack, zip(*cohorts, strict=True))
        fadings = [self.channel.draw(index, each) for index, each in zip(rounds, clients, strict=True)]
        links = [self.link.among(each) for each in clients]
        return self._carry(Transmissions.silent(rounds, clients, targets, len(self.block_sizes)), fadings, links)

    @abstractmethod
    def _carry(self, silent: Transmissions, fadings: list[Fading], links: list[Link]) -> Transmissions:
        """What becomes of these rounds when their clients send."""

    def power_shares(self, plan: RoundPlan, sent: Tensor, symbol_energy: Tensor) -> Tensor | None:
        """The share of the round's budget that each client spent, [m]. None if sending is free."""
        return None

    def _claims(self) -> Claims:
        return claims_of(self.scheme, self.traits, self.link, self._mismatch(), may_be_exact=True, may_err=False)

    def _mismatch(self) -> str | None:
        """Why the setting is not the one that the scheme's claims assume, if it is not."""
        if reason := self._channel_mismatch():
            return reason
        if not isinstance(self.link.law, RayleighGains) and "fading_laws" not in self.traits.handles:
            fading = type(self.channel.fading).__name__
            return f"The claims of {type(self.scheme).__name__} are for Rayleigh fading, and the fading is {fading}."
        return None

    def _channel_mismatch(self) -> str | None:
        if self.channel.mismatch or self.channel.fading.gain_law:
            return self.channel.mismatch
        fading = type(self.channel.fading).__name__
        return f"The fading law {fading} gives no density, so the scheme is designed for Rayleigh fading."

    def _check_setting(self, power: PowerBudget) -> None:
        """Refuse the scheme where it was not written for the setting, and would give a wrong number."""
        check_clients(self.scheme, self.traits, self.link)

    def _require(self, setting: str) -> None:
        require(self.scheme, self.traits, setting)

    def _try_scheme(self, channel: Channel) -> None:
        one, other = self.transmit(range(1)), self.transmit(range(1))
        if not np.array_equal(one.weights, other.weights) or one.channel_uses != other.channel_uses:
            raise scheme_refusal(
                self.scheme,
                "it gave two answers for the same channel, so a run could be neither repeated nor shared "
                "among processes",
            )

    def _make_link(self, channel: Channel, power: PowerBudget, size: int, payload_bits: float) -> Link:
        federation, rho = self.federation, self.channel.believed_rho
        distances_m = channel.draw_distances_m(self.seed, federation.num_clients)
        is_plain = federation.clients_per_round == federation.num_clients and not np.ptp(federation.shares)
        return Link(
            dimension=size,
            rho=rho[:, None] if np.ptp(rho) else float(rho[0]),
            distances_m=distances_m,
            gains=distances_m[:, None] ** (-channel.path_loss_exponent / 2),
            noise_w=dbm_to_w(channel.noise_dbm),
            max_power_w=power.max_w,
            budget=power.budget(size),
            mean_share=power.mean_share,
            antennas=channel.antennas,
            law=self.channel.fading.gain_law or RAYLEIGH,
            federation=None if is_plain else federation,
            payload_bits=payload_bits,
            gain_quantiles=self.channel.true_gain_quantiles,
        )


def _check_size(channel: Channel, num_clients: int, size: int) -> None:
    most = MAX_FADING_DRAWS // num_clients
    reason = f"at most one per entry, and {MAX_FADING_DRAWS:,} over all clients"
    Range(1, min(size, most), reason).check_whole("model.channel.subchannels", channel.subchannels)
    reason = f"at most {MAX_FADING_DRAWS:,} over all clients and sub-channels"
    Range(1, most // channel.subchannels, reason).check_whole("model.channel.antennas", channel.antennas)
