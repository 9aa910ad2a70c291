"""A scheme's own ``encode`` and ``decode``, as a transform."""

from torch import Tensor

from airfl_lightning.transforms.base import Context, Transform
from airfl_lightning.wireless.schemes.base import Scheme


class SchemeCoding(Transform):
    """It runs inside the uplink, after clipping, so the error that it makes counts as the radio's."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme

    def encode(self, rows: Tensor, context: Context) -> Tensor:
        return self.scheme.encode(rows)

    def decode(self, rows: Tensor, context: Context) -> Tensor:
        return self.scheme.decode(rows[0])[None]
