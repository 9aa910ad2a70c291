"""Sparsification and quantisation."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.base.checks import Range
from airfl_lightning.base.tensors import indices_on
from airfl_lightning.transforms.base import BITS_PER_FLOAT, Context, Payload, Transform

_SHARE = Range(1e-12, 1)


def _count(share: float, size: int) -> int:
    return max(1, round(share * size))


class TopK(Transform):
    """Keep the k largest magnitudes, and set the rest to 0. Among equal ones, the first are kept.

    That shortens a digital uplink's message, and not an analog one's, because the clients' places differ.

    Args:
        share: k, as a share of the entries. At least one is kept.
    """

    def __init__(self, share: float = 0.01) -> None:
        self.share = _SHARE.check("model.transforms.share", share)

    def encode(self, rows: Tensor, context: Context) -> Tensor:
        count = _count(self.share, context.size)
        if not rows.is_cpu:
            order = rows.abs().argsort(dim=1, descending=True, stable=True)[:, :count]
            return torch.zeros_like(rows).scatter_(1, order, rows.gather(1, order))
        kept = torch.zeros_like(rows)
        for row, kept_row in zip(rows.numpy(), kept.numpy(), strict=True):
            places = _largest(np.abs(row), count)
            kept_row[places] = row[places]
        return kept

    def payload(self, payload: Payload) -> Payload:
        size, count = payload.size, _count(self.share, payload.size)
        payload.values = count
        log_choices = math.lgamma(size + 1) - math.lgamma(size - count + 1) - math.lgamma(count + 1)  # ln C(d, k)
        payload.overhead_bits += log_choices / math.log(2)
        return payload


def _largest(magnitudes: np.ndarray, count: int) -> np.ndarray:
    """The places that a stable sort would give, but for those of zeros. On a CPU this beats ``torch.topk``."""
    edge = np.partition(magnitudes, -count)[-count]
    places = np.flatnonzero(~(magnitudes < edge) if edge else magnitudes)  # NaN stays, so a diverged run shows
    if (surplus := len(places) - count) > 0:
        places = np.delete(places, np.flatnonzero(magnitudes[places] == edge)[-surplus:])
    return places


class RandomK(Transform):
    """Send only k places, which are the same for all clients and new in each round. That shortens any uplink's round.

    The values are multiplied by d/k, which makes them unbiased. Under error feedback they are not, because the
    remainders could then grow without limit.

    Args:
        share: k, as a share of the entries. At least one is sent.
    """

    def __init__(self, share: float = 0.1) -> None:
        self.share = _SHARE.check("model.transforms.share", share)

    def output_size(self, size: int) -> int:
        return _count(self.share, size)

    def places(self, context: Context) -> np.ndarray:
        """The round's places in rising order, [k]."""
        return _draw_places(context.shared_generator().initial_seed(), context.size, self.output_size(context.size))

    def encode(self, rows: Tensor, context: Context) -> Tensor:
        values = rows.index_select(1, indices_on(self.places(context), rows))
        return values if context.error_feedback else values.mul_(context.size / values.shape[1])

    def decode(self, rows: Tensor, context: Context) -> Tensor:
        return rows.new_zeros((len(rows), context.size)).index_copy_(1, indices_on(self.places(context), rows), rows)


@functools.lru_cache(maxsize=4)  # every group of clients asks, and then the server
def _draw_places(seed: int, size: int, count: int) -> np.ndarray:
    return np.sort(np.random.default_rng(seed).choice(size, count, replace=False, shuffle=False))


class Quantize(Transform):
    """Round each entry at random, and without bias, to a multiple of max|x|/L, for L = 2^(bits − 1) − 1. Zeros stay.

    Args:
        bits: For each value, with its sign. The scale takes 32 more for the whole message.
    """

    def __init__(self, bits: int = 8) -> None:
        self.bits = Range(2, BITS_PER_FLOAT).check_whole("model.transforms.bits", bits)

    def encode(self, rows: Tensor, context: Context) -> Tensor:
        levels = 2 ** (self.bits - 1) - 1
        largest = rows.abs().amax(1, keepdim=True).clamp_(min=torch.finfo(rows.dtype).tiny)
        steps = (rows / largest).mul_(levels)
        rounded = steps.floor()
        rounded += torch.rand_like(rows) < steps.sub_(rounded)
        return rounded.mul_(largest / levels)

    def payload(self, payload: Payload) -> Payload:
        payload.bits_per_value = self.bits
        payload.overhead_bits += BITS_PER_FLOAT
        return payload
