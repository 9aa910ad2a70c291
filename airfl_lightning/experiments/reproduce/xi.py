"""Monte Carlo of the aggregation weight ξ, through the channel and the scheme that training uses."""

from typing import NamedTuple

import numpy as np

RHOS = (0.3, 0.5, 0.7, 0.9, 1.0)
THRESHOLDS = (0.01, 0.03, 0.1, 0.3, 1.0, 2.0)
_NUM_CLIENTS = 10


class XiMoments(NamedTuple):
    """Each batch's mean of ξ and of (ξ − 1)². ξ has heavy tails; the means of large batches are near normal."""

    means: list[float]
    variances: list[float]


def simulate_xi(batches: int, batch_size: int) -> dict[tuple[float, float], XiMoments]:
    """The moments by (ρ, γ). A batch is one round, with as many sub-channels as give ``batch_size`` draws."""
    from airfl_lightning.wireless import AirComp, Channel, TruncatedInversion  # torch takes seconds to import

    moments = {(rho, threshold): XiMoments([], []) for rho in RHOS for threshold in THRESHOLDS}
    for seed, rho in enumerate(RHOS):
        channel = Channel(rho=rho, subchannels=batch_size // _NUM_CLIENTS)
        layers = [AirComp(channel, scheme=TruncatedInversion(threshold), seed=seed) for threshold in THRESHOLDS]
        for layer in layers:
            layer.prepare(_NUM_CLIENTS, dimension=channel.subchannels)
        for batch in range(1, batches + 1):
            fading = channel.draw_fading(seed, batch, _NUM_CLIENTS)
            for threshold, layer in zip(THRESHOLDS, layers, strict=True):
                beta, receiver_scale = layer.scheme.precode(fading.estimates, layer.link)
                xi = _NUM_CLIENTS * (layer.link.gains * fading.true * beta).real * receiver_scale
                moments[rho, threshold].means.append(float(xi.mean()))
                moments[rho, threshold].variances.append(float(np.square(xi - 1).mean()))
    return moments
