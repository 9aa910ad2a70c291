"""The two ends of the literal path: from a message to its symbols, and from the received symbols to an estimate."""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.base.randomness import Purpose, seeded_globals, torch_seed
from airfl_lightning.base.tensors import spread_over_blocks, to_device
from airfl_lightning.base.user_errors import blaming
from airfl_lightning.wireless.plan import Plan
from airfl_lightning.wireless.schemes.symbols import SymbolContext, SymbolScheme
from airfl_lightning.wireless.uplinks.base import Uplink
from airfl_lightning.wireless.user_calls import checked_call


class Modem(ABC):
    """One round's modulation. Its symbols still lack the common factor c that keeps the budget.

    Attributes:
        side_size: How many numbers each client sends beside them.
    """

    side_size = 0

    def __init__(self, uplink: Uplink, plan: Plan) -> None:
        self._uplink, self._plan = uplink, plan
        self._complex = plan.like.new_empty(0, dtype=plan.like.dtype.to_complex())

    @abstractmethod
    def modulate(self, row: Tensor, position: int, context: SymbolContext) -> Tensor:
        """From one client's message [1, n] to its symbols [1, uses]."""

    def side_information(self, row: Tensor, context: SymbolContext) -> Tensor:
        return row[:, :0]

    @abstractmethod
    def unit_noise(self, slots: int) -> Tensor:
        """The receiver's noise divided by √(σ²/2), complex [slots, M, uses]."""

    @abstractmethod
    def demodulate(self, received: Tensor, context: SymbolContext) -> Tensor:
        """From y/c [uses, M] to x̂ [n]."""

    def over_symbols(self, per_subchannel: np.ndarray) -> Tensor:
        """Complex values [..., S] as a tensor that broadcasts to [..., uses]."""
        values = to_device(np.ascontiguousarray(per_subchannel), self._complex)
        return spread_over_blocks(values, self._uplink.symbol_edges)

    def _as_noise(self, normals: Tensor) -> Tensor:
        shape = -1, self._uplink.link.antennas, self._uplink.channel_uses, 2
        return torch.view_as_complex(normals.view(shape))


class LinearModem(Modem):
    """A linear scheme: the symbols are β_k x_k, and the server takes scale · fᴴy."""

    def modulate(self, row: Tensor, position: int, context: SymbolContext) -> Tensor:
        uplink, beta = self._uplink, self._plan.beta
        assert beta is not None
        if uplink.coding and uplink.traits.encodes:
            row = uplink.coding.encode(row, context.round_index, context.clients)
        return self._as_symbols(row) * self.over_symbols(beta[position])

    def unit_noise(self, slots: int) -> Tensor:
        """White noise, of which the receiver keeps exactly the part that ``air.py`` would have drawn.

        So a run with impairments meets the same noise as one without them.
        """
        uplink, link, round_index, like = self._uplink, self._uplink.link, self._plan.round_index, self._plan.like
        noise = self._as_noise(uplink.antenna_noise(round_index, 2 * slots * link.antennas * uplink.channel_uses, like))
        kept = self._as_symbols(uplink.unit_noise(round_index, slots * link.dimension, like).view(slots, 1, -1))
        combiner = self._combiner
        direction = self.over_symbols((combiner / np.linalg.norm(combiner, axis=1, keepdims=True).clip(1e-300)).T)
        along = (direction.conj() * noise).sum(1, keepdim=True)
        return noise + direction * (kept - (along if uplink.link.packed else along.real))

    def demodulate(self, received: Tensor, context: SymbolContext) -> Tensor:
        assert self._plan.scales is not None
        symbols = (self.over_symbols(self._combiner.conj().T * self._plan.scales) * received.T).sum(0)
        return torch.view_as_real(symbols).flatten()[: context.size] if self._uplink.link.packed else symbols.real

    @property
    def _combiner(self) -> np.ndarray:
        """The combiner f for each sub-channel, [S, M]. It is 1 for a scheme without one."""
        return np.ones((len(self._uplink.block_sizes), 1)) if self._plan.combiners is None else self._plan.combiners

    def _as_symbols(self, entries: Tensor) -> Tensor:
        if not self._uplink.link.packed:
            return entries
        return torch.view_as_complex(
            torch.nn.functional.pad(entries, (0, entries.shape[-1] % 2)).unflatten(-1, (-1, 2)).clone()
        )


class OwnModem(Modem):
    """A ``SymbolScheme``. It gets one client at a time, so no result depends on how the clients are grouped."""

    def __init__(self, uplink: Uplink, plan: Plan) -> None:
        super().__init__(uplink, plan)
        scheme = uplink.scheme
        assert isinstance(scheme, SymbolScheme)
        if type(scheme).side_information is not SymbolScheme.side_information:  # a process without clients must know
            example = to_device(torch.linspace(-1, 1, uplink.link.dimension), plan.like)[None]
            label = f"model.scheme = {type(scheme).__name__}"
            with seeded_globals(0, example.device), blaming(label, "side_information"):
                self.side_size = math.prod(np.shape(scheme.side_information(example)))

    def modulate(self, row: Tensor, position: int, context: SymbolContext) -> Tensor:
        like = self._complex.new_empty(()).expand(1, self._uplink.channel_uses)
        return self._call("modulate", [row, context], like, Purpose.MODULATING, context)

    def side_information(self, row: Tensor, context: SymbolContext) -> Tensor:
        return self._call(
            "side_information", [row.clone()], row.new_empty(1, self.side_size), Purpose.MODULATING, context
        )

    def unit_noise(self, slots: int) -> Tensor:
        count = 2 * slots * self._uplink.link.antennas * self._uplink.channel_uses
        return self._as_noise(self._uplink.unit_noise(self._plan.round_index, count, self._plan.like))

    def demodulate(self, received: Tensor, context: SymbolContext) -> Tensor:
        like = self._plan.like.new_empty(()).expand(context.size)
        return self._call("demodulate", [received, context], like, Purpose.DEMODULATING, context)

    def _call(self, method: str, arguments: list, like: Tensor, purpose: Purpose, context: SymbolContext) -> Tensor:
        seed = torch_seed(context.seed, purpose, context.round_index, int(context.clients[0]))
        return checked_call("model.scheme", self._uplink.scheme, method, arguments, like, seed, context.round_index)
