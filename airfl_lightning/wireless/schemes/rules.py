"""What every scheme, a user's too, is held to: the settings that it handles, the shapes, and the budget."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from airfl_lightning.base.checks import suggestion
from airfl_lightning.base.tensors import may_read
from airfl_lightning.theory.gains import RayleighGains
from airfl_lightning.wireless.fading.base import Fading, FadingLaw
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import EVERY_SETTING, ROUND_WEIGHTS, AnyPrecoding, Scheme, scheme_refusal
from airfl_lightning.wireless.schemes.built_in import BUILT_IN
from airfl_lightning.wireless.traits import Traits

_BUDGET_ROUNDING = 1e-9
SYMBOL_ROUNDING = 1e-3
_NAMES = EVERY_SETTING | {ROUND_WEIGHTS}
_SETTINGS = {
    "weights": "clients of unequal weight (data.weighting)",
    "sampling": "sampled clients (data.clients_per_round or model.selection)",
    ROUND_WEIGHTS: "weights that change from round to round (model.selection)",
    "rho_per_client": "a ρ for each client (model.channel.rho or assumed_rho)",
    "mean_limit": "a limit on mean power (model.power.mean_w)",
}


def _those_that(apply: Callable[[type[Scheme]], bool]) -> str:
    return ", ".join(kind.__name__ for kind in BUILT_IN if apply(kind))


def require(scheme: Scheme, traits: Traits, name: str) -> None:
    """Refuse a scheme that was not written for the setting of this name."""
    if name not in traits.handles:
        others = _those_that(lambda kind: name in kind.handles)
        own = "" if type(scheme) in BUILT_IN else f". If it does handle that, add {name!r} to its own `handles`"
        raise scheme_refusal(scheme, f"it was not written for {_SETTINGS[name]}. Use one of {others}{own}")


def check_clients(scheme: Scheme, traits: Traits, link: Link) -> None:
    for name in sorted({scheme.handles} if isinstance(scheme.handles, str) else set(scheme.handles) - _NAMES):
        known = ", ".join(sorted(_NAMES))
        raise scheme_refusal(scheme, f"`handles` must be a set of {known}, not {name!r}.{suggestion(name, _NAMES)}")
    if np.ptp(link.weights) > 0:
        require(scheme, traits, "weights")
    if link.federation is not None and link.federation.leaves_clients_out:
        require(scheme, traits, "sampling")
    if np.ndim(link.rho) > 0:
        require(scheme, traits, "rho_per_client")


def check_antennas(scheme: Scheme, link: Link) -> None:
    if link.antennas > 1 and not scheme.combines:
        others = _those_that(lambda kind: kind.combines or not kind.over_the_air)
        raise scheme_refusal(
            scheme, f"it has one antenna, but model.channel.antennas = {link.antennas}. Use one of {others}"
        )


def check_mean_limit(scheme: Scheme, traits: Traits, law: FadingLaw) -> None:
    """A scheme's mean power may depend on the law, so its design must be for the true one."""
    require(scheme, traits, "mean_limit")
    fading = type(law).__name__
    if law.gain_law is None:
        raise scheme_refusal(scheme, f"model.power.mean_w needs a fading law with a density, and {fading} has none")
    if not isinstance(law.gain_law, RayleighGains) and "fading_laws" not in traits.handles:
        raise scheme_refusal(
            scheme, f"it was written to keep model.power.mean_w on Rayleigh fading, and not on {fading}"
        )


class Precoded(NamedTuple):
    """R rounds: what the scheme saw and returned in each, and its β [R, m, S], scales [R, S] and any f [R, S, M]."""

    seen: list[np.ndarray]
    precodings: list[AnyPrecoding]
    beta: np.ndarray
    scales: np.ndarray
    combiners: np.ndarray | None


def precode(scheme: Scheme, traits: Traits, fadings: Sequence[Fading], links: Sequence[Link]) -> Precoded:
    seen = [(estimates if scheme.combines else estimates[..., 0]).copy() for _, estimates in fadings]
    precodings = (type(scheme) if traits.batches else Scheme).precode_rounds(scheme, seen, links)
    shape = fadings[0].true.shape
    beta, scales = np.empty((len(seen), *shape[:2]), dtype=complex), np.empty((len(seen), shape[1]))
    for index, precoding in enumerate(precodings):
        _check_precoding(scheme, precoding, shape)
        beta[index], scales[index] = precoding[:2]
    if not np.isfinite(scales).all():
        raise scheme_refusal(scheme, f"its receiver_scale, {scales[~np.isfinite(scales)][0]}, must be real and finite")
    combiners = np.array([each[-1] for each in precodings], dtype=complex) if scheme.combines else None
    return Precoded(seen, precodings, beta, scales, combiners)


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
    if np.iscomplexobj(scale):
        raise scheme_refusal(scheme, f"its receiver_scale, {scale}, must be real and finite")
    if combiner and (np.shape(combiner[0]) != shape[1:] or not np.isfinite(combiner[0]).all()):
        raise scheme_refusal(
            scheme, f"its combiner must be finite with the shape {shape[1:]}, not {np.shape(combiner[0])}"
        )


def within_budget(scheme: Scheme, shares: np.ndarray) -> np.ndarray:
    """|β|²/B, without what rounding has added to the limit."""
    if not shares.max() <= 1 + _BUDGET_ROUNDING:
        raise scheme_refusal(scheme, f"|beta|² reaches {shares.max():.6g} times link.budget, which is the limit")
    return np.minimum(shares, 1)


def check_symbols(scheme: Scheme, shares: Tensor, round_index: int) -> None:
    if may_read(shares, round_index) and shares.max() > 1 + SYMBOL_ROUNDING:
        raise scheme_refusal(
            scheme,
            f"its symbols spend {shares.max():.4g} times "
            "the budget. `encode` must not lengthen a gradient, unless `symbol_bound` gives the largest norm",
        )
