"""The model written out literally: complex signals, one client and one sub-channel at a time.

It shares no code with the layer. Only the draws, γ and the regularised scheme's constants come from there.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from airfl_lightning import theory


def mse_objective(level, reach, noise):
    return np.sum((np.minimum(level, reach) / level - 1) ** 2) + noise / level**2


def numerical_level(reach, noise):
    """A numerical minimum, polished by the stationarity condition on the clients that it leaves at full power."""
    found = minimize_scalar(
        lambda log_level: mse_objective(np.exp(log_level), reach, noise),
        bounds=(np.log(reach.min()), np.log(reach.max() + noise / reach.min()) + 1),
        method="bounded",
        options={"xatol": 1e-10},
    )
    weak = reach[reach < np.exp(found.x)]
    return (noise + np.sum(weak**2)) / weak.sum()


def simulate(layer, gradients, round_index):
    """The estimate, the mean of the clipped gradients, and each client's energy over the budget."""
    name, channel = type(layer.scheme).__name__, layer.channel
    g = gradients.double().numpy()
    K, d = g.shape
    rho, alpha, gamma = channel.rho, channel.path_loss_exponent, layer.scheme.threshold
    sigma2 = 10 ** (channel.noise_dbm / 10) / 1000
    B = layer.power.max_w * (d if layer.power.convention == "per_symbol" else 1)
    G = layer.power.gradient_bound or max(np.linalg.norm(row) for row in g)
    g = np.array([row * G / max(G, np.linalg.norm(row)) for row in g])
    ideal = g.mean(0)
    if name == "Ideal":
        return ideal, ideal, None
    if name == "OneBitMajorityVote":
        g, G = np.sign(g), np.sqrt(d)

    distances = channel.draw_distances_m(layer.seed, K)
    fading = channel.draw_fading(layer.seed, round_index, K)
    real_noise = channel.draw_unit_noise(layer.seed, round_index, d).double().numpy()
    z = np.sqrt(sigma2 / 2) * (real_noise + 1j * np.random.default_rng(0).standard_normal(d))
    estimate, energy = np.zeros(d), np.zeros(K)
    for s in range(channel.subchannels):
        entries = [i for i in range(d) if i * channel.subchannels // d == s]
        h, h_hat = fading.true[:, s], fading.estimates[:, s]
        r = abs(h_hat)
        if name == "FullPower":
            beta = np.sqrt(B) / G * h_hat.conj() / r
            scale = G / (np.sqrt(B) * rho * np.sqrt(np.pi) / 2 * np.sum(distances ** (-alpha / 2)))
        elif name == "MSEOptimal":
            reach = np.sqrt(B * distances**-alpha * r**2)
            c = numerical_level(reach, d * sigma2 / 2)
            beta = np.minimum(c, reach) * distances ** (alpha / 2) * h_hat.conj() / (G * r**2)
            scale = G / (K * c)
        elif name == "RegularizedInversion":
            design = theory.design_regularized(rho, B * distances**-alpha / (d * sigma2))
            zeta = K * np.sqrt(B) / (design.caps[-1] * G * distances[-1] ** (alpha / 2))
            A = K * np.sqrt(B) / (zeta * G * distances ** (alpha / 2))
            a = np.minimum(A, design.drives * A * r / (r**2 + (1 - rho**2) / (2 * rho**2)))
            beta, scale = zeta * distances ** (alpha / 2) * a * h_hat.conj() / (K * r), 1 / zeta
        else:
            zeta = K * rho * np.sqrt(B * gamma) / (G * max(distances ** (alpha / 2)) * np.exp(gamma))
            sends = r**2 >= gamma
            beta = sends * zeta * np.exp(gamma) / rho * distances ** (alpha / 2) * h_hat.conj() / (K * r**2)
            scale = 1 / zeta
            if name == "ActiveCountInversion":
                scale = scale * K / (np.exp(gamma) * sends.sum()) if sends.any() else 0
        y = z[entries]
        for k in range(K):
            x = beta[k] * g[k, entries]
            energy[k] += np.sum(abs(x) ** 2)
            y = y + distances[k] ** (-alpha / 2) * h[k] * x
        estimate[entries] = y.real * scale
    return (np.sign(estimate) if name == "OneBitMajorityVote" else estimate), ideal, energy / B
