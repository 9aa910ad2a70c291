"""What the channel and the scheme do to each client, as plain numbers."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Transmissions:
    """R rounds with m clients each on S sub-channels. G only scales the noise, so no gradient is needed.

    The estimate of a round is x̂ = Σ_k w_k x_k + noise on each sub-channel, and the server wants x = Σ_k q_k x_k.

    Attributes:
        clients: [R, m], the ids of the drawn clients.
        targets: q_k, [R, m].
        weights: w_k = q_k ξ_k, [R, m, S], or [R, m, 1] if the sub-channels do not differ. What is sent is real, so
            Re(Σ c_k x_k) = Σ Re(c_k) x_k.
        mean_weights: [R, m, S], the mean of w_k given the estimates.
        power_shares: [R, m, S], the share of the round's budget that a message of the norm G takes, which over
            the air is |β_k|² / B. None if sending is free.
        channel_uses: [R], each round's length. None likewise.
        peak_snrs: [R, m], over the air: the most energy with which a message of the norm G can arrive, over σ².
        noise_deviations: [R, S], the standard deviation of each entry of the recovered noise, per unit G.
            None if there is no noise.
        noise_energy: [R], the recovered noise's mean squared norm, per unit G².
        active_clients: [R], how many clients are heard.
        has_update: [R], false where the scheme skips the round.
        variances: [R, m], the closed form's factor of each ‖x_k‖². None where there is no closed form.
        shared_variance: [R], its factor of ‖x‖², which is 0 unless the clients' weights are correlated.
        predicted_noise: [R], its factor of G².
    """

    rounds: range
    clients: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    mean_weights: np.ndarray
    power_shares: np.ndarray | None = None
    channel_uses: np.ndarray | None = None
    peak_snrs: np.ndarray | None = None
    noise_deviations: np.ndarray | None = None
    noise_energy: np.ndarray
    active_clients: np.ndarray
    has_update: np.ndarray
    variances: np.ndarray | None = None
    shared_variance: np.ndarray
    predicted_noise: np.ndarray

    @classmethod
    def silent(cls, rounds: range, clients: np.ndarray, targets: np.ndarray, subchannels: int) -> "Transmissions":
        """Rounds in which nothing is sent. An uplink fills in what applies to it."""
        unheard, zeros = np.zeros((*clients.shape, subchannels)), np.zeros(len(rounds))
        return cls(
            rounds=rounds,
            clients=clients,
            targets=targets,
            weights=unheard,
            mean_weights=unheard,
            noise_energy=zeros,
            active_clients=zeros.astype(int),
            has_update=zeros.astype(bool),
            shared_variance=zeros,
            predicted_noise=zeros,
        )

    @property
    def expected(self) -> np.ndarray | None:
        """[R], the closed form per unit G² for orthogonal gradients of the norm G."""
        fading = self._fading_part(np.square(self.targets).sum(1))
        return None if fading is None else fading + self.predicted_noise

    @property
    def worst_fading(self) -> np.ndarray | None:
        """[R], the largest value of its fading part for any gradients: that for equal ones."""
        return self._fading_part(np.square(self.targets.sum(1)))

    @property
    def bounds(self) -> np.ndarray | None:
        """[R], the same with the noise."""
        fading = self.worst_fading
        return None if fading is None else fading + self.predicted_noise

    def _fading_part(self, squared_target_norm: np.ndarray) -> np.ndarray | None:
        if self.variances is None:
            return None
        return self.variances.sum(1) + self.shared_variance * squared_target_norm
