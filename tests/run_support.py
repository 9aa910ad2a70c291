"""Callbacks of a user's, for the tests of what a run keeps."""

import atexit
import enum
import os
import signal
import time
import warnings
from unittest import mock

import numpy as np
import pytorch_lightning as pl
import torch
from support import fit

from airfl_lightning.checks.proof import Proof
from airfl_lightning.cli.main import main
from airfl_lightning.errors import ResultWarning
from airfl_lightning.runs.keeper import RunKeeper


class Warner(pl.Callback):
    def __init__(self, last_round: int = 3):
        self.last_round = last_round
        warnings.warn("doubt at the start", ResultWarning, stacklevel=1)

    def on_train_batch_end(self, trainer, *_):
        warnings.warn("doubt of another kind", stacklevel=1)
        for _ in range(2 * (3 <= trainer.global_step <= self.last_round)):
            text = f"doubt in round {trainer.global_step} on rank {trainer.global_rank}"
            warnings.warn(text, ResultWarning, stacklevel=1)


class Column(pl.Callback):
    def __init__(self, name: str):
        self.name = name

    def on_train_batch_end(self, trainer, module, *_):
        module.record({self.name: -float(trainer.global_step)})


class FirstFailsWhileOthersWait(pl.Callback):
    """The others sleep as they would in a collective of NCCL, which does not notice a lost process."""

    def __init__(self, kill: bool):
        self.kill = kill

    def on_train_batch_end(self, trainer, *_):
        if not trainer.is_global_zero:
            time.sleep(600)
        if self.kill:
            os.kill(os.getpid(), signal.SIGKILL)
        raise RuntimeError("only on rank 0")


class Level(enum.IntEnum):
    HIGH = 2


class Subtypes(pl.Callback):
    def __init__(self, level: int = Level.HIGH, share: float = np.float64(0.5)):
        pass


def fit_as_if_with_nccl(flags):
    """Prints the collectives that use the default group, and so the GPU: those before each round, and any gathering."""
    distributed, starting, on_the_device = torch.distributed, RunKeeper.on_train_batch_start, []

    def watched(name):
        def collective(*arguments, **options):
            groups = [each for each in (*arguments, *options.values()) if isinstance(each, distributed.ProcessGroup)]
            if groups in ([], [distributed.group.WORLD]):
                on_the_device.append(name)
            return original(*arguments, **options)

        original = getattr(distributed, name)
        return mock.patch.object(distributed, name, collective)

    def start(*arguments):
        with watched("all_reduce"), watched("broadcast_object_list"):
            starting(*arguments)

    as_nccl = mock.patch.object(distributed, "get_backend", return_value="nccl")
    starts = mock.patch.object(RunKeeper, "on_train_batch_start", start)
    with as_nccl, starts, watched("gather_object"), watched("all_gather_object"):
        fit("run", *flags, "--trainer.devices=2")
    print("waited in", on_the_device)


def fit_twice_with_a_faulty_second_device(flags):
    """The fast engines fail their proof on the second process alone."""
    if os.environ["RANK"] == "1":
        mock.patch.object(Proof, "check", side_effect=RuntimeError("a faulty kernel")).start()
    for rounds in (2, 4):
        fit("run", *flags, "--trainer.devices=2", f"--trainer.max_steps={rounds}")


def main_that_ends_slowly(arguments):
    """Closing NCCL takes a while, or waits for the other processes."""
    atexit.register(time.sleep, 3)
    return main(arguments)
