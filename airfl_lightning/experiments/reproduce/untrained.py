"""What needs no training: three tables that are drawn, judged and written, and a smoothness constant."""

import math
from itertools import product

import numpy as np
import pandas as pd

from airfl_lightning import theory
from airfl_lightning.theory.truncated import csi_constant, noise_constant

XI_RHOS = (0.3, 0.5, 0.7, 0.9, 1.0)
XI_THRESHOLDS = (0.01, 0.03, 0.1, 0.3, 1.0, 2.0)
# The farthest client's mean SNR. The paper's settings give 0.6 dB at 500 m.
SNRS_DB = (-10.0, 0.0, 10.0, 20.0)
# The paper's rule does not depend on the number of clients.
RULES = (("paper", None), ("optimal", 10), ("optimal", 100))

_NUM_CLIENTS = 10


def simulate_xi(batches: int, batch_size: int) -> pd.DataFrame:
    """Each batch's mean of the weight ξ and of (ξ − 1)², through the channel and the scheme that training uses.

    ξ has heavy tails; the means of large batches are near normal. A batch is one round with many sub-channels.
    """
    from airfl_lightning.wireless import AirComp, Channel, TruncatedInversion  # torch takes seconds to import

    rows = []
    for seed, rho in enumerate(XI_RHOS):
        channel = Channel(rho=rho, subchannels=batch_size // _NUM_CLIENTS)
        layers = [AirComp(channel, scheme=TruncatedInversion(threshold), seed=seed) for threshold in XI_THRESHOLDS]
        for layer in layers:
            layer.prepare(_NUM_CLIENTS, dimension=channel.subchannels)
        for batch in range(batches):
            fading = channel.draw_fading(seed, batch + 1, _NUM_CLIENTS)
            for threshold, layer in zip(XI_THRESHOLDS, layers, strict=True):
                beta, receiver_scale, *_ = layer.scheme.precode(fading.estimates, layer.link)
                xi = _NUM_CLIENTS * (layer.link.gains * fading.true * beta).real * receiver_scale
                moments = xi.mean(), np.square(xi - 1).mean(), float(theory.xi_variance(threshold, rho))
                rows.append((rho, threshold, batch, *moments))
    return pd.DataFrame(sorted(rows), columns=["rho", "threshold", "batch", "mean", "variance", "closed_form_variance"])


def best_thresholds() -> pd.DataFrame:
    rows = [
        (rule, snr_db, count, round(rho, 12), theory.best_threshold(rule, rho, 10 ** (snr_db / 10), count or 1))
        for snr_db, (rule, count), rho in product(SNRS_DB, RULES, np.linspace(0.1, 1, 37))
    ]
    table = pd.DataFrame(rows, columns=["rule", "snr_db", "num_clients", "rho", "threshold"])
    return table.astype({"num_clients": "Int64"})


def objectives() -> pd.DataFrame:
    """The function of the threshold that the paper's rule minimises."""
    rows = [
        (rho, snr_db, x, float(theory.objective(x, csi_constant(rho), noise_constant(rho, 10 ** (snr_db / 10)))))
        for rho, snr_db, x in product((0.1, 0.5, 0.9, 1.0), SNRS_DB, np.geomspace(1e-4, 10, 101))
    ]
    return pd.DataFrame(rows, columns=["rho", "snr_db", "threshold", "objective"])


def softmax_smoothness(inputs: np.ndarray, weights: np.ndarray) -> float:
    """An L for softmax regression on ``inputs`` [N, ...], whose loss gives the samples the ``weights`` [N].

    A sample's Hessian is (diag p − p pᵀ) ⊗ x xᵀ, with a 1 appended to x for the bias, and the first factor
    has no eigenvalue above 1/2. The result is rounded up to three digits: it enters the trials' folder
    names, which must not depend on the last bits of a machine's linear algebra.

    >>> softmax_smoothness(np.array([[3.1], [-3.1]]), np.array([0.5, 0.5]))
    4.81
    """
    rows = np.column_stack([inputs.reshape(len(inputs), -1), np.ones(len(inputs))])
    smoothness = np.linalg.eigvalsh((rows.T * weights) @ rows)[-1] / 2
    exponent = math.floor(math.log10(smoothness)) - 2
    return float(f"{math.ceil(smoothness / 10.0**exponent)}e{exponent}")
