"""Trying a user's fading law before training, since every closed form rests on what it states."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from airfl_lightning.errors import InputError
from airfl_lightning.theory.gains import GainLaw

Draw = Callable[[np.random.Generator, tuple[int, int, int]], np.ndarray]

_ROUNDS, _CLIENTS = 1024, 16
_WIDEST = 8
_STANDARD_ERRORS = 5


def _refusal(name: str, reason: str) -> InputError:
    return InputError(f"model.channel.fading = {name} is refused: {reason}")


def checked_draw(name: str, draw: Draw, generator: np.random.Generator, shape: tuple[int, int, int]) -> np.ndarray:
    estimates = np.asarray(draw(generator, shape), dtype=complex)
    if estimates.shape != shape:
        raise _refusal(name, f"`draw` was asked for the shape {shape}, and gave {estimates.shape}")
    if not np.isfinite(estimates).all():
        raise _refusal(name, "`draw` gave values that are not finite")
    return estimates


def try_law(name: str, draw: Draw, density: Callable[[np.ndarray], Any], width: tuple[int, int]) -> GainLaw | None:
    """The law of |ĥ|², if there is a density. Refuses draws that are not what the contract or the density says.

    Args:
        width: The run's sub-channels and antennas.
    """
    shape, generator = (_CLIENTS, min(width[0], _WIDEST), min(width[1], _WIDEST)), np.random.default_rng(0)
    sample = np.stack([checked_draw(name, draw, generator, shape) for _ in range(_ROUNDS)])
    if not np.array_equal(sample[0], checked_draw(name, draw, np.random.default_rng(0), shape)):
        raise _refusal(name, "`draw` must take all its randomness from `generator`, and keep no state")
    # A round's sub-channels and antennas may be correlated, so each round gives one of them, in turn.
    rounds = np.arange(_ROUNDS)
    gains = np.abs(sample.reshape(_ROUNDS, _CLIENTS, -1)[rounds, :, rounds % (shape[1] * shape[2])]) ** 2
    if abs(gains.mean() - 1) > _STANDARD_ERRORS * gains.mean(1).std() / math.sqrt(_ROUNDS) + 1e-6:
        raise _refusal(name, f"its draws have the mean power {gains.mean():.3g}, and must have 1")
    if density(gains) is None:
        return None

    law = GainLaw(density, np.sqrt(gains).mean(), np.sqrt(gains).std())
    total, mean = law.mean(np.ones_like)[0], law.mean(np.square)[0]
    if not abs(total - 1) + abs(mean - 1) < 1e-5:
        raise _refusal(
            name, f"`density` must be smooth, with the integral 1 and the mean 1, but has {total:.6g} and {mean:.6g}"
        )
    is_strong = gains > np.median(gains)
    if np.abs(is_strong.mean(0) - 0.5).max() > _STANDARD_ERRORS * math.sqrt(0.25 / _ROUNDS):
        raise _refusal(name, "its clients do not fade alike, so one `density` cannot describe them. Leave it out")
    # Among independent clients, the number above the median is binomial.
    spread = is_strong.sum(1).var() / (_CLIENTS / 4)
    if abs(spread - 1) > _STANDARD_ERRORS * math.sqrt(2 / _ROUNDS):
        raise _refusal(name, "its clients do not fade independently, as the closed forms need. Leave out `density`")
    for share in (0.01, 0.1, 0.25, 0.5, 0.75, 0.9):
        level = float(np.quantile(gains, share))
        stated = law.tail(level).miss[0]
        if abs(stated - share) > _STANDARD_ERRORS * math.sqrt(share * (1 - share) / gains.size):
            raise _refusal(name, f"{share:.0%} of its draws have |ĥ|² < {level:.3g}, but `density` gives {stated:.1%}")
    return law
