"""Showing at start-up that an engine is exact for a network."""

import copy
from itertools import compress

import numpy as np
import torch
from torch import Tensor, nn

from airfl_lightning.adapters.torch import has_gradient_hook
from airfl_lightning.base.randomness import Purpose, seeded_globals, torch_seed
from airfl_lightning.errors import first_line
from airfl_lightning.gradients.engine import ClientBatches, Engine
from airfl_lightning.gradients.factored import FactoredEngine
from airfl_lightning.gradients.independence import check_independence
from airfl_lightning.gradients.loop import LoopEngine
from airfl_lightning.gradients.refusal import InexactError, describe_parameter, refusing
from airfl_lightning.gradients.work import ClientWork

_PROBE_LEARNING_RATE = 0.01
# The third step is the first that follows a sum of gradients.
_PROBE_STEPS = 3
_PROBE_BLOCKS = 5


class _InFloat64:
    def __init__(self, batches: ClientBatches) -> None:
        self._batches = batches
        self.round_index = batches.round_index
        self.batch_size = batches.batch_size
        self.clients = batches.clients
        self.weights = np.arange(1.0, len(batches.clients) + 1)  # equal ones could hide whose statistics are whose

    def take(self, clients: slice, step: int = 0) -> tuple[Tensor, Tensor]:
        inputs, targets = (
            t.cpu().double() if t.is_floating_point() else t.cpu() for t in self._batches.take(clients, step)
        )
        return inputs, targets


def prove(engine: Engine, batches: ClientBatches, clients: range) -> None:
    """Raise an error unless ``engine`` gives these clients the gradients and running statistics that the loop does.

    The comparison runs in float64, where a real difference cannot hide in rounding, and on shaken
    weights, because a layer that starts at zero would hide whatever lies behind it.
    """
    for name, parameter in engine.parameters.items():
        if has_gradient_hook(parameter):  # a copy would lose it, and this engine would skip it
            raise InexactError(f"{describe_parameter(engine.network, name)} has a gradient hook")
    list(ClientWork(engine, batches, range(1)))
    with seeded_globals(torch_seed(engine.seed, Purpose.PROBE), torch.device("cpu")):
        try:
            network, exact_batches = _shaken_copy(engine.network), _InFloat64(batches)
            network(exact_batches.take(slice(1))[0][0])
        except (RuntimeError, TypeError) as error:
            if isinstance(engine, FactoredEngine):
                raise InexactError(f"it cannot be checked on a float64 copy ({first_line(error)})") from error
            _compare(_twin(engine, engine.network), batches, clients, tolerance=1e-3)
            return
        twin = _twin(engine, network)
        with refusing(engine.name, network, Exception):
            if isinstance(twin, FactoredEngine) and len(clients) > 1:
                check_independence(twin, exact_batches, len(clients))
            _compare(twin, exact_batches, clients, tolerance=1e-8)


def _shaken_copy(network: nn.Module) -> nn.Module:
    shaken = copy.deepcopy(network).cpu().double()
    with torch.no_grad():
        for parameter in shaken.parameters():
            parameter.add_(torch.randn(parameter.shape), alpha=0.02)
    return shaken


def _twin(engine: Engine, network: nn.Module, kind: type[Engine] | None = None) -> Engine:
    steps = min(engine.local_steps, _PROBE_STEPS)
    twin = (kind or type(engine))(
        network,
        loss=engine.loss,
        seed=engine.seed,
        is_random=engine.is_random,
        local_steps=steps,
        proximal=10.0 * bool(engine.proximal),
    )
    if kind is None:
        twin.clients_per_chunk = engine.clients_per_chunk
    return twin


def _compare(engine: Engine, batches: ClientBatches, clients: range, tolerance: float) -> None:
    """Each client's norm, and sums with random weights, whole and by block, in which no wrong entry can cancel."""
    weights = torch.randn(len(clients), min(_PROBE_BLOCKS, engine.dimension)).to(engine.like)
    places, results = np.arange(0, engine.dimension, 7), []
    for candidate in (engine, _twin(engine, engine.network, LoopEngine)):
        totals, norms = engine.like.new_zeros((4, engine.dimension)), []
        work = ClientWork(candidate, batches, clients, _PROBE_LEARNING_RATE)
        for chunk in work:
            chunk.add_weighted_sum(weights[chunk.clients, 0], totals[0])
            chunk.add_weighted_sum(weights[chunk.clients], totals[1])
            for positions, rows in chunk.row_groups(2):
                totals[2] += weights[positions, 0] @ rows
            totals[3, ::7] += weights[chunk.clients, 0] @ chunk.entries(places)
            norms.append(torch.column_stack([chunk.squared_norms(), chunk.block_squared_norms(weights.shape[1])]))
        results.append([torch.cat(norms), work.statistics_change, *totals.split(engine.sizes, dim=1)])
    scale = totals[0].norm()
    differs = [
        not (ours - theirs).norm() <= tolerance * (theirs.norm() + 1e-3 * scale)
        for ours, theirs in zip(*results, strict=True)
    ]
    # An error travels back to earlier layers, so the last parameter that differs is nearest to its cause.
    if names := list(compress(engine.parameters, differs[2:])):
        where = describe_parameter(engine.network, names[-1])
        raise InexactError(f"the gradients of {where} differ from plain autograd's")
    if any(differs):
        raise InexactError("the clients' norms or running statistics differ from plain autograd's")
