"""Closed forms and the threshold search. Divergences are per unit G². NumPy and SciPy only.

``threshold`` is γ, ``rho`` is ρ, ``num_clients`` is K, and ``snr`` is the farthest client's, as a ratio and not in dB.
The constants are k1 = (1 − ρ²)/(2ρ²) and k2 = 1/(2ρ² snr). An argument of the type ``Real`` is a number or an array,
and the result has the shape to which those broadcast.
"""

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
