"""When a run reads its values off the device and writes its logs."""

import time

import torch

from airfl_lightning.training.ranks import Ranks

_EVERY_S = 1.0


class Pace:
    """Picks a round about once a second.

    Several processes pick the same rounds, so that they all stop together if the run has diverged. Their clocks
    differ, so in each picked round they agree on how many rounds the next second will hold.
    """

    def __init__(self, ranks: Ranks, device: torch.device) -> None:
        self._ranks, self._device = ranks, device
        self._started_at_s, self._rounds, self._planned_rounds = time.monotonic(), 0, 1.0

    def is_due(self) -> bool:
        """Every process calls this once in each round."""
        self._rounds += 1
        elapsed_s = time.monotonic() - self._started_at_s
        if self._ranks.count > 1:
            if self._rounds < self._planned_rounds:
                return False
            mean_s = self._ranks.sum(torch.full((), elapsed_s, device=self._device)).item() / self._ranks.count
            self._planned_rounds = self._rounds * min(2, _EVERY_S / mean_s)  # a few quick rounds may mislead
        elif elapsed_s < _EVERY_S:
            return False
        self._started_at_s, self._rounds = time.monotonic(), 0
        return True
