"""A user's classes as they were written for release 267fbc0. The golden runs name them, so they never change."""

import numpy as np
import torch
from pytorch_lightning.loggers import CSVLogger
from support import make_trainer, read_csv

from airfl_lightning.callbacks import RadioMonitor
from airfl_lightning.data import FederatedDataModule
from airfl_lightning.module import AirFLModule
from airfl_lightning.networks import MLP
from airfl_lightning.wireless import Channel, Precoding, Rician, Scheme, TruncatedInversion


class RandomMask(TruncatedInversion):
    """Each client sends a random half of its entries, and the server dithers what it receives."""

    handles = ("weights", "sampling")

    def encode(self, gradients):
        return gradients * (torch.rand_like(gradients) < 0.5)

    def decode(self, received):
        return 2 * received + 1e-3 * torch.randn_like(received)


class LossyWire(Scheme):
    """A wired link that loses the round's first client, and counts the others unequally."""

    over_the_air = False
    handles = ("weights", "sampling")

    def precode(self, estimates, link):
        return Precoding(np.ones_like(estimates) * link.weights * np.linspace(0, 1, len(estimates))[:, None], 2.0)


class WiredSigns(LossyWire):
    def encode(self, gradients):
        return gradients.sign()

    def symbol_bound(self, link):
        return link.dimension**0.5

    def decode(self, received):
        return received.tanh()


def momentum(parameters, lr):
    return torch.optim.SGD(parameters, lr, momentum=0.8, weight_decay=0.01)


def train_with_own_trainer(rounds, ckpt_path=None):
    module = AirFLModule(MLP([3]), Channel(rho=0.8, fading=Rician()), learning_rate=0.05, optimizer=momentum, seed=7)
    data = FederatedDataModule("tiny.npz", num_clients=5, batch_size=4, clients_per_round=3, seed=7)
    trainer = make_trainer(max_steps=rounds, log_every_n_steps=1, callbacks=[RadioMonitor(2e-3)], logger=CSVLogger("."))
    trainer.fit(module, data, ckpt_path=ckpt_path)
    return trainer


def ending_of(trainer):
    energies_j = [row["aircomp/energy_j"] for row in read_csv(f"{trainer.logger.log_dir}/metrics.csv")]
    return {
        "weights": torch.cat([each.flatten() for each in trainer.lightning_module.state_dict().values()]).tolist(),
        "energy_j": max(map(float, filter(None, energies_j))),
    }


def write_table(path):
    """120 rows from four sites, whose target is nearly linear in three features."""
    generator = np.random.default_rng(0)
    features = generator.normal(size=(120, 3)) * [1, 5, 0.2]
    targets = features @ [1, -0.2, 3] + 0.1 * generator.normal(size=120)
    sites = generator.choice(list("abcd"), size=120, p=[0.4, 0.3, 0.2, 0.1])
    rows = [
        f"{u:.4f},{v:.4f},{w:.4f},{site},{y:.4f}\n" for (u, v, w), site, y in zip(features, sites, targets, strict=True)
    ]
    path.write_text("u,v,w,site,label\n" + "".join(rows))
