"""What every scheme, a user's too, is held to: the settings that it handles, the shapes, and the budget."""

from collections.abc import Callable, Sequence

import numpy as np

from airfl_lightning.base.checks import suggestion
from airfl_lightning.theory.gains import RayleighGains
from airfl_lightning.wireless.inheritance import knows_about
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.medium import Medium
from airfl_lightning.wireless.schemes.base import EVERY_SETTING, AnyPrecoding, Scheme, handled_by, scheme_refusal
from airfl_lightning.wireless.schemes.built_in import BUILT_IN

_BUDGET_ROUNDING = 1e-9


def _those_that(apply: Callable[[type[Scheme]], bool]) -> str:
    return ", ".join(kind.__name__ for kind in BUILT_IN if apply(kind))


def check_setting(scheme: Scheme, link: Link, medium: Medium) -> None:
    """Refuse a scheme in a setting that it was not written for, where it would give a wrong number."""
    for name in sorted({scheme.handles} if isinstance(scheme.handles, str) else set(scheme.handles) - EVERY_SETTING):
        known = ", ".join(sorted(EVERY_SETTING))
        raise scheme_refusal(
            scheme, f"`handles` must be a set of {known}, not {name!r}.{suggestion(name, EVERY_SETTING)}"
        )
    if link.antennas > 1 and scheme.over_the_air and not scheme.combines:
        others = _those_that(lambda kind: kind.combines or not kind.over_the_air)
        raise scheme_refusal(
            scheme, f"it has one antenna, but model.channel.antennas = {link.antennas}. Use one of {others}"
        )

    is_limited = link.mean_share < 1 and scheme.over_the_air
    needs = {
        "weights": (np.ptp(link.weights) > 0, "clients of unequal weight (data.weighting)"),
        "sampling": (link.clients_per_round < link.num_clients, "sampled clients (data.clients_per_round)"),
        "rho_per_client": (np.ndim(link.rho) > 0, "a ρ for each client (model.channel.rho or assumed_rho)"),
        "mean_limit": (is_limited, "a limit on mean power (model.power.mean_w)"),
    }
    for name, (is_needed, setting) in needs.items():
        if is_needed and name not in handled_by(scheme):
            others = _those_that(lambda kind, name=name: name in kind.handles)  # type: ignore[misc]
            own = "" if type(scheme) in BUILT_IN else f". If it does handle that, add {name!r} to its own `handles`"
            raise scheme_refusal(scheme, f"it was not written for {setting}. Use one of {others}{own}")
    if is_limited:
        _check_law_for_mean_limit(scheme, link, medium)


def _check_law_for_mean_limit(scheme: Scheme, link: Link, medium: Medium) -> None:
    """A scheme's mean power may depend on the law, so its design must be for the true one."""
    fading = type(medium.fading).__name__
    if medium.fading.gain_law is None:
        raise scheme_refusal(scheme, f"model.power.mean_w needs a fading law with a density, and {fading} has none")
    if not isinstance(link.law, RayleighGains) and "fading_laws" not in handled_by(scheme):
        raise scheme_refusal(
            scheme, f"it was written to keep model.power.mean_w on Rayleigh fading, and not on {fading}"
        )


def precode_rounds(scheme: Scheme, estimates: Sequence[np.ndarray], links: Sequence[Link]) -> list[AnyPrecoding]:
    """The scheme's own way with several rounds, unless that would pass by a subclass's ``precode``."""
    owner = type(scheme) if knows_about(scheme, "precode_rounds", ["precode"]) else Scheme
    return owner.precode_rounds(scheme, estimates, links)


def stack_checked(
    scheme: Scheme, precodings: Sequence[AnyPrecoding], link: Link, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """β [R, n, S], the receiver's scales [R, S] and any combiners [R, S, M], for estimates of the shape [n, S, M]."""
    beta = np.empty((len(precodings), *shape[:2]), dtype=complex)
    scales = np.empty((len(precodings), shape[1]))
    combiners = np.empty((len(precodings), *shape[1:]), dtype=complex) if scheme.combines else None
    for index, precoding in enumerate(precodings):
        if len(precoding) != 2 + scheme.combines:
            raise scheme_refusal(
                scheme, "it must return a CombinedPrecoding if it sets `combines`, and else a Precoding"
            )
        one_beta, scale, *combiner = precoding
        if np.shape(one_beta) != shape[:2] or np.shape(scale) not in ((), (1,), shape[1:2]):
            raise scheme_refusal(
                scheme,
                f"beta has the shape {np.shape(one_beta)} and receiver_scale {np.shape(scale)}, "
                f"but they must have {shape[:2]}, and () or {shape[1:2]}",
            )
        if np.iscomplexobj(scale):
            raise scheme_refusal(scheme, f"its receiver_scale, {scale}, must be real and finite")
        beta[index], scales[index] = one_beta, scale
        if combiners is not None:
            if np.shape(combiner[0]) != shape[1:] or not np.isfinite(combiner[0]).all():
                raise scheme_refusal(
                    scheme, f"its combiner must be finite with the shape {shape[1:]}, not {np.shape(combiner[0])}"
                )
            combiners[index] = combiner[0]
    if not np.isfinite(scales).all():
        raise scheme_refusal(scheme, f"its receiver_scale, {scales[~np.isfinite(scales)][0]}, must be real and finite")
    peak = np.abs(beta).max() ** 2 / link.budget
    if scheme.over_the_air and not peak <= 1 + _BUDGET_ROUNDING:
        raise scheme_refusal(scheme, f"|beta|² reaches {peak:.6g} times link.budget, which is the limit")
    return beta, scales, combiners
