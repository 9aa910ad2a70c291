"""Calling a scheme's ``precode``, and checking that each answer has the right shapes and keeps the budget."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from torch import Tensor

from airfl_lightning.base.deferred import check_soon, is_checked
from airfl_lightning.wireless.fading.base import Fading
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import AnyPrecoding, Scheme, scheme_refusal
from airfl_lightning.wireless.traits import Traits

_BUDGET_ROUNDING = 1e-9
SYMBOL_ROUNDING = 1e-3


def estimates_for(scheme: Scheme, fading: Fading) -> np.ndarray:
    """A copy of ĥ: [m, S, M] for a scheme that combines antennas, and else [m, S]."""
    return (fading.estimates if scheme.combines else fading.estimates[..., 0]).copy()


def precode(scheme: Scheme, traits: Traits, fadings: Sequence[Fading], links: Sequence[Link]) -> list[AnyPrecoding]:
    estimates = [estimates_for(scheme, fading) for fading in fadings]
    precodings = (type(scheme) if traits.batches else Scheme).precode_rounds(scheme, estimates, links)
    for precoding in precodings:
        _check_precoding(scheme, precoding, fadings[0].true.shape)
    return precodings


def stacked(precodings: Sequence[AnyPrecoding]) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """β [R, m, S], the receiver's scales [R, S], and any combiners [R, S, M]."""
    beta, scales, *combiners = zip(*precodings, strict=True)
    of_subchannels = np.empty((len(scales), np.shape(beta[0])[1]))
    for row, scale in zip(of_subchannels, scales, strict=True):
        row[:] = scale
    return np.array(beta, dtype=complex), of_subchannels, np.array(combiners[0], dtype=complex) if combiners else None


def _check_precoding(scheme: Scheme, precoding: AnyPrecoding, shape: tuple[int, ...]) -> None:
    if len(precoding) != 2 + scheme.combines:
        raise scheme_refusal(scheme, "it must return a CombinedPrecoding if it sets `combines`, and else a Precoding")
    beta, scale, *combiner = precoding
    if np.shape(beta) != shape[:2] or np.shape(scale) not in ((), (1,), shape[1:2]):
        raise scheme_refusal(
            scheme,
            f"beta has the shape {np.shape(beta)} and receiver_scale {np.shape(scale)}, "
            f"but they must have {shape[:2]}, and () or {shape[1:2]}",
        )
    if np.iscomplexobj(scale) or not np.isfinite(scale).all():
        raise scheme_refusal(scheme, f"its receiver_scale, {scale}, must be real and finite")
    if combiner and (np.shape(combiner[0]) != shape[1:] or not np.isfinite(combiner[0]).all()):
        raise scheme_refusal(
            scheme, f"its combiner must be finite with the shape {shape[1:]}, not {np.shape(combiner[0])}"
        )


def within_budget(scheme: Scheme, shares: np.ndarray) -> np.ndarray:
    """Refuse shares |β|²/B above 1, and cut off any excess that comes only from rounding."""
    if not shares.max() <= 1 + _BUDGET_ROUNDING:
        raise scheme_refusal(scheme, f"|beta|² reaches {shares.max():.6g} times link.budget, which is the limit")
    return np.minimum(shares, 1)


def check_symbols(scheme: Scheme, shares: Tensor, round_index: int) -> None:
    if is_checked(shares, round_index):
        check_soon(partial(_check_share, scheme), shares.max())


def _check_share(scheme: Scheme, largest_share: float) -> None:
    if largest_share > 1 + SYMBOL_ROUNDING:
        raise scheme_refusal(
            scheme,
            f"its symbols spend {largest_share:.4g} times "
            "the budget. `encode` must not lengthen a gradient, unless `symbol_bound` gives the largest norm",
        )
