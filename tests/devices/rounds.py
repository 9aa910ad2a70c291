"""Whole runs of the module, with the stand-in's counts for each round."""

import copy
import math
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from unittest.mock import patch

import pytorch_lightning as pl
from devices import stand_in
from pytorch_lightning.loggers import Logger
from support import make_trainer

from airfl_lightning.data import FederatedDataModule
from airfl_lightning.module import AirFLModule
from airfl_lightning.networks import MLP


@dataclass
class Setting:
    """The arguments that differ from a default run's.

    Attributes:
        waits: How often each function waits for the device in a round.
    """

    model: dict = field(default_factory=dict)
    data: dict = field(default_factory=dict)
    trainer: dict = field(default_factory=dict)
    waits: dict = field(default_factory=dict)


@dataclass
class Outcome:
    """A run's logged rows, its final weights and engine, and the counts of each round but the last, which validates."""

    rows: list
    weights: dict
    engine: str
    counts: list

    def waits(self):
        """For each round, how often each function waited."""
        return [Counter(place.split()[1].rstrip(":") for place in each.waits.elements()) for each in self.counts]


class _Rows(Logger):
    name = version = "rows"

    def __init__(self):
        super().__init__()
        self.rows = []

    def log_hyperparams(self, *_):
        pass

    def log_metrics(self, metrics, step=None):
        self.rows.append(metrics)


class Counting(pl.Callback):
    """Counts from the start of one round to that of the next, so it misses no hook."""

    def __init__(self):
        self.counts = []

    def on_train_batch_start(self, *_):
        self.counts.append(stand_in.take_counts())


@contextmanager
def in_quick_motion(flush_every_s=math.inf):
    """What a long run does now and then happens in every round, except that the logs wait for the end by default."""
    with (
        patch("airfl_lightning.training.pace._EVERY_S", flush_every_s),
        patch("airfl_lightning.base.deferred._ROUNDS_PER_CHECK_ON_A_GPU", 1),
        patch("airfl_lightning.wireless.ledger._MOST_WAITING_CLIENTS", 1),
    ):
        yield


def train(setting, dataset, on_stand_in=True, flush_every_s=math.inf, **options):
    """Four rounds in float64, by default with the CPU's noise."""
    setting, logger, counting = copy.deepcopy(setting), _Rows(), Counting()
    module = AirFLModule(**{"network": MLP([4]), "learning_rate": 0.05, "cpu_noise": True} | setting.model)
    data = FederatedDataModule(str(dataset), **{"num_clients": 4, "batch_size": 4} | setting.data)
    options = {"log_every_n_steps": 1, "num_sanity_val_steps": 0, "logger": logger} | setting.trainer | options
    options["callbacks"] = [counting, *options.get("callbacks", [])]
    trainer = make_trainer(accelerator=stand_in.Accelerator() if on_stand_in else "cpu", **options)
    with in_quick_motion(flush_every_s):
        trainer.fit(module, datamodule=data)
    return Outcome(logger.rows, module.cpu().state_dict(), type(module.engine).__name__, counting.counts[1:])
