"""Showing at start-up that an engine is exact for a network."""

import copy

import torch
from torch import Tensor, nn

from airfl_lightning.errors import InputError, first_line
from airfl_lightning.gradients.engine import ClientBatches, Engine
from airfl_lightning.gradients.factored import FactoredEngine, NotFactorableError
from airfl_lightning.gradients.loop import LoopEngine
from airfl_lightning.gradients.vmap import VmapEngine
from airfl_lightning.randomness import Purpose, seeded_globals, torch_seed


class _InFloat64:
    def __init__(self, batches: ClientBatches) -> None:
        self._batches = batches
        self.round_index = batches.round_index
        self.batch_size = batches.batch_size

    def take(self, clients: slice, step: int = 0) -> tuple[Tensor, Tensor]:
        inputs, labels = self._batches.take(clients, step)
        return inputs.double().cpu(), labels.cpu()


def prove_factored(engine: Engine, batches: ClientBatches, num_clients: int) -> None:
    """Raise ``NotFactorableError`` unless ``engine`` equals the loop on a whole chunk of clients.

    The comparison runs in float64, where a real difference cannot hide in rounding, and on shaken
    weights, because a layer that starts at zero would hide whatever lies behind it.
    """
    clients = range(min(num_clients, engine.clients_per_chunk(batches.batch_size)))
    next(engine.chunks(batches, clients, []))
    try:
        with seeded_globals(torch_seed(engine.seed, Purpose.PROBE), torch.device("cpu")):
            network, batches = _shaken_copy(engine.network), _InFloat64(batches)
            if len(clients) > 1:
                _check_independence(network, batches.take(slice(len(clients)))[0])
            fast, reference = (
                kind(network, seed=engine.seed, is_random=engine.is_random) for kind in (FactoredEngine, LoopEngine)
            )
            _compare(fast, reference, batches, clients)
    except (RuntimeError, TypeError) as error:
        raise NotFactorableError(f"it cannot be checked on a float64 copy ({first_line(error)})") from error


def _shaken_copy(network: nn.Module) -> nn.Module:
    shaken = copy.deepcopy(network).cpu().double()
    with torch.no_grad():
        for parameter in shaken.parameters():
            parameter.add_(torch.randn(parameter.shape), alpha=0.02)
    return shaken


@torch.no_grad()
def _check_independence(network: nn.Module, inputs: Tensor) -> None:
    """NaN and huge values reveal a path between clients even where ordinary data does not take it."""
    batch_size = inputs.shape[1]
    clean = network(inputs.flatten(0, 1).clone())[:batch_size]
    for factor in (float("nan"), 1e12):
        poisoned = inputs.flatten(0, 1).clone()
        poisoned[batch_size:] *= factor
        if not torch.allclose(network(poisoned)[:batch_size], clean, rtol=1e-9, atol=1e-12):
            raise NotFactorableError("samples interact, so one client's data would change another's gradient")


def _compare(fast: Engine, reference: Engine, batches: ClientBatches, clients: range) -> None:
    """Each client's norm, and a sum with random weights, in which no wrong entry can cancel."""
    weights = torch.randn(len(clients), dtype=torch.float64)
    results = []
    for engine in (fast, reference):
        total, norms = torch.zeros(engine.dimension, dtype=torch.float64), []
        for chunk in engine.chunks(batches, clients, []):
            chunk.add_weighted_sum(weights[chunk.clients], total)
            norms.append(chunk.squared_norms())
        results.append([torch.cat(norms), *total.split(engine.sizes)])
    scale = torch.cat(results[1][1:]).norm()
    for ours, theirs in zip(*results, strict=True):
        if not (ours - theirs).norm() <= 1e-8 * theirs.norm() + 1e-12 * scale:
            raise NotFactorableError("its gradients differ from plain autograd's")


def try_vmap(engine: VmapEngine, batches: ClientBatches, num_clients: int) -> None:
    """vmap is exact wherever it runs, so running it is the proof."""
    try:
        next(engine.chunks(batches, range(min(num_clients, 2)), []))
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(
            f"model.gradients = vmap is refused for this network: {first_line(error)}. Use loop."
        ) from error
