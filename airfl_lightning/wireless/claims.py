"""Which of a scheme's claims hold in a setting, and why the others do not."""

import numpy as np

from airfl_lightning.theory.gains import RayleighGains
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.medium import Medium
from airfl_lightning.wireless.schemes.base import Scheme, handled_by, overrides, scheme_refusal, vouches_for


class Claims:
    """What may be said about a prepared scheme on this channel.

    Attributes:
        is_exact: ĝ = g.
        is_unbiased: E ĝ = g, whatever the earlier rounds were.
        is_linear: ĝ is a weighted sum of the gradients plus noise, so its error can be split into three parts.
        xi_variances: Var ξ_k [K], if the closed form is the same in every round.
        predicts_rounds: The closed form comes from the scheme's ``predict_divergence``.
        bound_paper: Theorem 1 as printed, per unit G².
        empty: For each of unbiased, expected, bound, bound_paper and error_budget that does not hold, the reason.
    """

    def __init__(self, scheme: Scheme, link: Link, medium: Medium) -> None:
        name = type(scheme).__name__
        bias = _doubt_about_scheme(scheme)
        self.is_exact = not bias and not scheme.over_the_air and _is_constant(_stated_variances(scheme, link))
        if not self.is_exact:
            bias = bias or medium.doubt or _doubt_about_law(scheme, medium)
        self.is_unbiased = bias is None
        self.is_linear = not overrides(scheme, "encode") and not overrides(scheme, "decode")

        may_predict = self.is_unbiased and scheme.over_the_air
        self.xi_variances = _stated_variances(scheme, link) if may_predict else None
        self.predicts_rounds = (
            may_predict and overrides(scheme, "predict_divergence") and vouches_for(scheme, "predict_divergence")
        )
        is_papers = may_predict and link.population.is_papers and vouches_for(scheme, "bound_paper")
        has_closed_form = self.predicts_rounds or self.xi_variances is not None
        self.bound_paper = scheme.bound_paper(link) if is_papers and has_closed_form else None

        no_closed_form = None if has_closed_form else bias or f"{name} states no closed form of its divergence."
        not_papers = bias or "Theorem 1 describes truncated inversion in the paper's own model, and nothing else."
        reasons = {
            "unbiased": bias,
            "expected": None if self.is_exact else no_closed_form,
            "bound": f"{name} has no channel, and so no error to bound." if self.is_exact else no_closed_form,
            "bound_paper": not_papers if self.bound_paper is None else None,
            "error_budget": None if self.is_linear else f"{name} encodes or decodes, so it need not be linear.",
        }
        self.empty = {claim: reason for claim, reason in reasons.items() if reason}


def _doubt_about_scheme(scheme: Scheme) -> str | None:
    name = type(scheme).__name__
    if not scheme.unbiased:
        return f"{name} does not claim to be unbiased."
    if not vouches_for(scheme, "unbiased"):
        return f"{name} changes what its parent class sends, and does not state `unbiased` itself."
    return None


def _doubt_about_law(scheme: Scheme, medium: Medium) -> str | None:
    law, fading = medium.fading.gain_law, type(medium.fading).__name__
    if law is None:
        return f"The fading law {fading} gives no density, so the scheme is designed for Rayleigh fading."
    if not isinstance(law, RayleighGains) and "fading_laws" not in handled_by(scheme):
        return f"The claims of {type(scheme).__name__} are for Rayleigh fading, and the fading is {fading}."
    return None


def _stated_variances(scheme: Scheme, link: Link) -> np.ndarray | None:
    variances = scheme.xi_variances(link) if vouches_for(scheme, "xi_variances") else None
    if variances is None:
        return None
    if np.shape(np.squeeze(variances)) not in ((), (link.num_clients,)):
        raise scheme_refusal(
            scheme,
            f"`xi_variances` has the shape {np.shape(variances)}, "
            f"but it must be one number, or one for each of the {link.num_clients} clients",
        )
    return np.full(link.num_clients, np.squeeze(variances), dtype=float)


def _is_constant(xi_variances: np.ndarray | None) -> bool:
    return xi_variances is not None and not xi_variances.any()
