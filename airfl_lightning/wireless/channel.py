"""The settings of the channel, and its random draws. ``air.py`` applies them to the messages."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from airfl_lightning.base.checks import DISTANCE_M, NOISE_DBM, PATH_LOSS_EXPONENT, RHO, Range
from airfl_lightning.base.randomness import Purpose, generator, standard_normals
from airfl_lightning.errors import InputError
from airfl_lightning.theory.truncated import dbm_to_w
from airfl_lightning.wireless.fading.base import Fading, FadingLaw, Site
from airfl_lightning.wireless.fading.overridden import Overridden
from airfl_lightning.wireless.fading.rayleigh import Rayleigh
from airfl_lightning.wireless.impairments import Impairment
from airfl_lightning.wireless.pilots import Pilots
from airfl_lightning.wireless.placed import PlacedChannel
from airfl_lightning.wireless.surface import Surface


@dataclass(frozen=True)
class Channel:
    """Block fading with path loss, imperfect estimates and receiver noise. The defaults are those of Yao et al.

    Args:
        rho: ρ, the correlation between the channel and its estimate; 1 is a perfect estimate. A number, a list
            with one for each client, or Pilots.
        noise_dbm: σ², the noise power per channel use, in dBm.
        path_loss_exponent: α; a client at the distance d_k has the power gain d_k^(−α).
        max_distance_m: Distances are drawn once per run, uniformly up to this many metres.
        distances_m: One distance in metres per client, [K], instead of drawn ones.
        subchannels: S; the entries are split into S consecutive blocks that fade independently.
        assumed_rho: The ρ that the scheme designs for, if not the true one; 1 ignores the estimates' error.
        phase_error_deg: The standard deviation of a phase that is new for each client and round, and known to no one.
        fading: Rayleigh (the default), Rician, NoFading, Recorded, or the class path of your own law.
        antennas: M, the number of antennas at the server.
        packed: Send two entries in each symbol, as its real and its imaginary part. That halves an analog round.
        impairments: What hardware does to an analog scheme's symbols: Amplifier, TimingOffsets, or class paths.
        surface: A reflecting Surface, or the class path of your own.
    """

    rho: float | Sequence[float] | Pilots = 0.9
    noise_dbm: float = -40.0
    path_loss_exponent: float = 2.2
    max_distance_m: float = 500.0
    distances_m: Sequence[float] | None = None
    subchannels: int = 1
    assumed_rho: float | Sequence[float] | None = None
    phase_error_deg: float = 0.0
    fading: FadingLaw | None = None
    antennas: int = 1
    packed: bool = False
    impairments: list[Impairment] | None = None
    surface: Surface | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.rho, Pilots):
            _check_correlations("model.channel.rho", self.rho)
        if self.assumed_rho is not None:
            _check_correlations("model.channel.assumed_rho", self.assumed_rho)
        NOISE_DBM.check("model.channel.noise_dbm", self.noise_dbm)
        PATH_LOSS_EXPONENT.check("model.channel.path_loss_exponent", self.path_loss_exponent)
        DISTANCE_M.check("model.channel.max_distance_m", self.max_distance_m)
        for client, distance_m in enumerate(() if self.distances_m is None else self.distances_m):
            DISTANCE_M.check(f"model.channel.distances_m[{client}]", distance_m)
        Range(1, 1_000_000).check_whole("model.channel.subchannels", self.subchannels)
        Range(0, 360).check("model.channel.phase_error_deg", self.phase_error_deg)
        Range(1, 4096).check_whole("model.channel.antennas", self.antennas)
        if not isinstance(self.fading, FadingLaw | None):
            raise InputError(f"model.channel.fading = {self.fading!r} is refused: it must be a law, such as Rician()")
        given = self.impairments
        impairments = list(given) if isinstance(given, list | tuple) else [given] * (given is not None)
        for each in (each for each in impairments if not isinstance(each, Impairment)):
            raise InputError(f"model.channel.impairments = {each!r} is refused: it must be one such as Amplifier(10)")
        object.__setattr__(self, "impairments", impairments or None)
        if not isinstance(self.surface, Surface | None):
            raise InputError(f"model.channel.surface = {self.surface!r} is refused: it must be a Surface()")

    def draw_distances_m(self, seed: int, num_clients: int) -> np.ndarray:
        """d_k in metres, [K]. A client keeps its distance when K grows."""
        if self.distances_m is None:
            return self.max_distance_m * (1 - generator(seed, Purpose.GEOMETRY).random(num_clients))
        return _per_client("model.channel.distances_m", self.distances_m, num_clients, "distance")

    def place(self, seed: int, num_clients: int) -> PlacedChannel:
        """Set this channel up for one run, with its seed and its number of clients."""
        name = type(self).__name__
        if type(self).draw_fading is Channel.draw_fading:
            return self._place(self.fading or Rayleigh(), seed, num_clients)
        if self.fading is not None or self.phase_error_deg:
            raise InputError(
                f"model.channel = {name} is refused: its own `draw_fading` takes the place of `fading` and "
                "`phase_error_deg`. Leave those out, or write your fading as a FadingLaw"
            )
        return self._place(Overridden(self.draw_fading), seed, num_clients)

    def _place(self, law: FadingLaw, seed: int, num_clients: int) -> PlacedChannel:
        if isinstance(self.rho, Pilots):
            power_gains = self.draw_distances_m(seed, num_clients) ** -self.path_loss_exponent
            rho = self.rho.correlations(power_gains, dbm_to_w(self.noise_dbm))
        else:
            rho = _per_client("model.channel.rho", self.rho, num_clients, "correlation")
        assumed = None
        if self.assumed_rho is not None:
            assumed = _per_client("model.channel.assumed_rho", self.assumed_rho, num_clients, "correlation")
        site = Site(seed, rho, self.subchannels, self.antennas)
        return PlacedChannel(law, site, assumed, self.phase_error_deg)

    def draw_fading(self, seed: int, round_index: int, num_clients: int) -> Fading:
        """h and ĥ in a round with all K clients: [K, S], or [K, S, M] with several antennas.

        Each call sets the channel up anew. For many rounds, call ``place`` once, and then its ``draw``.
        With a surface, these are the direct paths alone.
        """
        placed = self._place(self.fading or Rayleigh(), seed, num_clients)
        true, estimates = placed.draw(round_index, np.arange(num_clients))
        return Fading(true, estimates) if self.antennas > 1 else Fading(true[..., 0], estimates[..., 0])

    def draw_unit_noise(self, seed: int, round_index: int, dimension: int) -> torch.Tensor:
        """The noise on n entries, divided by its standard deviation √(σ²/2).

        It is the noise after any combiner of the norm 1. Parts that the receiver would discard are never drawn.

        It is in float32 on the CPU, so that runs are paired across precisions. A run on a GPU draws its noise there
        instead, unless you override this method or set ``cpu_noise``.
        """
        return torch.from_numpy(standard_normals(seed, Purpose.NOISE, round_index, dimension))


def _check_correlations(key: str, value: Any) -> None:
    if isinstance(value, list | tuple) or np.ndim(value) > 0:
        for client, rho in enumerate(value):
            RHO.check(f"{key}[{client}]", rho)
    else:
        RHO.check(key, value)


def _per_client(key: str, value: Any, num_clients: int, noun: str) -> np.ndarray:
    if np.ndim(value) and len(value) != num_clients:
        raise InputError(
            f"{key} has {len(value)} entries, but data.num_clients = {num_clients}: give one {noun} per client"
        )
    return np.full(num_clients, np.asarray(value, dtype=float))
