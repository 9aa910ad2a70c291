"""Transforms, and schemes that act on entries, as users write them. The tests name them by class path."""

import torch

from airfl_lightning.cli.main import main
from airfl_lightning.transforms import Transform
from airfl_lightning.wireless import Precoding, TruncatedInversion


class Momentum(Transform):
    """Each client sends a moving average of its updates, with a dither of its own."""

    def initial_state(self, size):
        return {"mean": torch.zeros(size), "rounds": torch.tensor(0)}

    def encode(self, rows, context):
        context.state["rounds"] += 1
        context.state["mean"].mul_(0.5).add_(rows)
        return context.state["mean"] / context.state["rounds"][:, None] + 1e-3 * torch.rand_like(rows)


class PassesItsScaleLater(Transform):
    def encode(self, rows, context):
        self.scale = rows.abs().mean()
        return rows

    def decode(self, rows, context):
        return rows.sign() * self.scale if context.round_index > 3 else rows


class PassesScalesByItsClass(Transform):
    scales = {0: 1.0}  # noqa: RUF012

    def encode(self, rows, context):
        self.scales.update(zip(context.clients.tolist(), rows.abs().mean(1).tolist(), strict=True))
        return rows

    def decode(self, rows, context):
        return rows.sign() * max(self.scales.values())


class Remembering(TruncatedInversion):
    """Error feedback, kept on the scheme."""

    left_out = 0.0

    def encode(self, gradients):
        owed = gradients + self.left_out
        sent = owed * (owed.abs() >= owed.abs().median(1, keepdim=True).values)
        sent *= (gradients.norm(dim=1, keepdim=True) / sent.norm(dim=1, keepdim=True)).clamp(max=1)
        self.left_out = owed - sent
        return sent


class FlipsFirstRows(TruncatedInversion):
    def encode(self, gradients):
        return torch.cat([-gradients[:2], gradients[2:]])


class SharesOneScale(TruncatedInversion):
    def encode(self, gradients):
        return gradients.clamp(max=gradients.abs().mean())


class SignsOfSeven(TruncatedInversion):
    def encode(self, gradients):
        return gradients * torch.tensor([-1, 1, 1, 1, 1, 1, 1])[:, None]


class SmoothsAtTheServer(TruncatedInversion):
    mean = 0.0

    def decode(self, received):
        self.mean = 0.5 * self.mean + received
        return self.mean


class Amplifies(TruncatedInversion):
    def encode(self, gradients):
        return 2 * gradients


class PassesItsScale(TruncatedInversion):
    scale = 1.0

    def encode(self, gradients):
        self.scale = gradients.abs().mean()
        return gradients / 2

    def decode(self, received):
        return self.scale * received.sign()


class OnlyStatesABound(TruncatedInversion):
    def __init__(self, bound: float = 100.0):
        super().__init__()
        self.bound = bound

    def symbol_bound(self, link):
        return self.bound


class Halves(OnlyStatesABound):
    def encode(self, gradients):
        return gradients / 2


class LengthensSparseRows(TruncatedInversion):
    def encode(self, gradients):
        return gradients.sign() * gradients.abs().amax(1, keepdim=True) * 2 / gradients.count_nonzero(1)[:, None]


class LengthensShortRows(TruncatedInversion):
    def encode(self, gradients):
        return gradients * torch.where(gradients.norm(dim=1, keepdim=True) < 9, 100, 1)


class SteersItsPower(TruncatedInversion):
    largest = 1.0

    def encode(self, gradients):
        self.largest = min(1.0, float(gradients.abs().max()))
        return gradients

    def precode(self, estimates, link):
        beta, scale = super().precode(estimates, link)
        return Precoding(beta * self.largest, scale / self.largest)


class Shortens(TruncatedInversion):
    def encode(self, gradients):
        return gradients[:, :10]


class KeepsACache(TruncatedInversion):
    mask, calls = None, 0

    def encode(self, gradients):
        self.calls += 1
        if self.mask is None:
            self.mask = torch.arange(gradients.shape[1]) % 2
        return gradients * self.mask


def refused(arguments):
    assert main(arguments) == 2
