"""Every random draw is a function of (seed, purpose, round), so no generator has state to save."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

import numpy as np
import torch

from airfl_lightning.base.checks import SEED

_WITHOUT_A_GENERATOR = ("cpu", "meta")  # of their own, beside the default one


class Purpose(IntEnum):
    """What a random stream is used for.

    The values enter the seeds, so changing one would change how every stored run continues.
    """

    WEIGHTS = 1
    PARTITION = 2
    BATCH = 3
    GEOMETRY = 4
    FADING = 5
    NOISE = 6
    DROPOUT = 7
    PROBE = 8
    EVALUATION = 9
    ENCODING = 10
    DECODING = 11
    SAMPLING = 12
    AUGMENTATION = 13
    HELD_OUT = 14
    LINE_OF_SIGHT = 15
    PHASE_ERROR = 16
    COMBINER = 17
    SHARED = 18
    CLIENT_STATE = 19
    OBSERVING = 20
    MODULATING = 21
    IMPAIRING = 22
    DEMODULATING = 23
    ANTENNA_NOISE = 24
    SLOTS = 25
    AGGREGATING = 26
    CLIENT_RULE = 30
    SURFACE_TO_SERVER = 40
    CLIENTS_TO_SURFACE = 41
    SURFACE_DESIGN = 42


def resolve_seed(seed: int | None) -> int:
    """``seed``, else the one given to Lightning's ``seed_everything``, else 0."""
    return SEED.check_whole("seed", int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed)


def generator(seed: int, purpose: Purpose, round_index: int = 0, stream: int = 0) -> np.random.Generator:
    return np.random.default_rng([seed, int(purpose), round_index, stream])


def standard_normals(seed: int, purpose: Purpose, round_index: int, count: int) -> np.ndarray:
    """Float32 N(0, 1) draws by the Box–Muller transform, with tails out to 6.7.

    NumPy's own sampler takes three times as long and torch's 1.5 times, which shows in a short round.
    """
    bits = np.random.SFC64([seed, int(purpose), round_index]).random_raw(-(-count // 2))
    draws = bits.view(np.uint32).astype(np.float32)
    radius, angle = draws.reshape(2, -1)
    radius += 0.5
    radius *= 2.0**-32
    np.log(radius, out=radius)
    radius *= -2
    np.sqrt(radius, out=radius)
    angle *= 2 * np.pi * 2.0**-32
    cosine = np.cos(angle)
    np.sin(angle, out=angle)
    angle *= radius
    radius *= cosine
    return draws[:count]


def device_normals(seed: int, purpose: Purpose, round_index: int, count: int, device: torch.device) -> torch.Tensor:
    """Float32 N(0, 1) draws from the device's own generator. They are not those of ``standard_normals``.

    As there, an odd count gives the same draws as the next even one.
    """
    with seeded_globals(torch_seed(seed, purpose, round_index), device):
        return torch.randn(count + count % 2, dtype=torch.float32, device=device)[:count]


def torch_seed(seed: int, purpose: Purpose, round_index: int = 0, client: int = 0) -> int:
    # Torch's CPU generator keeps 32 bits of a seed. Hashing the round into them would repeat a draw
    # within some 65,000 rounds; an odd stride visits all 2³² values first.
    start = int(np.random.SeedSequence([seed, int(purpose), client]).generate_state(1)[0])
    return (start + 0x9E3779B1 * round_index) % 2**32


def generator_states(device: torch.device) -> list[torch.Tensor]:
    """The states of the global generators that ``seeded_globals`` seeds. They change with every draw."""
    on_device = [] if device.type in _WITHOUT_A_GENERATOR else [torch.get_device_module(device).get_rng_state(device)]
    return [torch.get_rng_state(), *on_device]


def seed_device(device: torch.device, seed: int) -> None:
    """Seed this accelerator's generator. Torch's own call seeds that of the current one, which may be another."""
    with torch.accelerator.device_index(device.index):
        torch.get_device_module(device).manual_seed(seed)


@contextmanager
def seeded_globals(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's global generators for code that accepts no other (dropout), then put them back."""
    on_cpu = device.type in _WITHOUT_A_GENERATOR
    with torch.random.fork_rng([] if on_cpu else [device], device_type="cpu" if on_cpu else device.type):
        torch.default_generator.manual_seed(seed)
        if not on_cpu:
            seed_device(device, seed)
        yield
