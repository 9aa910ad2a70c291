"""Power laws of the measured divergence, fitted to each seed on its own."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from airfl_lightning.experiments.reproduce import design
from airfl_lightning.experiments.reproduce.design import Setting
from airfl_lightning.experiments.reproduce.results import Results


class Fit(NamedTuple):
    """Least squares of log(Δ²/G²) on log x over ``xs``, with one slope per seed."""

    xs: list[float]
    slopes: np.ndarray


def _fit(results: Results, settings: Mapping[float, Setting]) -> Fit:
    centred = np.log(list(settings)) - np.log(list(settings)).mean()
    logs = np.log([results.values(setting, "measured") for setting in settings.values()])
    return Fit(list(settings), centred @ logs / (centred @ centred))


def in_clients(results: Results) -> Fit:
    axis = results.form.against_clients()
    return _fit(results, {s.num_clients: s for s in axis if s.num_clients >= design.FIT_FROM_NUM_CLIENTS})


def in_rho(results: Results) -> Fit:
    return _fit(results, {s.rho: s for s in results.form.against_rho() if s.rho <= design.FIT_UP_TO_RHO})


def in_snr(results: Results, rho: float) -> Fit:
    """x is 1/σ², in 1/mW."""
    axis = results.form.against_noise(rho)
    return _fit(results, {10 ** (-s.noise_dbm / 10): s for s in axis if s.noise_dbm <= design.FIT_UP_TO_NOISE_DBM})
