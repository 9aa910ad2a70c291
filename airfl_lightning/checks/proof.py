"""Showing at start-up that an engine gives what ``loss.backward()`` gives, on the CPU and on the device that trains."""

import math
import textwrap
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.adapters.torch import has_gradient_hook
from airfl_lightning.base.objects import place
from airfl_lightning.base.randomness import Purpose, seeded_globals, torch_seed
from airfl_lightning.checks.independence import check_independence
from airfl_lightning.checks.plain import PlainTraining, StandInRule
from airfl_lightning.checks.restoring import has_large_body, restored, samples_to_try
from airfl_lightning.errors import InputError, first_line
from airfl_lightning.gradients.engine import ClientBatches, Engine
from airfl_lightning.gradients.factored import FactoredEngine
from airfl_lightning.gradients.local import Stepping
from airfl_lightning.gradients.products import prove_onednn
from airfl_lightning.gradients.refusal import InexactError, describe_parameter
from airfl_lightning.gradients.work import ClientWork

_CPU = torch.device("cpu")
_LEARNING_RATE = 0.01
_BLOCKS = 5
# The comparison forms each client's gradient, one after another, so it takes only so many clients and entries.
_FEWEST_CLIENTS, _MOST_CLIENTS, _MOST_ENTRIES = 3, 32, 2**22
# FedProx is tried with ημ at this value, because a user's μ may be too small to show.
_PULL = 0.1
# The relative differences that rounding can explain. Where it flips a ReLU, it changes a gradient by far more than
# itself, and that is common in a deep body and under a GPU's TF32.
_IN_FLOAT64, _IN_FLOAT32, _WITH_FLIPS, _ON_A_DEVICE = 1e-8, 1e-3, 1e-2, 0.1


class _Samples:
    """A round's batches, as a trial needs them."""

    def __init__(self, batches: ClientBatches, samples: slice, like: Tensor) -> None:
        self._batches, self._samples, self._like = batches, samples, like
        self.round_index = batches.round_index
        self.batch_size = len(range(batches.batch_size)[samples])
        self.clients = batches.clients
        self.weights = np.arange(1.0, len(batches.clients) + 1)  # equal ones could hide whose statistics are whose

    def take(self, clients: slice, step: int = 0) -> tuple[Tensor, Tensor]:
        inputs, targets = (
            tensor[:, self._samples].to(self._like if tensor.is_floating_point() else self._like.device).contiguous()
            for tensor in self._batches.take(clients, step)
        )
        return inputs, targets


@dataclass(frozen=True)
class Proof:
    """Compares engines with plain autograd, on some samples of the run.

    Attributes:
        device: Where the rounds will run.
        precision: Gives the context in which they will run there, such as ``autocast``.
    """

    batches: ClientBatches
    device: torch.device = _CPU
    precision: Callable[[], AbstractContextManager] = nullcontext

    def check_loop(self, loop: Engine) -> None:
        """Refuse a network that no engine serves. What fails in plain training too reaches the user as it is."""
        self._check_loop_on(_CPU, loop)
        if self.device.type != "cpu":
            with suppress(torch.OutOfMemoryError):  # round 1 will then say what to do about it
                self._check_loop_on(self.device, loop)

    def check(self, engine: Engine, count: int) -> None:
        """Raise an error unless a fast engine gives ``count`` clients their true gradients and running statistics."""
        _check_no_gradient_hook(engine)
        prove_onednn()  # which the trials in float64 never reach
        with _trial(engine, self.batches, _CPU) as (twin, samples), self.precision():
            list(ClientWork(twin, samples, range(1)))  # the engine's own checks name a cause best
        self._check_on_the_cpu(engine, count)
        if self.device.type != "cpu":
            self._check_on_the_device(engine, min(count, 3))

    def _check_loop_on(self, device: torch.device, loop: Engine) -> None:
        with _trial(loop, self.batches, device) as (twin, samples):
            (first,) = ClientWork(_twin(twin, PlainTraining, steps=1), samples, range(1))
            if not math.isfinite(norm := first.squared_norms().sqrt().item()):
                return  # the run will report that it diverges
            try:  # with a short step, which keeps a steep loss finite
                _compare(twin, samples, 1, _WITH_FLIPS, _LEARNING_RATE / max(1, norm))
            except torch.OutOfMemoryError:
                raise
            except (InexactError, RuntimeError) as error:
                raise InputError(
                    "model.network is refused: it needs loss.backward(), and the clients use autograd.grad "
                    f"({textwrap.shorten(first_line(error), 110)}). Give torch.utils.checkpoint "
                    "use_reentrant=False, and change gradients only through register_hook."
                ) from error

    def _check_on_the_cpu(self, engine: Engine, count: int) -> None:
        """Compare on the CPU, in float64 where possible, so that a real difference cannot hide in rounding."""
        if has_large_body(engine.network):
            count, tolerance = min(count, 2), _WITH_FLIPS
        else:
            with _trial(engine, self.batches, _CPU, torch.float64) as (twin, samples):
                if _runs_in_float64(twin, samples):
                    return _check_exact(twin, samples, count, _IN_FLOAT64)
            tolerance = _IN_FLOAT32
        with _trial(engine, self.batches, _CPU) as (twin, samples):
            return _check_exact(twin, samples, count, tolerance)

    def _check_on_the_device(self, engine: Engine, count: int) -> None:
        """Compare on the device that trains, and run there once in the run's precision.

        A device has other kernels than the CPU, and they may fail or lack an operation that the engine needs.
        """
        try:
            with _trial(engine, self.batches, self.device) as (twin, samples):
                _compare(twin, samples, count, _ON_A_DEVICE)
                with self.precision():
                    list(ClientWork(twin, samples, range(count)))
        except Exception as error:
            raise InexactError(f"on {self.device.type}, {getattr(error, 'reason', first_line(error))}") from error


def _check_no_gradient_hook(engine: Engine) -> None:
    """Raise an error if a parameter has a gradient hook, which a fast engine would skip.

    Comparing gradients could miss that, because a hook that only clips may do nothing during the proof.
    """
    for name, parameter in engine.parameters.items():
        if has_gradient_hook(parameter):
            raise InexactError(f"{describe_parameter(engine.network, name)} has a gradient hook")


def _runs_in_float64(twin: Engine, samples: ClientBatches) -> bool:
    inputs, targets = samples.take(slice(1))
    try:
        outputs = twin.network(inputs[0])
        try:
            twin.loss(outputs, targets[0])
        except RuntimeError:  # a loss that calls `outputs.float()` needs its tensors as they were
            place(twin.loss, _CPU, torch.float32)
            twin.loss(outputs, targets[0])
    except (RuntimeError, TypeError) as error:
        if isinstance(twin, FactoredEngine):
            raise InexactError(f"it cannot be checked in float64 ({first_line(error)})") from error
        return False
    return True


def _check_exact(twin: Engine, samples: ClientBatches, count: int, tolerance: float) -> None:
    if isinstance(twin, FactoredEngine) and count > 1:
        check_independence(twin, samples, count)
    affordable = max(_FEWEST_CLIENTS, min(_MOST_CLIENTS, _MOST_ENTRIES // twin.dimension))
    _compare(twin, samples, min(count, affordable), tolerance)
    if count > affordable:
        _compare_ends(twin, samples, count, tolerance)


def _compare_ends(twin: Engine, samples: ClientBatches, count: int, tolerance: float) -> None:
    """Compare the first and the last client of a whole chunk, since a network may act otherwise on a longer batch."""
    weights, difference = twin.like.new_zeros(count), twin.like.new_zeros(twin.dimension)
    plain = _twin(twin, PlainTraining, twin.training.steps)
    for end in (0, count - 1):
        (truth,) = ClientWork(plain, samples, range(end, end + 1), _LEARNING_RATE)
        difference += truth.rows()[0]
        weights[end] = -1
    most = tolerance * difference.norm()
    for chunk in ClientWork(twin, samples, range(count), _LEARNING_RATE):
        chunk.add_weighted_sum(weights[chunk.clients], difference)
    if not difference.norm() <= most:
        raise InexactError(f"in a chunk of {count} clients, the gradients differ from plain autograd's")


@contextmanager
def _trial(
    engine: Engine, batches: ClientBatches, device: torch.device, dtype: torch.dtype | None = None
) -> Iterator[tuple[Engine, _Samples]]:
    """An engine of this kind, with its network, task and samples on this device; by default in their own dtype.

    A weight that starts at zero would hide whatever lies behind it, so it is shaken. A trial in a ``dtype`` of its
    own shakes all weights, and takes a third local step: the first that follows a sum of gradients.
    """
    network = engine.network
    with restored(network, engine.loss), seeded_globals(torch_seed(engine.seed, Purpose.PROBE), device):
        network.to(device, dtype)
        place(engine.loss, device, dtype)
        for parameter in network.parameters():
            if dtype or (parameter.requires_grad and not parameter.any()):
                parameter.data = parameter.data + 0.02 * torch.randn_like(parameter)
        twin = _twin(engine, type(engine), min(engine.training.steps, 3 if dtype else 2))
        twin.clients_per_chunk = engine.clients_per_chunk
        yield twin, _Samples(batches, samples_to_try(network), twin.like)


def _twin(engine: Engine, kind: type[Engine], steps: int) -> Engine:
    return kind(
        engine.network,
        loss=engine.loss,
        seed=engine.seed,
        training=replace(engine.training, steps=steps),
        is_random=engine.is_random,
    )


def _compare(
    twin: Engine, batches: ClientBatches, count: int, tolerance: float, learning_rate: float = _LEARNING_RATE
) -> None:
    if twin.training.proximal:
        twin.training = replace(twin.training, proximal=_PULL / learning_rate)
    # Layers take other paths once clients have left the shared weights, and a rule may or may not start there.
    stand_ins = [partial(StandInRule, twin, offset) for offset in (0.0, learning_rate / 5)]
    for steering in stand_ins if twin.training.has_rule else [None]:
        _compare_steps(twin, batches, count, tolerance, Stepping(learning_rate, steering))


def _compare_steps(twin: Engine, batches: ClientBatches, count: int, tolerance: float, stepping: Stepping) -> None:
    weights = torch.randn(count, min(_BLOCKS, twin.dimension)).to(twin.like)
    found, truth = (
        _measure(ClientWork(engine, batches, range(count), *stepping), weights, twin.sizes)
        for engine in (twin, _twin(twin, PlainTraining, twin.training.steps))
    )
    scale = torch.stack([sums[0].norm() for sums in truth[2:]]).norm()
    differs = [
        not (ours - theirs).norm() <= tolerance * (theirs.norm() + 1e-3 * scale)
        for ours, theirs in zip(found, truth, strict=True)
    ]
    # An error travels back to earlier layers, so the last parameter that differs is nearest to its cause.
    if names := list(compress(twin.parameters, differs[2:])):
        where = describe_parameter(twin.network, names[-1])
        raise InexactError(f"the gradients of {where} differ from plain autograd's")
    if any(differs):
        raise InexactError("the clients' norms or running statistics differ from plain autograd's")


def _measure(work: ClientWork, weights: Tensor, sizes: list[int]) -> list[Tensor]:
    """The norms, the running statistics, and for each parameter its sums by each way that a chunk offers.

    The weights are random, so no wrong entry can cancel.
    """
    totals, norms = weights.new_zeros((5, sum(sizes))), []
    of_every_second = weights[:, 0] * (torch.arange(len(weights), device=weights.device) % 2)
    for chunk in work:
        own = weights[chunk.clients]
        chunk.add_weighted_sum(own[:, 0], totals[0])
        chunk.add_weighted_sum(own, totals[1])
        for positions, rows in chunk.row_groups(2):
            totals[2] += weights[positions, 0] @ rows
        totals[3, ::7] += own[:, 0] @ chunk.entries(np.arange(0, sum(sizes), 7))
        chunk.add_weighted_sum(of_every_second[chunk.clients], totals[4])
        norms.append(torch.column_stack([chunk.squared_norms(), chunk.block_squared_norms(weights.shape[1])]))
    return [torch.cat(norms), work.statistics_change, *totals.split(sizes, dim=1)]
