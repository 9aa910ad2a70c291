"""What the clients spend."""

from typing import Any

import pytorch_lightning as pl
from torch import Tensor

from airfl_lightning.base.checks import Range


class RadioMonitor(pl.Callback):
    """Logs the senders, the mean and peak share of the power budget, and the energy so far. Every run has one.

    Args:
        symbol_time_s: The duration of one channel use. It only converts the energy to joules.
    """

    columns = tuple(
        f"aircomp/{name}" for name in ("active_clients", "gradient_bound", "peak_power", "mean_power", "energy_j")
    )

    def __init__(self, symbol_time_s: float = 1e-6) -> None:
        self.symbol_time_s = Range(1e-15, 1e3).check("RadioMonitor.symbol_time_s", symbol_time_s)
        self._budgets_spent: Tensor | float = 0.0

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, *args: Any) -> None:
        reception = pl_module.reception
        shares = reception.power_shares
        if shares is not None:
            spent = shares.sum()
            self._budgets_spent = spent + self._budgets_spent
        if not pl_module.is_logged_round:
            return
        metrics = {
            "aircomp/active_clients": reception.active_clients,
            "aircomp/gradient_bound": reception.gradient_bound,
        }
        if shares is not None:
            metrics["aircomp/peak_power"] = shares.max()
            metrics["aircomp/mean_power"] = spent / len(shares)
            metrics["aircomp/energy_j"] = self._energy_j(pl_module)
        pl_module.record(metrics)

    def on_train_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        # A run that stops early may do so between two logged rounds.
        if not pl_module.is_logged_round and pl_module.reception.power_shares is not None:
            pl_module.record({"aircomp/energy_j": self._energy_j(pl_module)})

    def _energy_j(self, pl_module: Any) -> Tensor | float:
        return self._budgets_spent * (pl_module.aircomp.link.budget * self.symbol_time_s)

    def state_dict(self) -> dict[str, Any]:
        return {"budgets_spent": float(self._budgets_spent)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._budgets_spent = state_dict["budgets_spent"]
