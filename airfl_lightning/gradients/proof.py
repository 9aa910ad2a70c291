"""Showing at start-up that an engine is exact for a network."""

import copy

import torch
from torch import Tensor, nn

from airfl_lightning.base.randomness import Purpose, seeded_globals, torch_seed
from airfl_lightning.errors import InputError, first_line
from airfl_lightning.gradients.engine import ClientBatches, Engine
from airfl_lightning.gradients.factored import FactoredEngine
from airfl_lightning.gradients.loop import LoopEngine
from airfl_lightning.gradients.work import ClientWork

_PROBE_LEARNING_RATE = 0.01


def _in_float64(tensor: Tensor) -> Tensor:
    return tensor.cpu().double() if tensor.is_floating_point() else tensor.cpu()


class _InFloat64:
    def __init__(self, batches: ClientBatches) -> None:
        self._batches = batches
        self.round_index = batches.round_index
        self.batch_size = batches.batch_size
        self.clients = batches.clients
        self.weights = batches.weights

    def take(self, clients: slice, step: int = 0) -> tuple[Tensor, Tensor]:
        inputs, labels = self._batches.take(clients, step)
        return _in_float64(inputs), _in_float64(labels)


class _InexactError(Exception):
    """Why an engine does not apply."""


def prove(engine: Engine, batches: ClientBatches, num_clients: int) -> None:
    """Raise ``InputError`` unless ``engine`` equals the loop: on a whole chunk if factored, else on three clients.

    The comparison runs in float64, where a real difference cannot hide in rounding, and on shaken
    weights, because a layer that starts at zero would hide whatever lies behind it.
    """
    is_factored = isinstance(engine, FactoredEngine)
    clients = range(min(num_clients, engine.clients_per_chunk(batches.batch_size) if is_factored else 3))
    try:
        for name, parameter in engine.parameters.items():
            if parameter._backward_hooks:  # a copy would lose them, and this engine would skip them
                raise _InexactError(f"the parameter {name} has a gradient hook")
        next(iter(ClientWork(engine, batches, clients)))
        with seeded_globals(torch_seed(engine.seed, Purpose.PROBE), torch.device("cpu")):
            try:
                network, exact_batches = _shaken_copy(engine.network), _InFloat64(batches)
                network(exact_batches.take(slice(1))[0][0])
            except (RuntimeError, TypeError) as error:
                if is_factored:
                    raise _InexactError(f"it cannot be checked on a float64 copy ({first_line(error)})") from error
                _compare(engine, engine.network, batches, clients, tolerance=1e-3)
                return
            if is_factored and len(clients) > 1:
                _check_independence(network, exact_batches.take(slice(len(clients)))[0])
            _compare(engine, network, exact_batches, clients, tolerance=1e-8)
    except InputError:
        raise
    except Exception as error:  # whatever stops the proof, the engine is not shown to apply
        raise InputError(
            f"model.gradients = {engine.name} is refused for this network: {first_line(error)}. Use auto or loop."
        ) from error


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
    others = inputs[1:].flatten(0, 1)
    for poison in (
        (others * float("nan"), others * 1e12) if inputs.is_floating_point() else (inputs.min(), inputs.max())
    ):
        poisoned = inputs.flatten(0, 1).clone()
        poisoned[batch_size:] = poison
        if not torch.allclose(network(poisoned)[:batch_size], clean, rtol=1e-9, atol=1e-12):
            raise _InexactError("samples interact, so one client's data would change another's gradient")


def _compare(engine: Engine, network: nn.Module, batches: ClientBatches, clients: range, tolerance: float) -> None:
    """Each client's norm, and a sum with random weights, in which no wrong entry can cancel."""
    weights = torch.randn(len(clients))
    results = []
    for kind in (type(engine), LoopEngine):
        twin = kind(
            network,
            loss=engine.loss,
            seed=engine.seed,
            is_random=engine.is_random,
            local_steps=min(engine.local_steps, 2),
        )
        total, norms = twin.like.new_zeros(twin.dimension), []
        work = ClientWork(twin, batches, clients, _PROBE_LEARNING_RATE)
        for chunk in work:
            chunk.add_weighted_sum(weights[chunk.clients].to(total), total)
            norms.append(chunk.squared_norms())
        results.append([torch.cat(norms), work.statistics_change, *total.split(twin.sizes)])
    scale = torch.cat(results[1][2:]).norm()
    for ours, theirs in zip(*results, strict=True):
        if not (ours - theirs).norm() <= tolerance * (theirs.norm() + 1e-3 * scale):
            raise _InexactError("its gradients differ from plain autograd's")
