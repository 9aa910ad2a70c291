"""Drawing the channel. Applying it is the layer's job."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from airfl_lightning.base.checks import DISTANCE_M, NOISE_DBM, PATH_LOSS_EXPONENT, RHO, Range
from airfl_lightning.base.randomness import Purpose, generator, standard_normals
from airfl_lightning.errors import InputError


class Fading(NamedTuple):
    """One round's small-scale fading, complex [K, S]: the true h and the estimates ĥ."""

    true: np.ndarray
    estimates: np.ndarray


@dataclass(frozen=True)
class Channel:
    """Rayleigh block fading with path loss, imperfect estimates and receiver noise.

    Args:
        rho: ρ, the correlation between the channel and its estimate; 1 is a perfect estimate.
        noise_dbm: σ², the noise power per channel use.
        path_loss_exponent: α; a client at the distance d_k has the power gain d_k^(−α).
        max_distance_m: Distances are drawn once per run, uniformly up to this.
        distances_m: One distance per client, instead of drawn ones.
        subchannels: S; the entries are split into S consecutive blocks that fade independently.
    """

    rho: float = 0.9
    noise_dbm: float = -40.0
    path_loss_exponent: float = 2.2
    max_distance_m: float = 500.0
    distances_m: Sequence[float] | None = None
    subchannels: int = 1

    def __post_init__(self) -> None:
        RHO.check("model.channel.rho", self.rho)
        NOISE_DBM.check("model.channel.noise_dbm", self.noise_dbm)
        PATH_LOSS_EXPONENT.check("model.channel.path_loss_exponent", self.path_loss_exponent)
        DISTANCE_M.check("model.channel.max_distance_m", self.max_distance_m)
        for client, distance_m in enumerate(() if self.distances_m is None else self.distances_m):
            DISTANCE_M.check(f"model.channel.distances_m[{client}]", distance_m)
        Range(1, 1_000_000).check_whole("model.channel.subchannels", self.subchannels)

    def draw_distances_m(self, seed: int, num_clients: int) -> np.ndarray:
        """d_k, [K]. A client keeps its distance when K grows."""
        if self.distances_m is None:
            return self.max_distance_m * (1 - generator(seed, Purpose.GEOMETRY).random(num_clients))
        if len(self.distances_m) != num_clients:
            raise InputError(
                f"model.channel.distances_m has {len(self.distances_m)} entries, but data.num_clients = "
                f"{num_clients}: give one distance per client"
            )
        return np.array(self.distances_m, dtype=float)

    def draw_fading(self, seed: int, round_index: int, num_clients: int) -> Fading:
        """h = ρ ĥ + √(1 − ρ²) v, with ĥ and v independent CN(0, 1)."""
        normal = generator(seed, Purpose.FADING, round_index).standard_normal((num_clients, self.subchannels, 4))
        draws = (normal * math.sqrt(0.5)).view(np.complex128)
        estimates, errors = draws[..., 0], draws[..., 1]
        return Fading(self.rho * estimates + math.sqrt(1 - self.rho**2) * errors, estimates)

    def draw_unit_noise(self, seed: int, round_index: int, dimension: int) -> torch.Tensor:
        """Re(z) / √(σ²/2), [d]. The receiver discards Im(z), so that is never drawn.

        Always in float32 on the host, so that runs are paired across devices and precisions.
        """
        return torch.from_numpy(standard_normals(seed, Purpose.NOISE, round_index, dimension))
