"""Stopping between rounds when a signal asks for it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import pytorch_lightning as pl
import torch

# Lightning's batch scripts warn with USR1, and submitit's with USR2. Windows has neither.
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2") if hasattr(signal, name)]


class InterruptedRunError(Exception):
    """Raised on every rank before the same round, while the weights and the logs are consistent."""

    def __init__(self, received: signal.Signals) -> None:
        super().__init__(received.name)
        self.signal = received


class Preemption:
    """The handler only sets a flag. Between rounds the ranks agree on it, and stop together."""

    def __init__(self) -> None:
        self._received = 0

    @contextmanager
    def listening(self) -> Iterator[None]:
        before = self.install()
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def install(self) -> dict[int, Any]:
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {number: signal.signal(number, self._note) for number in _SIGNALS}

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
