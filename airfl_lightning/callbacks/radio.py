"""What the clients spend."""

from typing import Any

import numpy as np
import pytorch_lightning as pl
from torch import Tensor

from airfl_lightning.base.checks import Range
from airfl_lightning.callbacks.totals import TotalsMonitor
from airfl_lightning.wireless.ledger import DEFAULT_SYMBOL_TIME_S

_NAMES = ("active_clients", "gradient_bound", "peak_power", "mean_power", "energy_j", "channel_uses", "time_s")


class RadioMonitor(TotalsMonitor):
    """Logs the senders, the mean and peak share of the power budget, and the time and energy so far. Every run has one.

    Args:
        symbol_time_s: The seconds that a channel use lasts. It only converts channel uses to seconds and joules.
    """

    columns = tuple(f"aircomp/{name}" for name in _NAMES)

    def __init__(self, symbol_time_s: float = DEFAULT_SYMBOL_TIME_S) -> None:
        self.symbol_time_s = Range(1e-15, 1e3).check("RadioMonitor.symbol_time_s", symbol_time_s)
        self._budgets_spent: Tensor | float = 0.0  # in units of B, the budget of n channel uses

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if trainer.global_step == 0:
            self._budgets_spent = 0.0

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, *args: Any) -> None:
        reception = pl_module.reception
        shares = reception.power_shares
        if shares is not None:
            spent = shares.sum()
            length = reception.channel_uses / pl_module.aircomp.link.dimension
            self._budgets_spent = (spent if length == 1 else spent * length) + self._budgets_spent
        if not pl_module.is_logged_round:
            return
        metrics = {
            "aircomp/active_clients": reception.active_clients,
            "aircomp/gradient_bound": reception.gradient_bound,
        }
        if shares is not None and len(shares):
            metrics |= {"aircomp/peak_power": shares.max(), "aircomp/mean_power": spent / len(shares)}
        pl_module.record(metrics | self.totals(pl_module))

    def totals(self, pl_module: Any) -> dict[str, Any]:
        if pl_module.aircomp.uplink.cost is None:
            return {}
        return {
            "aircomp/energy_j": self._budgets_spent * (pl_module.aircomp.link.budget * self.symbol_time_s),
            "aircomp/channel_uses": pl_module.ledger.channel_uses,
            "aircomp/time_s": pl_module.ledger.channel_uses * self.symbol_time_s,
        }

    def results(self, pl_module: Any) -> dict[str, Any]:
        """For the run's summary: each client's share of the rounds, and its energy."""
        energies_j = pl_module.ledger.energies_j(self.symbol_time_s)
        is_known = pl_module.aircomp.uplink.cost is not None and np.isfinite(energies_j).all()
        return {
            "client_round_shares": (pl_module.ledger.rounds() / max(1, pl_module.global_step)).tolist(),
            "client_energies_j": energies_j.tolist() if is_known else None,
        }

    def state_dict(self) -> dict[str, Any]:
        return {"budgets_spent": float(self._budgets_spent)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._budgets_spent = state_dict["budgets_spent"]
