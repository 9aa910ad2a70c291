import numpy as np
import torch
from torch import Tensor

from airfl_lightning.base.checks import Range
from airfl_lightning.base.tensors import to_device
from airfl_lightning.theory.gains import GainLaw, RayleighGains
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import EVERY_SETTING, ROUND_WEIGHTS
from airfl_lightning.wireless.schemes.symbols import SymbolContext, SymbolScheme

_QUARTERS = np.array([1, 1j, -1, -1j])


class EnergyDetection(SymbolScheme):
    """Needs no estimate of the channel, because the sum is in the received energy (after Şahin, Everette and Hoque).

    An entry has one symbol for its positive part x⁺ and one for its negative part x⁻. Client k sends √(q_k x±)/a_k at a
    random phase, and the server subtracts the energy of the second symbol from that of the first.

    Args:
        repeats: R, how often each symbol is sent, with a new phase each time. A round lasts 2nR channel uses.
    """

    unbiased = True
    needs_estimates = False
    handles = EVERY_SETTING | {ROUND_WEIGHTS}

    def __init__(self, repeats: int = 1) -> None:
        self.repeats = Range(1, 10_000).check_whole("model.scheme.repeats", repeats)

    def channel_uses(self, size: int) -> int:
        return 2 * size * self.repeats

    def modulate(self, rows: Tensor, context: SymbolContext) -> Tensor:
        quarters = to_device(_QUARTERS, rows.new_empty(0, dtype=rows.dtype.to_complex()))
        draws = torch.randint(4, (rows.numel() * self.repeats,), dtype=torch.int32, device=rows.device)
        phases = quarters.index_select(0, draws).view(*rows.shape, self.repeats)
        either = phases.mul_(rows.abs().mul_(context.weights).sqrt_().div_(context.gains)[..., None])
        symbols = either.new_empty((*rows.shape, 2, self.repeats))
        positive, negative = symbols.unbind(2)
        torch.mul(either, rows[..., None] > 0, out=positive)
        torch.sub(either, positive, out=negative)
        return symbols.flatten(1)

    def demodulate(self, received: Tensor, context: SymbolContext) -> Tensor:
        energies = (received.real.square() + received.imag.square()).reshape(context.size, 2, -1).mean(2)
        return energies[:, 0] - energies[:, 1]


class EnergyClosedForm:
    """The mean squared error of ``EnergyDetection`` in one round.

    Args:
        slots: Each client's slot, [m].
        weights: Their q_k, [m].

    Attributes:
        sums: Σ q_k x_k⁺ and Σ q_k x_k⁻ in each slot, [2, J, n]. Each process adds its own clients.
    """

    def __init__(
        self, scheme: EnergyDetection, link: Link, slots: np.ndarray, weights: np.ndarray, like: Tensor
    ) -> None:
        self._repeats, self._antennas = scheme.repeats, link.antennas
        self._weights = to_device(weights * (slots == np.arange(slots.max() + 1)[:, None]), like)
        self.sums = like.new_zeros((2, len(self._weights), link.dimension))

    @staticmethod
    def why_not(scheme: EnergyDetection, law: GainLaw | None, symbol_edges: np.ndarray) -> str | None:
        """Why it does not hold on this fading, and with sub-channels that begin at these channel uses."""
        if not isinstance(law, RayleighGains):
            return "The closed form of EnergyDetection is for Rayleigh fading."
        if (symbol_edges % scheme.repeats).any():
            return "The closed form of EnergyDetection needs a symbol's repeats on one sub-channel."
        return None

    def add(self, rows: Tensor, positions: slice) -> None:
        """The messages [C, n] of the clients at these positions."""
        self.sums[0].addmm_(self._weights[:, positions], rows.clamp(min=0))
        self.sums[1].addmm_(self._weights[:, positions], rows.clamp(max=0), alpha=-1)

    def expected(self, squared_norms: Tensor, noise_w: Tensor) -> Tensor:
        """E‖x̂ − x‖², from the ‖x_k‖² [m] and σ²/c².

        A received symbol's energy is exponential, so its variance is the square of its mean. Repeats average out all
        of that but each client's own fading, which only antennas do.
        """
        own_energy = self._weights.sum(0).to(squared_norms.dtype).square().dot(squared_norms)
        squared_means = (self.sums.to(squared_norms.dtype) + noise_w).square().sum()
        return ((squared_means - own_energy) / self._repeats + own_energy) / self._antennas
