"""A selection rule that keeps every client within its battery, on an analog uplink.

python -m airfl_lightning fit --model.selection examples.energy_budget.EnergyBudget --data.clients_per_round 5
"""

import numpy as np

from airfl_lightning.selection import Cohort, Selection


class EnergyBudget(Selection):
    """Among the clients that can afford a whole analog round, pick those that have waited longest.

    A digital round costs more, so there a client can overspend by one round.

    Args:
        budget_j: What each client may spend in the whole run.
        symbol_time_s: That of the run's RadioMonitor.
    """

    def __init__(self, budget_j: float = 0.1, symbol_time_s: float = 1e-6):
        self.budget_j, self.symbol_time_s = budget_j, symbol_time_s

    def choose(self, view):
        dearest_round_j = view.link.budget * self.symbol_time_s
        able = np.flatnonzero(view.energy_j + dearest_round_j <= self.budget_j)
        return Cohort(able[np.argsort(view.last_round[able], kind="stable")[: view.count]])
