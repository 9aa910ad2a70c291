"""What the channel and the scheme do to each client, as plain numbers."""

from typing import NamedTuple

import numpy as np


class Transmissions(NamedTuple):
    """R rounds with m clients each on S sub-channels. G only scales the noise, so no gradient is needed.

    The estimate of a round is ĝ = Σ_k w_k g_k + noise on each sub-channel, and the server wants g = Σ_k q_k g_k.

    Attributes:
        clients: [R, m], the ids of the drawn clients.
        targets: q_k, [R, m].
        weights: w_k = q_k ξ_k, [R, m, S]. The gradients are real, so Re(Σ c_k g_k) = Σ Re(c_k) g_k.
        mean_weights: [R, m, S], the mean of w_k given the estimates.
        power_shares: |β_k|² / B, [R, m, S].
        noise_deviations: [R, S], the standard deviation of each entry of the recovered noise, per unit G.
        noise_energy: [R], the recovered noise's mean squared norm, per unit G².
        has_update: [R], false where the scheme skips the round.
        variances: [R, m], the closed form's factor of each ‖g_k‖². None where there is no closed form.
        shared_variance: [R], its factor of ‖g‖², which is 0 unless the clients' weights are correlated.
        predicted_noise: [R], its factor of G².
    """

    rounds: range
    clients: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    mean_weights: np.ndarray
    power_shares: np.ndarray
    noise_deviations: np.ndarray
    noise_energy: np.ndarray
    has_update: np.ndarray
    variances: np.ndarray | None
    shared_variance: np.ndarray
    predicted_noise: np.ndarray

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
