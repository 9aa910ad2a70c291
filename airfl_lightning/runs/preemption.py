"""Stopping between rounds when a signal asks for it."""

import signal

import pytorch_lightning as pl
import torch

from airfl_lightning.base.signals import StopRequest


class InterruptedRunError(Exception):
    """Raised on every rank before the same round, while the weights and the logs are consistent."""

    def __init__(self, received: signal.Signals) -> None:
        super().__init__(received.name)
        self.signal = received


def _give_up_the_round() -> None:
    raise KeyboardInterrupt


class Preemption(StopRequest):
    """Between rounds the ranks agree on whether one of them was signalled, and stop together."""

    def __init__(self) -> None:
        super().__init__(_give_up_the_round)

    def stop_if_asked(self, trainer: pl.Trainer) -> None:
        received = int(self.signal or 0)
        if trainer.world_size > 1:
            flag = torch.tensor(received, device=trainer.strategy.root_device)
            torch.distributed.all_reduce(flag, torch.distributed.ReduceOp.MAX)
            received = int(flag)
        if received:
            raise InterruptedRunError(signal.Signals(received))
