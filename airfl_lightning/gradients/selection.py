"""Choosing the engine."""

from typing import Any

from torch import nn

from airfl_lightning.errors import InputError
from airfl_lightning.gradients.engine import ClientBatches, Engine
from airfl_lightning.gradients.factored import FactoredEngine
from airfl_lightning.gradients.loop import LoopEngine
from airfl_lightning.gradients.proof import prove
from airfl_lightning.gradients.vmap import VmapEngine

ENGINE_NAMES = ("auto", "factored", "vmap", "loop")


def select_engine(
    name: str,
    network: nn.Module,
    batches: ClientBatches,
    num_clients: int,
    device_type: str = "cpu",
    **options: Any,
) -> Engine:
    """The engine of this name, once it is shown to apply. ``options`` go to ``Engine``.

    ``auto`` follows a rule and never a stopwatch, so a repeated run makes the same choice.
    """
    if name == "auto":
        for candidate in _faster_than_loop(LoopEngine(network, **options), batches.batch_size, device_type):
            try:
                return select_engine(candidate, network, batches, num_clients, **options)
            except InputError:
                continue
    elif name != "loop":
        engine = (FactoredEngine if name == "factored" else VmapEngine)(network, **options)
        prove(engine, batches, num_clients)
        return engine
    return LoopEngine(network, **options)


def _faster_than_loop(loop: LoopEngine, batch_size: int, device_type: str) -> list[str]:
    """The engines to try, fastest first. The limits come from ``benchmarks/`` on a CPU."""
    if loop.is_random:
        return []
    if device_type != "cpu":
        return ["factored", "vmap"]
    # vmap saves Python's overhead per client, and pays for it with grouped convolutions and wide rows.
    convolves = any(isinstance(layer, nn.modules.conv._ConvNd) for layer in loop.network.modules())
    overhead_dominates = not convolves and loop.dimension * batch_size < 2**23
    return ["factored", "vmap"] if overhead_dominates else ["factored"]
