"""What real hardware does to the symbols."""

import math

import torch
from torch import Tensor

from airfl_lightning.base.checks import Range
from airfl_lightning.base.tensors import to_device
from airfl_lightning.errors import InputError
from airfl_lightning.wireless.schemes.symbols import SymbolContext


class Impairment:
    """A fault of the hardware, which changes the complex symbols of any analog scheme. The symbols are in √W.

    Override ``at_client``, ``at_server`` or both. By default, each leaves the symbols as they are.

    Torch's generator is seeded by round and client. Keep nothing on ``self`` that changes a result.

    Attributes:
        after_antenna: Whether ``at_client`` describes what happens to symbols that have left the antenna, such as a
            delay. Such impairments come after all others, and do not change the energy that a client is charged.
    """

    after_antenna: bool = False

    def at_client(self, symbols: Tensor, context: SymbolContext) -> Tensor:
        """Turn the symbols that clients mean to send into those that they really send, complex [clients, uses]."""
        return symbols

    def at_server(self, received: Tensor, context: SymbolContext) -> Tensor:
        """Change the received signal y, complex [uses, antennas]. It holds the receiver's noise already."""
        return received


class Amplifier(Impairment):
    """Cuts the power of each symbol at a limit, and keeps its phase.

    Args:
        headroom_db: How far that limit lies above the mean power that the budget allows, which is P_max.
    """

    def __init__(self, headroom_db: float = 10.0) -> None:
        self.headroom_db = Range(-100, 200).check("model.channel.impairments.headroom_db", headroom_db)

    def at_client(self, symbols: Tensor, context: SymbolContext) -> Tensor:
        limit_w = context.link.budget / symbols.shape[1] * 10 ** (self.headroom_db / 10)
        powers_w = symbols.real.square() + symbols.imag.square()
        return symbols * (limit_w / powers_w.clamp_(min=limit_w)).sqrt_()


class TimingOffsets(Impairment):
    """Each client is late by a part of a symbol, so its rectangular pulses overlap (after Shao, Gündüz and Liew).

    Args:
        spread: The delay is new in each round, and uniform from 0 to this share of a symbol.
        skip: The share of each symbol that the receiver ignores at its start. That avoids the overlap up to this
            delay, and raises the noise's power by the factor 1/(1 − skip).
    """

    after_antenna = True

    def __init__(self, spread: float, skip: float = 0.0) -> None:
        self.spread = _share_of_a_symbol("spread", spread)
        self.skip = _share_of_a_symbol("skip", skip)

    def at_client(self, symbols: Tensor, context: SymbolContext) -> Tensor:
        delays = self.spread * torch.rand(len(symbols), 1, dtype=torch.float64)  # on the CPU, to pair all devices
        overlaps = to_device((delays - self.skip).clamp(min=0) / (1 - self.skip), symbols.real)
        arriving = symbols * (1 - overlaps)
        arriving[:, 1:] += symbols[:, :-1] * overlaps
        return arriving

    def at_server(self, received: Tensor, context: SymbolContext) -> Tensor:
        if not self.skip:
            return received
        more_noise_w = context.link.noise_w * self.skip / (1 - self.skip)
        return received + math.sqrt(more_noise_w) * to_device(
            torch.randn(received.shape, dtype=torch.complex64), received
        )


def _share_of_a_symbol(name: str, value: float) -> float:
    key = f"model.channel.impairments.{name}"
    if Range(0, 1).check(key, value) == 1:
        raise InputError(f"{key} = {value} is refused: it must be below 1, a whole symbol")
    return float(value)
