"""The half of a round that needs no gradient: fading, precoding, and the weights that they give."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from airfl_lightning.base.checks import Range
from airfl_lightning.base.federation import Federation
from airfl_lightning.base.tensors import block_starts
from airfl_lightning.theory.gains import RAYLEIGH
from airfl_lightning.theory.truncated import dbm_to_w
from airfl_lightning.wireless.channel import Channel
from airfl_lightning.wireless.claims import Claims
from airfl_lightning.wireless.fading.rayleigh import Rayleigh
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.mean_power import check_mean_power
from airfl_lightning.wireless.medium import Medium
from airfl_lightning.wireless.power import PowerBudget
from airfl_lightning.wireless.schemes.base import AnyPrecoding, Scheme, scheme_refusal
from airfl_lightning.wireless.schemes.built_in import BUILT_IN
from airfl_lightning.wireless.schemes.rules import check_setting, precode_rounds, stack_checked
from airfl_lightning.wireless.transmissions import Transmissions

_MAX_FADING_DRAWS = 10_000_000
_MAX_ROUNDS_AT_ONCE = 32
_MAX_DRAWS_AT_ONCE = 2**17
_TRIAL_ROUNDS = 2000


class Radio:
    """A channel, a power budget and a scheme, set up for one run. It prepares the scheme that it is given.

    Attributes:
        block_sizes: [S], how many of the d entries each sub-channel carries.
        rounds_at_once: How many rounds one ``transmit`` should take, for speed in bounded memory.
    """

    def __init__(
        self, channel: Channel, power: PowerBudget, scheme: Scheme, seed: int, federation: Federation, dimension: int
    ) -> None:
        self.scheme, self.federation = scheme, federation
        self.medium = channel.place(seed, federation.num_clients)
        fading_clients = federation.num_clients if self.medium.round_correlation else federation.clients_per_round
        _check_size(channel, fading_clients, dimension)
        draws = federation.clients_per_round * channel.subchannels * channel.antennas
        self.rounds_at_once = max(1, min(_MAX_ROUNDS_AT_ONCE, _MAX_DRAWS_AT_ONCE // draws))
        self.block_sizes = np.diff(block_starts(np.arange(channel.subchannels + 1), channel.subchannels, dimension))

        self.link = _make_link(channel, power, self.medium, seed, federation, dimension)
        check_setting(scheme, self.link, self.medium)
        scheme.prepare(self.link)
        self.claims = Claims(scheme, self.link, self.medium)
        if not np.array_equal(self.transmit(range(1)).weights, self.transmit(range(1)).weights):
            raise scheme_refusal(
                scheme,
                "`precode` gave two answers for the same estimates, so a run could be neither repeated nor shared "
                "among processes",
            )
        if self.link.mean_share < 1 and scheme.over_the_air and type(scheme) not in BUILT_IN:
            self._try_mean_power(channel, seed, max(1, min(_TRIAL_ROUNDS, _MAX_FADING_DRAWS // draws)))

    def _try_mean_power(self, channel: Channel, seed: int, num_rounds: int) -> None:
        trial, rounds, step = copy.copy(self), range(num_rounds), self.rounds_at_once
        if isinstance(channel.fading, Rayleigh):  # slow fading has the same mean, and would take longer to show it
            trial.medium = replace(channel, fading=None).place(seed, self.link.num_clients)
        sent = (trial.transmit(rounds[first : first + step]) for first in rounds[::step])
        check_mean_power(self.scheme, sent, self.link, self.block_sizes)

    def transmit(self, rounds: range) -> Transmissions:
        """A round's numbers do not depend on the rounds that come with it."""
        link, scheme = self.link, self.scheme
        clients = np.stack([self.federation.drawn(index) for index in rounds])
        links = [link.among(drawn) for drawn in clients]

        # Fading. The scheme sees only the estimates.
        fadings = [self.medium.draw(index, drawn) for index, drawn in zip(rounds, clients, strict=True)]
        seen = [(estimates if scheme.combines else estimates[..., 0]).copy() for _, estimates in fadings]

        # Truncation, precoding and power scaling.
        precodings = precode_rounds(scheme, seen, links)
        beta, scales, combiners = stack_checked(scheme, precodings, link, fadings[0].true.shape)

        # The channel and the recovery: w_k = Re(d_k^(−α/2) fᴴh_k β_k) / ζ.
        if scheme.over_the_air:
            true, estimates = (_combine(combiners, each) for each in zip(*fadings, strict=True))
            amplitudes = link.gains[clients] * scales[:, None]
            weights = amplitudes * _real_product(true, beta)
            mean_weights = amplitudes * self.medium.mean_factors[clients, None] * _real_product(estimates, beta)
            deviations = scales * math.sqrt(link.noise_w / 2)
            if combiners is not None:
                deviations *= np.sqrt(_real_product(combiners, combiners.conj()).sum(2))
        else:
            weights = mean_weights = beta.real * scales[:, None]
            deviations = np.zeros_like(scales)

        targets, noise_energy = self.federation.weights[clients], (self.block_sizes * deviations**2).sum(1)
        xi_variances, shared_variance, predicted_noise = self._predict(seen, precodings, links, noise_energy)
        return Transmissions(
            rounds=rounds,
            clients=clients,
            targets=targets,
            weights=weights,
            mean_weights=mean_weights,
            power_shares=np.minimum((beta.real**2 + beta.imag**2) / link.budget, 1),
            noise_deviations=deviations,
            noise_energy=noise_energy,
            has_update=np.count_nonzero(scales, axis=1) > 0,
            variances=None if xi_variances is None else targets**2 * xi_variances,
            shared_variance=shared_variance,
            predicted_noise=predicted_noise,
        )

    def _predict(
        self, seen: list[np.ndarray], precodings: list[AnyPrecoding], links: list[Link], noise_energy: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
        """Var ξ_k [R, m], the variance that the clients share [R], and the noise's mean energy [R]."""
        shared, noise = np.zeros(len(links)), noise_energy.copy()
        if not self.claims.predicts_rounds:
            constant = self.claims.xi_variances
            return None if constant is None else np.stack([constant[link.clients] for link in links]), shared, noise
        variances = []
        for index, arguments in enumerate(zip(seen, precodings, links, strict=True)):
            per_subchannel, shared[index], mean_noise = self.scheme.predict_divergence(*arguments)
            # The sub-channels fade alike, so any weights that add up to 1 give the right mean.
            variances.append((per_subchannel * self.block_sizes).sum(1) / self.link.dimension)
            if mean_noise is not None:
                noise[index] = mean_noise
        return np.stack(variances), shared, noise


def _combine(combiners: np.ndarray | None, fadings: Sequence[np.ndarray]) -> np.ndarray:
    """fᴴh [R, m, S], from f [R, S, M] and each round's h [m, S, M]."""
    if combiners is None:
        return np.stack(fadings)[..., 0]
    return np.stack([np.einsum("sa,ksa->ks", f.conj(), h) for f, h in zip(combiners, fadings, strict=True)])


def _real_product(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    # NumPy's complex product may round differently in different parts of an array.
    return one.real * other.real - one.imag * other.imag


def _check_size(channel: Channel, num_clients: int, dimension: int) -> None:
    most = _MAX_FADING_DRAWS // num_clients
    reason = f"at most one per entry, and {_MAX_FADING_DRAWS:,} over all clients"
    Range(1, min(dimension, most), reason).check_whole("model.channel.subchannels", channel.subchannels)
    reason = f"at most {_MAX_FADING_DRAWS:,} over all clients and sub-channels"
    Range(1, most // channel.subchannels, reason).check_whole("model.channel.antennas", channel.antennas)


def _make_link(
    channel: Channel, power: PowerBudget, medium: Medium, seed: int, federation: Federation, dimension: int
) -> Link:
    distances_m, rho = channel.draw_distances_m(seed, federation.num_clients), medium.believed_rho
    is_plain = federation.clients_per_round == federation.num_clients and not np.ptp(federation.shares)
    return Link(
        dimension=dimension,
        rho=rho[:, None] if np.ptp(rho) else float(rho[0]),
        distances_m=distances_m,
        gains=distances_m[:, None] ** (-channel.path_loss_exponent / 2),
        noise_w=dbm_to_w(channel.noise_dbm),
        max_power_w=power.max_w,
        budget=power.budget(dimension),
        mean_share=power.mean_share,
        antennas=channel.antennas,
        law=medium.fading.gain_law or RAYLEIGH,
        federation=None if is_plain else federation,
    )
