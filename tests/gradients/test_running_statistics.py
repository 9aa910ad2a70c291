"""Whole runs of a network with BatchNorm, against plain PyTorch and a literal FedAvg."""

import copy

import pytest
import torch
import torch.nn.functional as F
from normalized_network import Normalized
from support import assert_same_run, checkpoint, fit, fit_on_ranks, metrics, summary

from airfl_lightning.data import Dirichlet, FederatedDataModule
from airfl_lightning.gradients.statistics import maintained_buffers

ROUNDS, LEARNING_RATE = 6, 0.05
EXACT = [
    "--model.network=normalized_network.Normalized",
    "--model.scheme=Ideal",
    "--data.partition=Dirichlet",
    "--data.weighting=samples",
    "--trainer.precision=64-true",
    "--trainer.val_check_interval=2",
    f"--trainer.max_steps={ROUNDS}",
    "--seed_everything=3",
]
# The engine, K, m and the local steps. With m = 1 or 2, some ranks have no client.
CASES = [("factored", 7, 7, 1), ("factored", 7, 4, 3), ("vmap", 7, 5, 2), ("loop", 7, 2, 2), ("auto", 7, 1, 1)]


def flags_of(engine, num_clients, drawn, local_steps):
    clients = [f"--data.num_clients={num_clients}", f"--data.clients_per_round={drawn}"]
    return [*EXACT, *clients, f"--model.gradients={engine}", f"--model.local_steps={local_steps}"]


def data_of(path, num_clients, drawn):
    options = {"partition": Dirichlet(), "weighting": "samples", "clients_per_round": drawn}
    data = FederatedDataModule(str(path), num_clients=num_clients, batch_size=4, seed=3, **options)
    data.setup()
    return data


def train(network, batch, position, local_steps):
    optimizer = torch.optim.SGD(network.parameters(), LEARNING_RATE)
    for step in range(local_steps):
        inputs, labels = batch.take(slice(position, position + 1), step)
        optimizer.zero_grad()
        F.cross_entropy(network(inputs[0].double()), labels[0]).backward()
        optimizer.step()
    return network


def fedavg(path, num_clients, drawn, local_steps):
    data, server = data_of(path, num_clients, drawn), Normalized().double()
    sizes = [len(shard) for shard in data.shards]
    assert len(set(sizes)) > 1
    for round_index in range(1, ROUNDS + 1):
        batch, state = data.sampler.draw(round_index, local_steps), server.state_dict()
        weights = [sizes[client] / sum(sizes) * num_clients / drawn for client in batch.clients]
        clients = [train(copy.deepcopy(server), batch, position, local_steps).state_dict() for position in range(drawn)]
        for name, value in state.items():
            if "num_batches" in name:
                value.copy_(clients[0][name])
            elif "running" in name:
                value.copy_(sum(q * client[name] for q, client in zip(weights, clients, strict=True)) / sum(weights))
            else:
                value += sum(q * (client[name] - value) for q, client in zip(weights, clients, strict=True))
    return server.state_dict()


def assert_state(found, expected):
    found = {name.removeprefix("network."): value for name, value in found.items()}
    torch.testing.assert_close(found, dict(expected), rtol=1e-9, atol=1e-12)
    assert torch.equal(found["8.running_mean"], Normalized().double()[8].running_mean)


def test_only_layers_that_track_their_statistics_are_maintained():
    network = Normalized()
    network[1].track_running_stats = False
    network[0].register_buffer("running_mean", torch.zeros(1))
    assert {name.split(".")[0] for name in maintained_buffers(network)} == {"4", "7", "8"}


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["factored", "vmap", "loop"])
@pytest.mark.parametrize("local_steps", [1, 3])
def test_one_client_is_plain_pytorch_training(tiny, tiny_npz, engine, local_steps):
    run = fit("run", *tiny, *flags_of(engine, 1, 1, local_steps))
    data, network = data_of(tiny_npz, 1, 1), Normalized().double()
    for round_index in range(1, ROUNDS + 1):
        train(network, data.sampler.draw(round_index, local_steps), 0, local_steps)
    assert_state(checkpoint(run)["state_dict"], network.state_dict())
    assert summary(run)["dimension"] == sum(p.numel() for p in network.parameters() if p.requires_grad)
    held_out_loss = F.cross_entropy(network.eval()(data.data.x_test.double()), data.data.y_test)
    assert metrics(run)[-1]["val/loss"] == pytest.approx(held_out_loss.item(), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=str)
def test_several_clients_are_fedavg(tiny, tiny_npz, case):
    assert_state(checkpoint(fit("run", *tiny, *flags_of(*case)))["state_dict"], fedavg(tiny_npz, *case[1:]))


@pytest.mark.slow
@pytest.mark.parametrize("processes", [2, 3])
def test_every_one_of_several_processes_ends_as_fedavg(tiny, tiny_npz, processes):
    # Every rank saves its own state, so that one that drifts cannot hide behind the first.
    runs = {
        n: [*tiny, *flags_of(*case), "--trainer.callbacks+=own_classes.WeightsPerRank"] for n, case in enumerate(CASES)
    }
    fit("0", *runs[0], "--trainer.max_steps=3")  # which the several processes then resume
    fit_on_ranks(processes, runs)
    for number, case in enumerate(CASES):
        expected = fedavg(tiny_npz, *case[1:])
        for rank in range(processes):
            assert_state(torch.load(f"{number}/state{rank}.pt"), expected)


@pytest.mark.slow
def test_a_resumed_run_over_the_air_has_the_same_bits(tiny):
    flags = [*tiny, *flags_of("factored", 7, 4, 2), "--model.scheme=TruncatedInversion", "--trainer.precision=32-true"]
    fit("resumed", *flags, "--trainer.max_steps=4")
    assert_same_run(fit("resumed", *flags), fit("straight", *flags))
