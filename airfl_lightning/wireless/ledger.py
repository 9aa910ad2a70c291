"""Who has taken part, and what the rounds have cost."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.wireless.transmissions import Transmissions
from airfl_lightning.wireless.uplinks import Uplink

DEFAULT_SYMBOL_TIME_S = 1e-6
_MOST_WAITING_CLIENTS = 2**13


class Ledger:
    """Totals over all rounds so far. Rounds wait until someone asks, so that no round waits for the device.

    Attributes:
        uplink: The one that they went over.
        channel_uses: The length of all rounds together.
    """

    def __init__(self, uplink: Uplink) -> None:
        self.uplink, self._budget_per_use = uplink, uplink.link.budget / uplink.link.dimension
        self.channel_uses = 0.0
        self._rounds, self._last_round = np.zeros((2, uplink.link.num_clients), dtype=int)
        self._energies = np.zeros(uplink.link.num_clients)
        self._waiting: list[tuple[int, np.ndarray, Tensor | np.ndarray | None, float]] = []

    def add(
        self,
        round_index: int,
        clients: np.ndarray,
        power_shares: Tensor | np.ndarray | None,
        channel_uses: float | None,
    ) -> None:
        if isinstance(power_shares, Tensor) and power_shares.is_cpu:
            power_shares = power_shares.numpy().copy()
        self.channel_uses += channel_uses or 0
        self._waiting.append((round_index, clients, power_shares, self._budget_per_use * (channel_uses or 0)))
        if len(self._waiting) * (len(clients) + 32) >= _MOST_WAITING_CLIENTS:
            self._settle()

    def add_planned(self, sent: Transmissions) -> None:
        """Rounds in which every message has the norm G."""
        for row, round_index in enumerate(sent.rounds):
            shares = None if sent.power_shares is None else self.uplink.over_entries(sent.power_shares[row])
            self.add(
                round_index, sent.clients[row], shares, None if sent.channel_uses is None else sent.channel_uses[row]
            )

    def rounds(self) -> np.ndarray:
        """In how many rounds each client was selected, [K]."""
        self._settle()
        return self._rounds

    def last_round(self) -> np.ndarray:
        """The latest of those, or 0, [K]."""
        self._settle()
        return self._last_round

    def energies_j(self, symbol_time_s: float) -> np.ndarray:
        """[K]. NaN in a run that began before they were counted."""
        self._settle()
        return self._energies * symbol_time_s

    def state(self) -> dict[str, Any]:
        arrays = {"rounds": self.rounds(), "last_round": self._last_round, "energies": self._energies}
        return {"channel_uses": self.channel_uses} | {name: torch.tensor(each) for name, each in arrays.items()}

    @classmethod
    def resumed(cls, uplink: Uplink, state: dict[str, Any] | None, rounds: int) -> "Ledger":
        """Releases before 0.3 stored no ledger. Their cohorts were uniform, and their rounds lasted n channel uses."""
        ledger = cls(uplink)
        if state is None:
            for index in range(1, rounds + 1):
                ledger.add(index, uplink.federation.drawn(index), None, uplink.link.dimension if uplink.cost else None)
            ledger._energies[:] = np.nan
        else:
            ledger.channel_uses = state["channel_uses"]
            arrays = (state[name].cpu().numpy().copy() for name in ("rounds", "last_round", "energies"))
            ledger._rounds, ledger._last_round, ledger._energies = arrays
        return ledger

    def _settle(self) -> None:
        for round_index, clients, shares, budget in self._waiting:
            self._rounds[clients] += 1
            self._last_round[clients] = round_index
            if shares is not None:
                self._energies[clients] += budget * (shares.numpy(force=True) if isinstance(shares, Tensor) else shares)
        self._waiting = []
