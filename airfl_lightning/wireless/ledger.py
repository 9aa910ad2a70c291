"""Who has taken part, and what the rounds have cost."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.wireless.plan import Plan
from airfl_lightning.wireless.reception import Cost
from airfl_lightning.wireless.uplinks.base import Uplink

DEFAULT_SYMBOL_TIME_S = 1e-6
_MOST_WAITING_CLIENTS = 2**13
_OF_CLIENTS = ("rounds", "last_round", "energies")


class Ledger:
    """The time, the energy and each client's participation, added up over all rounds so far.

    The totals for each client are updated in batches. Energies on a GPU stay there until ``read_energies``.

    Attributes:
        uplink: The one that the rounds go over.
        symbol_time_s: The seconds that a channel use lasts.
        channel_uses: The length of all rounds together.
        sender_uses: The channel uses for which senders were on the air. NaN in a run that began before it was counted.
        selections: How often a client was selected, over all clients.
    """

    def __init__(self, uplink: Uplink) -> None:
        self.uplink, self.symbol_time_s = uplink, DEFAULT_SYMBOL_TIME_S
        self.channel_uses, self.sender_uses, self.selections = 0.0, 0.0, 0
        self._energy: Any = 0.0  # like the clients' own, in watts × channel uses
        self._rounds, self._last_round = np.zeros((2, uplink.link.num_clients), dtype=int)
        self._energies = np.zeros(uplink.link.num_clients)
        self._waiting: list[tuple[int, np.ndarray, np.ndarray | float]] = []
        self._on_device: list[tuple[np.ndarray, Tensor]] = []

    def add(self, round_index: int, clients: np.ndarray, cost: Cost | None) -> None:
        """One round. ``cost`` is None if sending is free."""
        energies: Any = 0.0
        self.selections += len(clients)
        if cost:
            energies = cost.energies
            if isinstance(energies, Tensor) and energies.is_cpu:
                energies = energies.numpy().copy()  # a view would keep the round's tensors alive
            self.channel_uses += cost.channel_uses
            self.sender_uses += cost.sender_uses
            self._energy = energies.sum() + self._energy
        if isinstance(energies, Tensor):
            self._on_device.append((clients, energies))
            energies = 0.0
        self._waiting.append((round_index, clients, energies))
        if len(self._waiting) * (len(clients) + 32) >= _MOST_WAITING_CLIENTS:
            self._settle()

    def add_planned(self, plan: Plan) -> None:
        """Add the R rounds of a plan, as if every message had the norm G."""
        costs: list[Cost | None] = [None] * len(plan.clients)
        if (shares := self.uplink.at_equal_norms(plan).power_shares) is not None:
            energies = self.uplink.over_entries(shares) * plan.budget[:, None]
            costs = list(map(Cost, plan.channel_uses, energies, plan.sender_uses))
        for round_index, clients, cost in zip(plan.round_index, plan.clients, costs, strict=True):
            self.add(round_index, clients, cost)

    def read_energies(self) -> None:
        """Add the energies that are still on a GPU to the clients' totals. That waits for it once."""
        rounds, self._on_device = self._on_device, []
        if rounds:
            clients, energies = zip(*rounds, strict=True)
            np.add.at(self._energies, np.concatenate(clients), torch.cat(energies).numpy(force=True))

    def time_s(self) -> float:
        return self.channel_uses * self.symbol_time_s

    def energy_j(self) -> Tensor | float:
        """The joules that all clients have spent together. On a GPU, the result stays a tensor there."""
        return self._energy * self.symbol_time_s

    def energies_j(self) -> np.ndarray:
        """The joules that each client has spent, [K]. NaN in a run that began before they were counted."""
        self._settle()
        self.read_energies()
        return self._energies * self.symbol_time_s

    def rounds(self) -> np.ndarray:
        """In how many rounds each client was selected, [K]."""
        self._settle()
        return self._rounds

    def last_round(self) -> np.ndarray:
        """The latest round in which each client was selected, or 0 if it never was, [K]."""
        self._settle()
        return self._last_round

    def state(self) -> dict[str, Any]:
        self.read_energies()
        of_clients = map(torch.tensor, (self.rounds(), self._last_round, self._energies))
        totals = {"channel_uses": self.channel_uses, "energy": float(self._energy)}
        totals |= {"sender_uses": self.sender_uses, "selections": self.selections}
        return totals | dict(zip(_OF_CLIENTS, of_clients, strict=True))

    def restore(self, state: Mapping[str, Any]) -> None:
        """Continue from saved totals. If the number of clients has changed, each client's totals start at 0."""
        self.channel_uses, self._energy = state["channel_uses"], state["energy"]
        self.sender_uses = state.get("sender_uses", math.nan)
        self.selections = state.get("selections", int(state["rounds"].sum()))
        if len(state["rounds"]) == len(self._rounds):
            self._rounds, self._last_round, self._energies = (state[name].cpu().numpy().copy() for name in _OF_CLIENTS)

    def _settle(self) -> None:
        for round_index, clients, energies in self._waiting:
            self._rounds[clients] += 1
            self._last_round[clients] = round_index
            self._energies[clients] += energies
        self._waiting = []
