"""Local training and the transforms, one client and one entry at a time. Only the random draws are the product's."""

import copy

import numpy as np
import torch
import torch.nn.functional as F
from support import make_trainer
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from airfl_lightning.base.randomness import Purpose, torch_seed
from airfl_lightning.data import FederatedDataModule
from airfl_lightning.module import AirFLModule
from airfl_lightning.networks import MLP
from airfl_lightning.transforms import Context

RATE = 0.1


def train(tiny_npz, rounds=5, data=None, callbacks=(), **options):
    """Through the Python interface. Returns the module, the data, and the network as it started."""
    torch.manual_seed(0)
    network = MLP([4]).build((1, 6, 6), 3).double()
    start, data = (
        copy.deepcopy(network),
        FederatedDataModule(tiny_npz, **{"num_clients": 5, "batch_size": 4} | (data or {})),
    )
    module = AirFLModule(network, learning_rate=RATE, **options)
    make_trainer(max_steps=rounds, log_every_n_steps=1, callbacks=list(callbacks)).fit(module, datamodule=data)
    return module, data, start


def update_of(network, batch, position, steps=1, proximal=0.0):
    """One client's model difference over η, [d]."""
    own, start = copy.deepcopy(network), parameters_to_vector(network.parameters()).detach()
    total = torch.zeros_like(start)
    for step in range(steps):
        inputs, labels = batch.take(slice(position, position + 1), step)
        gradient = torch.autograd.grad(F.cross_entropy(own(inputs[0]), labels[0]), list(own.parameters()))
        total += parameters_to_vector(gradient) + proximal * (parameters_to_vector(own.parameters()).detach() - start)
        vector_to_parameters(start - RATE * total, own.parameters())
    return total.numpy()


def step(network, update):
    stepped = parameters_to_vector(network.parameters()) - RATE * torch.from_numpy(update)
    vector_to_parameters(stepped.detach(), network.parameters())


def assert_same_weights(one, other):
    torch.testing.assert_close(*(parameters_to_vector(n.parameters()) for n in (one, other)), rtol=1e-9, atol=1e-11)


class LiteralChain:
    def __init__(self, transforms, error_feedback, size):
        self.transforms, self.error_feedback = transforms, error_feedback
        self.sizes, self.remainders, self.memory = [size], {}, {}
        for transform in transforms:
            is_shorter = type(transform).__name__ == "RandomK"
            self.sizes.append(max(1, round(transform.share * self.sizes[-1])) if is_shorter else self.sizes[-1])

    def message(self, update, client, round_index):
        x = owed = update + self.remainders.get(client, 0)
        for index in range(len(self.transforms)):
            x = self.encode(index, x, client, round_index)
        if self.error_feedback:
            self.remainders[client] = owed - self.decode(x, round_index)
        return x

    def places(self, index, round_index):
        context = Context(round_index=round_index, size=self.sizes[index], position=index + 1)
        return self.transforms[index].places(context)

    def encode(self, index, x, client, round_index):
        transform, name = self.transforms[index], type(self.transforms[index]).__name__
        generator = torch.Generator().manual_seed(
            torch_seed(0, Purpose.ENCODING, round_index, index + 1 << 32 | client)
        )
        uniform = torch.rand(len(x), dtype=torch.float64, generator=generator).numpy()
        if name == "TopK":
            kept = sorted(range(len(x)), key=lambda i: -abs(x[i]))[: max(1, round(transform.share * len(x)))]
            return np.array([value if i in kept else 0.0 for i, value in enumerate(x)])
        if name == "RandomK":
            return x[self.places(index, round_index)] * (1 if self.error_feedback else len(x) / self.sizes[index + 1])
        if name == "Quantize":
            unit = max(abs(x)) / (2 ** (transform.bits - 1) - 1)
            return np.array([unit * (np.floor(v / unit) + (u < v / unit % 1)) for v, u in zip(x, uniform, strict=True)])
        assert name == "Momentum"
        mean, rounds = self.memory.get(client, (0, 0))
        self.memory[client] = mean, rounds = mean / 2 + x, rounds + 1
        return mean / rounds + 1e-3 * uniform

    def decode(self, x, round_index):
        for index, transform in reversed(list(enumerate(self.transforms))):
            if type(transform).__name__ == "RandomK":
                values, x = x, np.zeros(self.sizes[index])
                x[self.places(index, round_index)] = values
        return x
