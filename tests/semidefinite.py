"""The semidefinite relaxation of the max-min combiner, solved through its dual."""

import numpy as np


def semidefinite_bound(vectors):
    """An upper bound [R] on min_k |fᴴx_k|² over unit f, for x [R, K, M], within 1e-5 of the relaxation's value.

    For any y ≥ 0, min_k |fᴴx_k|² ≤ λ_max(Σ y_k x_k x_kᴴ) / Σ y_k. So the result is a bound whether or not the
    search for y converges. That search is a barrier method on: maximise Σ y_k subject to Σ y_k x_k x_kᴴ ≤ I.
    """
    _, clients, antennas = vectors.shape
    norms = np.sum(np.abs(vectors) ** 2, axis=2)
    weakest = norms.min(axis=1)
    x = vectors / np.sqrt(weakest)[:, None, None]
    y = weakest[:, None] / norms / (2 * clients)
    for emphasis in 4.0 ** np.arange(13):
        for _ in range(12):
            slack = np.eye(antennas) - np.einsum("rk,rkm,rkn->rmn", y, x, x.conj())
            inner = x.conj() @ np.linalg.solve(slack, x.swapaxes(1, 2))
            slope = y * (emphasis - np.einsum("rkk->rk", inner).real) + 1
            curvature = y[:, :, None] * np.abs(inner) ** 2 * y[:, None, :] + np.eye(clients)
            step = np.linalg.solve(curvature, slope[..., None])[..., 0]
            y = y * (1 + step / (1 + np.sqrt(np.sum(step * slope, axis=1, keepdims=True))))
    assert (y > 0).all()
    return np.linalg.eigvalsh(np.einsum("rk,rkm,rkn->rmn", y, vectors, vectors.conj()))[:, -1] / y.sum(axis=1)
