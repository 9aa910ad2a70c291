"""The paper's round for an MLP, written by hand with no framework, checks or logs: what the method itself costs."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from airfl_lightning.base.randomness import Purpose, standard_normals
from airfl_lightning.base.tensors import to_device
from benchmarks.cases import Case
from benchmarks.interleave import BATCH_SIZE, LEARNING_RATE, Interleaver

_RHO, _THRESHOLD, _NOISE_PER_UNIT_BOUND = 0.9, 0.2, 1e-4


def factors(layers: list[nn.Linear], images: Tensor, labels: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Each layer's inputs and output gradients, [K, b, width], for images [K, b, ...] and labels [K, b]."""
    inputs, outputs = [images.flatten(2)], []
    for layer in layers:
        outputs.append(layer(inputs[-1]))
        inputs.append(outputs[-1].relu())
    loss = F.cross_entropy(outputs[-1].flatten(0, 1), labels.flatten(), reduction="sum") / labels.shape[1]
    return [(a.detach(), z) for a, z in zip(inputs, torch.autograd.grad(loss, outputs), strict=False)]


def squared_norms(pairs: list[tuple[Tensor, Tensor]]) -> Tensor:
    return sum(((a @ a.mT).add_(1).mul_(z @ z.mT)).sum((1, 2)) for a, z in pairs)  # the 1 stands for the bias


def weighted_sum(pairs: list[tuple[Tensor, Tensor]], weights: Tensor) -> Tensor:
    scaled = [(a.flatten(0, 1), (z * weights.view(-1, 1, 1)).flatten(0, 1)) for a, z in pairs]
    return torch.cat([part for a, z in scaled for part in ((z.T @ a).flatten(), z.sum(0))])


def unit_noise(round_index: int, like: Tensor) -> Tensor:
    """From the sampler that the product uses on this device."""
    if like.is_cpu:
        return torch.from_numpy(standard_normals(0, Purpose.NOISE, round_index, len(like)))
    return torch.randn_like(like)


def run_by_hand(case: Case, interleaver: Interleaver) -> list[Tensor]:
    """Returns the measured divergence of each logged round."""
    data, network, num_clients = case.make_data(), case.make_network().to(interleaver.device), case.clients
    all_images, all_labels = data.data.x_train.to(interleaver.device), data.data.y_train.to(interleaver.device)
    layers = [layer for layer in network.modules() if isinstance(layer, nn.Linear)]
    parameters, divergences = list(network.parameters()), []
    sizes, draws = [parameter.numel() for parameter in parameters], np.random.default_rng(0)
    shards = np.stack([np.resize(shard, len(data.shards[0])) for shard in data.shards])
    for round_index in range(1, interleaver.total_rounds + 1):
        interleaver.tick()
        places = draws.integers(shards.shape[1], size=(num_clients, BATCH_SIZE))
        indices = to_device(np.take_along_axis(shards, places, 1), all_labels)
        images = all_images.index_select(0, indices.flatten()).unflatten(0, indices.shape)
        pairs = factors(layers, images, all_labels[indices])

        estimates, errors = draws.normal(0, 0.5**0.5, (2, num_clients, 2)).view(complex)[..., 0]
        arrivals = (_RHO + (1 - _RHO**2) ** 0.5 * errors / estimates).real * (np.abs(estimates) ** 2 >= _THRESHOLD)
        estimate = weighted_sum(pairs, to_device(arrivals * np.exp(_THRESHOLD) / _RHO / num_clients, images))
        bound = squared_norms(pairs).max().sqrt()
        estimate.addcmul_(unit_noise(round_index, estimate), bound, value=_NOISE_PER_UNIT_BOUND)
        if round_index % case.flags.get("trainer.log_every_n_steps", 1) == 0:
            ideal = weighted_sum(pairs, images.new_full((num_clients,), 1 / num_clients))
            divergences.append(ideal.sub_(estimate).square_().sum())
        for parameter, part in zip(parameters, estimate.split(sizes), strict=True):
            parameter.data.sub_(part.view_as(parameter), alpha=LEARNING_RATE)
    return divergences
