"""The convex objective J (Theorem 3), and the rules that choose the threshold from it."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import exp1

from airfl_lightning.base.checks import THRESHOLD, check_name
from airfl_lightning.errors import InputError
from airfl_lightning.theory.special import Real, scaled_expn
from airfl_lightning.theory.truncated import csi_constant, noise_constant, weighted

RULES = ("optimal", "paper", "communication", "computation")


@np.errstate(over="ignore")
def objective(x: Real, k1: Real, k2: Real) -> Real:
    """J(x) = e^x + k1 E1(x) e^(2x) + k2 e^(2x)/x."""
    return np.exp(x) * (1 + k1 * scaled_expn(1, x) + weighted(k2, np.exp(x) / x))


@np.errstate(over="ignore")
def objective_slope(x: Real, k1: Real, k2: Real) -> Real:
    """J′(x) = e^x − k1 e^x/x + 2 k1 E1(x) e^(2x) + k2 e^(2x) (2x − 1)/x²."""
    csi = 2 * scaled_expn(1, x) - 1 / x
    noise = np.exp(x) * (2 * x - 1) / x / x
    return np.exp(x) * (1 + k1 * csi + weighted(k2, noise))


@np.errstate(over="ignore")
def objective_curvature(x: Real, k1: Real, k2: Real) -> Real:
    """J″(x) = e^x + k1 e^x (4 e^x E1(x) + (1 − 3x)/x²) + 2 k2 e^(2x) (2x² − 2x + 1)/x³."""
    csi = 4 * scaled_expn(1, x) + np.divide(1 - 3 * x, x) / x
    noise = 2 * np.exp(x) * (2 * x * x - 2 * x + 1) / x / x / x
    return np.exp(x) * (1 + weighted(k1, csi) + weighted(k2, noise))


def minimize_objective(k1: float, k2: float) -> float:
    """The root of J′, searched in log x because it can lie many decades below 1."""

    def slope_sign(log_x: float) -> float:  # J′ x e^(−2x): the same root, and no overflow
        x = math.exp(log_x)
        return (x - k1) * math.exp(-x) + 2 * k1 * x * float(exp1(x)) + k2 * (2 * x - 1) / x

    # Every term of J′ is positive at 1. At the lower end, the largest of the constants makes it negative.
    lower = min(max(k1, math.sqrt(k2)), 1.0) / 100
    return math.exp(brentq(slope_sign, math.log(lower), 0.0, xtol=1e-15, rtol=1e-15, maxiter=500))


def best_threshold(rule: str, rho: float, snr: float, num_clients: int) -> float:
    """γ by a rule: ``optimal`` minimises ``bound``, ``paper`` minimises ``bound_paper``,
    ``communication`` minimises the noise term N and ``computation`` minimises the variance V.

    >>> [round(best_threshold(rule, rho=0.9, snr=1.154, num_clients=10), 3) for rule in RULES]
    [0.217, 0.403, 0.5, 0.077]
    """
    rule = check_rule(rule, rho)
    if rule == "communication":
        return 0.5
    k2 = noise_constant(rho, snr)
    return minimize_objective(csi_constant(rho), {"optimal": k2 / num_clients, "paper": k2}.get(rule, 0.0))


def check_rule(rule: str, lowest_rho: float) -> str:
    """The rule's name in lower case, if it has a minimum."""
    rule = check_name("threshold", rule, RULES)
    if rule == "computation" and lowest_rho == 1:
        raise InputError(
            "threshold = 'computation' is refused at rho = 1: with perfect estimates the variance falls "
            "all the way to a threshold of 0, so it has no minimum. Choose another rule or a number."
        )
    return rule


def check_threshold(key: str, threshold: float | str) -> float | str:
    """A rule's name in lower case, or a number in range."""
    if isinstance(threshold, str):
        try:
            threshold = float(threshold)
        except ValueError:
            return check_name(key, threshold, RULES, alternative="a number")
    return THRESHOLD.check(key, threshold)
