"""A smoothness constant that is known, not estimated."""

import math

import numpy as np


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
