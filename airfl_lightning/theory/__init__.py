"""Closed forms and the threshold search. Divergences are per unit G². NumPy and SciPy only."""

from airfl_lightning.theory.convergence import convergence_bound
from airfl_lightning.theory.regularized import RegularizedDesign, design_regularized
from airfl_lightning.theory.thresholds import (
    best_threshold,
    objective,
    objective_curvature,
    objective_slope,
)
from airfl_lightning.theory.truncated import (
    bound,
    bound_paper,
    compensation,
    joint_density,
    mean_snr,
    noise_term,
    xi_variance,
)

__all__ = [
    "RegularizedDesign",
    "best_threshold",
    "bound",
    "bound_paper",
    "compensation",
    "convergence_bound",
    "design_regularized",
    "joint_density",
    "mean_snr",
    "noise_term",
    "objective",
    "objective_curvature",
    "objective_slope",
    "xi_variance",
]
