"""The experiments that need no random draw: the best threshold, and the objective that it minimises."""

from typing import NamedTuple

import numpy as np

from airfl_lightning import theory
from airfl_lightning.theory.truncated import csi_constant, noise_constant

# The farthest client's mean SNR. The paper's settings give 0.6 dB at 500 m.
SNRS_DB = (-10.0, 0.0, 10.0, 20.0)
CLIENT_COUNTS = (10, 100)
RHOS = np.linspace(0.1, 1, 37)

OBJECTIVE_RHOS = (0.1, 0.5, 0.9, 1.0)
OBJECTIVE_THRESHOLDS = np.geomspace(1e-4, 10, 101)


class ThresholdCurve(NamedTuple):
    """``num_clients`` is None for the paper's rule, which does not depend on it."""

    rule: str
    snr_db: float
    num_clients: int | None


def best_thresholds() -> dict[ThresholdCurve, np.ndarray]:
    """γ at each of ``RHOS``."""
    rules = [("paper", None), *(("optimal", count) for count in CLIENT_COUNTS)]
    return {
        ThresholdCurve(rule, snr_db, count): np.array(
            [theory.best_threshold(rule, rho, 10 ** (snr_db / 10), count or 1) for rho in RHOS]
        )
        for snr_db in SNRS_DB
        for rule, count in rules
    }


def objectives() -> dict[tuple[float, float], np.ndarray]:
    """h at each of ``OBJECTIVE_THRESHOLDS``, by (ρ, SNR in dB)."""
    return {
        (rho, snr_db): theory.objective(
            OBJECTIVE_THRESHOLDS, csi_constant(rho), noise_constant(rho, 10 ** (snr_db / 10))
        )
        for rho in OBJECTIVE_RHOS
        for snr_db in SNRS_DB
    }
