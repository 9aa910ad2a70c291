"""Networks, schemes and callbacks as a user would write them. The tests name them by class path."""

import os
import random
import signal
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch
from torch import nn

from airfl_lightning.data import Partition
from airfl_lightning.runs import storage
from airfl_lightning.wireless import Precoding, Scheme


class Small(nn.Sequential):
    """For the 6×6 test images, with one special layer in the middle."""

    def __init__(self, middle: str = "none", classes: int = 3, notes: dict[str, float] | None = None):
        layers = {
            "none": nn.Identity(),
            "dropout": nn.Dropout(0.3),
            "batch_norm": nn.BatchNorm1d(8),
            "batch_statistics": nn.BatchNorm1d(8, track_running_stats=False),
            "instance_norm": nn.Sequential(
                nn.Unflatten(1, (2, 4)), nn.InstanceNorm1d(2, track_running_stats=True), nn.Flatten()
            ),
        }
        super().__init__(nn.Flatten(), nn.Linear(36, 8), layers[middle], nn.ReLU(), nn.Linear(8, classes))


class FrozenAndUnused(nn.Module):
    def __init__(self):
        super().__init__()
        self.frozen = nn.Linear(36, 8).requires_grad_(False)
        self.unused = nn.Linear(2, 2)
        self.head = nn.Linear(8, 3)
        self.marker = nn.Parameter(torch.empty(0))
        self.register_buffer("scale", torch.tensor(2.0))

    def forward(self, images):
        return self.head(self.scale * self.frozen(images.flatten(1)).tanh())


class Lazy(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Flatten(), nn.LazyLinear(3))


class PythonRandom(Small):
    def forward(self, images):
        return super().forward(images) * random.uniform(1, 100)


class OverBudget(Scheme):
    def precode(self, estimates, link):
        return Precoding(2 * np.sqrt(link.budget) * np.ones_like(estimates), 1.0)


class OneShard(Partition):
    def split(self, labels, num_clients, generator):
        return [np.arange(len(labels))]


class Saboteur(pl.Callback):
    """Does what SABOTAGE="moment:round:signal[:rank]" says. The config stays the same for the resumed run."""

    def _strike(self, trainer, moment):
        wanted, at_round, name, rank = f"{os.environ.get('SABOTAGE', 'never:0:')}:0".split(":")[:4]
        if (wanted, int(at_round), int(rank)) == (moment, trainer.global_step, trainer.global_rank):
            if name == "RAISE":
                raise RuntimeError("sabotage")
            os.kill(os.getpid(), getattr(signal, name))

    def on_before_optimizer_step(self, trainer, *_):
        self._strike(trainer, "step")

    def on_validation_batch_end(self, trainer, *_):
        self._strike(trainer, "validation")

    def on_train_batch_end(self, trainer, pl_module, *_):
        if os.environ.get("SABOTAGE", "").startswith("flushed"):
            pl_module.flush()
        self._strike(trainer, "flushed")

    def on_fit_end(self, trainer, *_):
        self._strike(trainer, "end")

    def on_save_checkpoint(self, trainer, *_):
        if os.environ.get("SABOTAGE", "").startswith(f"write:{trainer.global_step}:"):

            def cut_short(descriptor):
                os.ftruncate(descriptor, 1000)
                self._strike(trainer, "write")

            storage.os.fsync = cut_short


class WeightsPerRank(pl.Callback):
    def on_train_end(self, trainer, pl_module):
        flat = torch.cat([parameter.detach().flatten() for parameter in pl_module.parameters()])
        torch.save(flat, Path(trainer.logger.save_dir) / f"rank{trainer.global_rank}.pt")
        torch.save(pl_module.network.state_dict(), Path(trainer.logger.save_dir) / f"state{trainer.global_rank}.pt")


class LogsItself(pl.Callback):
    def on_train_batch_end(self, trainer, pl_module, *_):
        pl_module.log("own/twice_the_round", 2.0 * trainer.global_step)
        pl_module.record({"own/count": self.count.add_(1)})

    def on_train_start(self, *_):
        self.count = torch.zeros(())


class NumpyDecay(torch.optim.lr_scheduler.LRScheduler):
    def __init__(self, optimizer):
        super().__init__(optimizer)

    def get_lr(self):
        return [rate * np.exp(-self.last_epoch / 10) for rate in self.base_lrs]


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.head = nn.TransformerEncoderLayer(6, 2, 8, dropout=0.0, batch_first=True), nn.Linear(36, 3)

    def forward(self, images):
        return self.head(self.encoder(images[:, 0]).flatten(1))
