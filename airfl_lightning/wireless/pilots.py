"""Where a client's ρ comes from."""

import math

import numpy as np
from scipy.constants import speed_of_light
from scipy.special import j0

from airfl_lightning.base.checks import POWER_W, RHO, Range
from airfl_lightning.errors import InputError

_FIRST_ZERO_OF_J0 = 2.404825557695773


class Pilots:
    """Each client's ρ from an MMSE estimate that has aged: ρ_k = √(s/(1 + s)) · J0(2π v f_c τ/c).

    s = n P d_k^(−α)/σ² is the pilots' SNR, so far clients know their channel less well. J0 is the correlation over
    time of fading that is scattered from all directions.

    Args:
        symbols: n, the number of pilot symbols.
        power_w: P, the power of each, in watts.
        speed_m_s: v, the clients' speed, in metres per second.
        carrier_hz: f_c, the carrier frequency, in hertz.
        delay_s: τ, the age of the estimate when it is used, in seconds.

    >>> Pilots(symbols=1).correlations(np.array([50.0, 500.0]) ** -2.2, noise_w=1e-7).round(4)
    array([0.9973, 0.732 ])
    """

    def __init__(
        self,
        symbols: int = 1,
        power_w: float = 0.1,
        speed_m_s: float = 0.0,
        carrier_hz: float = 3.5e9,
        delay_s: float = 1e-3,
    ) -> None:
        self.symbols = Range(1, 1_000_000_000).check_whole("model.channel.rho.symbols", symbols)
        self.power_w = POWER_W.check("model.channel.rho.power_w", power_w)
        self.speed_m_s = Range(0, 1e5).check("model.channel.rho.speed_m_s", speed_m_s)
        self.carrier_hz = Range(1e3, 1e15).check("model.channel.rho.carrier_hz", carrier_hz)
        self.delay_s = Range(0, 1e6).check("model.channel.rho.delay_s", delay_s)
        if self._doppler_phase >= _FIRST_ZERO_OF_J0:
            raise InputError(
                f"model.channel.rho.speed_m_s = {speed_m_s:g} is refused: with carrier_hz = {carrier_hz:g} and "
                f"delay_s = {delay_s:g}, the estimate says nothing about the channel at "
                f"{speed_m_s * _FIRST_ZERO_OF_J0 / self._doppler_phase:.4g} m/s. Stay below that"
            )

    @property
    def _doppler_phase(self) -> float:
        return 2 * math.pi * self.speed_m_s * self.carrier_hz * self.delay_s / speed_of_light

    def correlations(self, power_gains: np.ndarray, noise_w: float) -> np.ndarray:
        """ρ_k [K], from the power gains d_k^(−α) [K] and σ²."""
        snrs = self.symbols * self.power_w * power_gains / noise_w
        rho = np.sqrt(snrs / (1 + snrs)) * j0(self._doppler_phase)
        if rho.min() < RHO.low:
            raise InputError(
                f"model.channel.rho = Pilots is refused: client {rho.argmin()} would have ρ = {rho.min():.3g}, "
                f"and the least is {RHO.low:g}. Give the pilots more symbols or more power"
            )
        return rho
