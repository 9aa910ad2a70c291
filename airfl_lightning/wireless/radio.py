"""The half of a round that needs no gradient: fading, precoding, and the weights that they give."""

import math

import numpy as np

from airfl_lightning.base.checks import Range
from airfl_lightning.base.federation import Federation
from airfl_lightning.errors import InputError
from airfl_lightning.theory.truncated import dbm_to_w
from airfl_lightning.wireless.channel import Channel
from airfl_lightning.wireless.claims import Claims
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.power import PowerBudget
from airfl_lightning.wireless.schemes.base import Scheme
from airfl_lightning.wireless.transmissions import Transmissions

_MAX_FADING_DRAWS = 10_000_000


class Radio:
    def __init__(
        self, channel: Channel, power: PowerBudget, scheme: Scheme, seed: int, federation: Federation, dimension: int
    ) -> None:
        num_clients = federation.num_clients
        Range(
            1,
            min(dimension, _MAX_FADING_DRAWS // num_clients),
            f"at most one per entry, and {_MAX_FADING_DRAWS:,} over all clients",
        ).check_whole("model.channel.subchannels", channel.subchannels)
        distances_m = channel.draw_distances_m(seed, num_clients)
        self.link = link = Link(
            dimension=dimension,
            rho=channel.rho,
            distances_m=distances_m,
            gains=distances_m[:, None] ** (-channel.path_loss_exponent / 2),
            noise_w=dbm_to_w(channel.noise_dbm),
            max_power_w=power.max_w,
            budget=power.budget(dimension),
        )
        self.scheme, self.federation, self._channel, self._seed = scheme, federation, channel, seed
        self.block_sizes = np.diff(-(-np.arange(channel.subchannels + 1) * dimension // channel.subchannels))
        self.rounds_at_once = max(1, min(32, 2**17 // (num_clients * channel.subchannels)))
        scheme.prepare(link)
        self.claims = Claims(scheme, link)
        if not np.array_equal(*(self.transmit(range(1)).weights for _ in range(2))):
            raise InputError(
                f"model.scheme = {type(scheme).__name__} is refused: `precode` gave two answers for the "
                "same estimates, so a run could be neither repeated nor shared among processes"
            )

    def transmit(self, rounds: range) -> Transmissions:
        link, scheme = self.link, self.scheme
        fadings = [self._channel.draw_fading(self._seed, index, link.num_clients) for index in rounds]
        precodings = [self._checked(scheme.precode(f.estimates, link), f.true.shape) for f in fadings]
        true, estimates = map(np.stack, zip(*fadings, strict=True))
        beta, scales = map(np.stack, zip(*precodings, strict=True))
        if scheme.over_the_air:
            weights, means = ((link.gains * h * beta).real * scales[:, None] for h in (true, link.rho * estimates))
            deviations = scales * math.sqrt(link.noise_w / 2)
        else:
            weights = means = beta.real * scales[:, None]
            deviations = np.zeros_like(scales)
        clients = np.tile(np.arange(link.num_clients), (len(rounds), 1))
        targets, xi_variances = self.federation.weights[clients], self.claims.xi_variances
        noise_energy = (self.block_sizes * deviations**2).sum(1)
        return Transmissions(
            rounds,
            clients,
            targets,
            weights,
            means,
            power_shares=np.minimum(np.abs(beta) ** 2 / link.budget, 1),
            noise_deviations=deviations,
            noise_energy=noise_energy,
            has_update=scales.any(1),
            variances=None if xi_variances is None else targets**2 * xi_variances[clients],
            shared_variance=np.zeros(len(rounds)),
            predicted_noise=noise_energy,
        )

    def _checked(self, precoding: tuple, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Hold every scheme, a user's too, to the shapes and to the budget."""
        refused, (beta, scale) = f"model.scheme = {type(self.scheme).__name__} is refused", precoding
        if np.shape(beta) != shape or np.shape(scale) not in ((), (1,), shape[1:]):
            raise InputError(
                f"{refused}: beta has the shape {np.shape(beta)} and receiver_scale {np.shape(scale)}, "
                f"but they must have {shape}, and () or {shape[1:]}"
            )
        if np.iscomplexobj(scale) or not np.isfinite(scale).all():
            raise InputError(f"{refused}: its receiver_scale, {scale}, must be real and finite")
        peak = np.abs(beta).max() ** 2 / self.link.budget
        if not peak <= 1 + 1e-9 and self.scheme.over_the_air:
            raise InputError(f"{refused}: |beta|² reaches {peak:.6g} times link.budget, which is the limit")
        return beta, np.full(shape[1], scale, dtype=float)
