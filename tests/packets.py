"""The digital uplink written out, one packet at a time. Only the channel's draws come from the layer."""

import numpy as np
from scipy import stats
from scipy.optimize import brentq


def least_gain(channel, outage):
    """F⁻¹(ε) for Rayleigh or Rician fading."""
    if type(channel.fading).__name__ != "Rician":
        return stats.gamma(channel.antennas).ppf(outage)
    factor = 10 ** (channel.fading.k_factor_db / 10)
    return stats.ncx2(2 * channel.antennas, 2 * channel.antennas * factor).ppf(outage) / (2 * (factor + 1))


def rate(share, snr):
    return share * np.log1p(snr / share) / np.log(2)


def band_shares(snrs, split):
    """For `balanced`, one search inside another."""
    if split == "equal" or len(snrs) == 1:
        return np.full(len(snrs), 1 / len(snrs))

    def shares(common):
        return np.array([brentq(lambda b, snr=snr: rate(b, snr) - common, 1e-30, 1.1, xtol=1e-30) for snr in snrs])

    highest = rate(1.05, min(snrs))
    return shares(brentq(lambda common: shares(common).sum() - 1, highest / len(snrs) / 2, highest, xtol=1e-30))


def send(layer, messages, round_index, bits, clients=None, weights=None, h=None):
    """The estimate, the round's channel uses, and each client's energy in watts times channel uses."""
    channel, scheme, federation = layer.channel, layer.scheme, layer.uplink.federation
    clients = federation.drawn(round_index) if clients is None else clients
    if weights is None:
        weights = federation.shares[clients] * len(federation.shares) / federation.clients_per_round
    power_w, noise_w = min(layer.power.mean_w or np.inf, layer.power.max_w), 10 ** (channel.noise_dbm / 10) / 1000
    distances_m = channel.draw_distances_m(layer.seed, len(federation.shares))[clients]
    edge, h = (
        least_gain(channel, scheme.outage),
        layer.uplink.channel.draw(round_index, clients).true if h is None else h,
    )
    snrs = power_w * distances_m**-channel.path_loss_exponent / noise_w
    estimate, durations = np.zeros(messages.shape[1]), []
    for i, share in enumerate(band_shares(snrs * edge, scheme.split)):
        chosen_rate = rate(share, snrs[i] * edge)
        capacity = rate(share, snrs[i] * np.linalg.norm(h[i, i % channel.subchannels]) ** 2)
        durations.append(bits / chosen_rate)
        if capacity >= chosen_rate:
            estimate += weights[i] * messages[i] / (1 - scheme.outage)
    return estimate, max(durations), power_w * np.array(durations)
