"""Whole rounds against loops written out here."""

import copy
import itertools

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from baseband import simulate
from literal import assert_same_weights
from own_classes import FrozenAndUnused
from support import SCHEMES, make_trainer
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from airfl_lightning import wireless
from airfl_lightning.data import FederatedDataModule
from airfl_lightning.module import AirFLModule
from airfl_lightning.networks import MLP
from airfl_lightning.wireless import Channel, Ideal, PowerBudget

ENGINES = ["factored", "vmap", "loop"]
K, RATE, ROUNDS = 5, 0.1, 4


def train(tiny_npz, network=None, **options):
    """Through the Python interface. Returns the module, the data, and the network as it started."""
    torch.manual_seed(0)
    network = (network or MLP([9]).build((1, 6, 6), 3)).double()
    start, data = copy.deepcopy(network), FederatedDataModule(tiny_npz, num_clients=K, batch_size=4)
    module, trainer = AirFLModule(network, learning_rate=RATE, **options), make_trainer()
    trainer.fit(module, datamodule=data)
    assert trainer.global_step == ROUNDS
    return module, data, start


def sgd_step(network, inputs, labels):
    optimizer = torch.optim.SGD(network.parameters(), RATE)
    optimizer.zero_grad()
    F.cross_entropy(network(inputs), labels).backward()
    optimizer.step()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("scheme", "subchannels", "bound"),
    [(name, 1, None) for name in SCHEMES] + [("TruncatedInversion", s, 0.9) for s in (1, 3)],
)
def test_training_equals_the_literal_baseband_simulation(tiny_npz, engine, scheme, subchannels, bound):
    module, data, network = train(
        tiny_npz,
        gradients=engine,
        scheme=getattr(wireless, scheme)(),
        channel=Channel(subchannels=subchannels),
        power=PowerBudget(gradient_bound=bound),
    )
    assert module.engine.name == engine
    for round_index in range(1, ROUNDS + 1):
        clients = zip(*data.sampler.draw(round_index).take(slice(None)), strict=True)
        losses = [F.cross_entropy(network(inputs), labels) for inputs, labels in clients]
        gradients = [parameters_to_vector(torch.autograd.grad(loss, list(network.parameters()))) for loss in losses]
        estimate, ideal, _ = simulate(module.aircomp, torch.stack(gradients), round_index)
        stepped = parameters_to_vector(network.parameters()) - RATE * torch.from_numpy(estimate)
        vector_to_parameters(stepped.detach(), network.parameters())
    assert_same_weights(module.network, network)
    assert float(module.reception.measured) == pytest.approx(np.sum((estimate - ideal) ** 2))
    assert float(module.loss) == pytest.approx(sum(losses).item() / K)


@pytest.mark.parametrize("engine", ENGINES)
def test_ideal_aggregation_is_sgd_on_the_joint_batch(tiny_npz, engine):
    module, data, network = train(tiny_npz, scheme=Ideal(), gradients=engine)
    for round_index in range(1, ROUNDS + 1):
        inputs, labels = data.sampler.draw(round_index).take(slice(None))
        sgd_step(network, inputs.flatten(0, 1), labels.flatten())
    assert_same_weights(module.network, network)


@pytest.mark.parametrize("engine", ["auto", "vmap", "loop"])
def test_local_steps_are_fedavg(tiny_npz, engine):
    module, data, network = train(tiny_npz, scheme=Ideal(), gradients=engine, local_steps=3)
    for round_index in range(1, ROUNDS + 1):
        batch, clients = data.sampler.draw(round_index, 3), [copy.deepcopy(network) for _ in range(K)]
        for (k, client), step in itertools.product(enumerate(clients), range(3)):
            inputs, labels = batch.take(slice(k, k + 1), step)
            sgd_step(client, inputs[0], labels[0])
        average = torch.stack([parameters_to_vector(client.parameters()) for client in clients]).mean(0)
        vector_to_parameters(average.detach(), network.parameters())
    assert_same_weights(module.network, network)


def test_frozen_parameters_are_not_sent(tiny_npz):
    module, _, start = train(tiny_npz, FrozenAndUnused())
    assert module.aircomp.link.dimension == 6 + 27
    assert torch.equal(module.network.frozen.weight, start.frozen.weight)
    assert not torch.equal(module.network.head.weight, start.head.weight)


def test_without_a_sender_active_count_does_not_even_decay_the_weights(tiny_npz):
    module, _, start = train(
        tiny_npz,
        scheme=wireless.ActiveCountInversion(30),
        optimizer=lambda parameters, rate: torch.optim.SGD(parameters, rate, weight_decay=0.5),
    )
    assert_same_weights(module.network, start)


def test_the_optimizer_does_not_overwrite_the_estimate(tiny_npz):
    def nesterov(parameters, rate):
        return torch.optim.SGD(parameters, rate, momentum=0.9, nesterov=True, foreach=True)

    reception = train(tiny_npz, optimizer=nesterov)[0].reception
    torch.testing.assert_close((reception.estimate - reception.ideal).square().sum(), reception.measured)
