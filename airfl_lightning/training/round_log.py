"""Metrics on their way to the loggers."""

from collections.abc import Mapping, Sequence

import torch
from pytorch_lightning.loggers import Logger
from torch import Tensor


class RoundLog:
    """Collects one row per round, and reads the values off the device for many rounds at once.

    ``self.log`` would cost more per round than the training step itself.
    """

    def __init__(self) -> None:
        self._rows: dict[int, dict[str, Tensor | float]] = {}

    def add(self, round_index: int, metrics: Mapping[str, Tensor | float | None]) -> None:
        row = self._rows.setdefault(round_index, {"round": round_index})
        for name, value in metrics.items():
            if isinstance(value, Tensor):  # never the caller's own tensor, which may yet change in place
                row[name] = value.item() if value.is_cpu else value.detach().reshape(()).clone()
            elif value is not None:
                row[name] = value

    def flush(self, loggers: Sequence[Logger]) -> None:
        rows, self._rows = self._rows, {}
        on_device = [value for row in rows.values() for value in row.values() if isinstance(value, Tensor)]
        fetched = iter(torch.stack(on_device).tolist() if on_device else [])
        numbers = {
            index: {name: next(fetched) if isinstance(value, Tensor) else value for name, value in row.items()}
            for index, row in rows.items()
        }
        for logger in loggers:
            for round_index, row in numbers.items():
                logger.log_metrics(row, step=round_index - 1)  # Lightning counts steps from 0
            logger.save()
