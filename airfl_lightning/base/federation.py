"""Who takes part in a round, and with what weight."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from airfl_lightning.base.randomness import Purpose, generator


class Cohort(NamedTuple):
    """The ids of a round's m clients in rising order, and their weights q_k [m]."""

    clients: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Federation:
    """K clients, of which m are drawn for each round. The server wants g = Σ q_k g_k over the drawn ones.

    Attributes:
        shares: p_k, [K], which add up to 1.
        clients_per_round: m.

    >>> Federation(np.array([0.5, 0.25, 0.125, 0.125]), clients_per_round=2).weights
    array([1.  , 0.5 , 0.25, 0.25])
    """

    shares: np.ndarray
    clients_per_round: int
    seed: int = 0

    @classmethod
    def equal(cls, num_clients: int) -> "Federation":
        """Every client in every round, with the weight 1/K."""
        return cls(np.full(num_clients, 1 / num_clients), num_clients)

    @property
    def num_clients(self) -> int:
        return len(self.shares)

    @property
    def leaves_clients_out(self) -> bool:
        return self.clients_per_round < self.num_clients

    @cached_property
    def weights(self) -> np.ndarray:
        """q_k = p_k K/m, [K], so that the mean of g over the draws is Σ p_k g_k."""
        return self.shares * (self.num_clients / self.clients_per_round)

    def cohort(self, round_index: int) -> Cohort:
        clients = self.drawn(round_index)
        return Cohort(clients, self.weights[clients])

    def drawn(self, round_index: int) -> np.ndarray:
        """The round's clients in rising order, [m]: uniform, and without replacement."""
        if self.clients_per_round == self.num_clients:
            return np.arange(self.num_clients)
        draws = generator(self.seed, Purpose.SAMPLING, round_index)
        return np.sort(draws.choice(self.num_clients, self.clients_per_round, replace=False, shuffle=False))
