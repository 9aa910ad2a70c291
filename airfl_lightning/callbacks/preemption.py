"""Stopping between rounds when a signal asks for it."""

import signal
from contextlib import AbstractContextManager
from types import FrameType

import pytorch_lightning as pl
import torch

from airfl_lightning.base import signals


class InterruptedRunError(Exception):
    """Raised on every rank before the same round, while the weights and the logs are consistent."""

    def __init__(self, received: signal.Signals) -> None:
        super().__init__(received.name)
        self.signal = received


class Preemption:
    """The handler only sets a flag. Between rounds the ranks agree on it, and stop together."""

    def __init__(self) -> None:
        self._received = 0

    def listening(self) -> AbstractContextManager[None]:
        return signals.listening(self._note)

    def install(self) -> None:
        signals.install(self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == self._received == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait for the round
        self._received = self._received or number

    def stop_if_asked(self, trainer: pl.Trainer) -> None:
        received = self._received
        if trainer.world_size > 1:
            flag = torch.tensor(received, device=trainer.strategy.root_device)
            torch.distributed.all_reduce(flag, torch.distributed.ReduceOp.MAX)
            received = int(flag)
        if received:
            raise InterruptedRunError(signal.Signals(received))
