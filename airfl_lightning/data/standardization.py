"""From inputs as the source holds them to what the network sees."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.data.arrays import Layout, arrange
from airfl_lightning.errors import InputError


def _blocks(inputs: np.ndarray) -> list[np.ndarray]:
    # In NumPy and in blocks: the bits do not depend on the thread count, and no float64 copy is made.
    return np.array_split(inputs, max(1, -(-inputs.size // 2**20)))


@dataclass(frozen=True, eq=False)
class Standardization:
    """(x − mean)/deviation, with the statistics of the training split. Call it on new inputs.

    Attributes:
        source_shape: One input's shape in the source, such as [H, W, C].
        mean: Float64, like ``deviation``. Both broadcast over a batch in the network's layout.
    """

    source_shape: tuple[int, ...]
    layout: Layout
    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def fit(cls, raw: np.ndarray, layout: Layout) -> "Standardization":
        inputs = arrange(raw, layout)
        axes, count = (0, 2, 3), inputs[:, 0].size
        mean = inputs.mean(axes, dtype=np.float64, keepdims=True)
        variance = sum(np.square(block - mean).sum(axes, keepdims=True) for block in _blocks(inputs)) / count
        return cls(raw.shape[1:], layout, mean, np.where(variance > 0, np.sqrt(variance), 1.0))

    def __call__(self, raw: np.ndarray | Tensor) -> Tensor:
        """A batch [N, ...], laid out as in the source or as the network takes it. A tensor keeps its device."""
        if isinstance(raw, Tensor):
            return self(raw.numpy(force=True)).to(raw.device)
        inputs = self._arranged(np.asarray(raw))
        result = np.empty(inputs.shape, np.float32)
        for source, target in zip(_blocks(inputs), _blocks(result), strict=True):
            target[:] = (source - self.mean) / self.deviation
        return torch.from_numpy(result)

    def _arranged(self, raw: np.ndarray) -> np.ndarray:
        if raw.shape[1:] == self.source_shape:
            return arrange(raw, self.layout)
        if raw.shape[1:] == arrange(np.empty((0, *self.source_shape)), self.layout).shape[1:]:
            return raw
        wanted = ", ".join(map(str, ("N", *self.source_shape)))
        raise InputError(f"Inputs of shape {list(raw.shape)} are refused: the training data had [{wanted}]")

    def state(self) -> dict[str, Any]:
        """Tensors, numbers and text, which ``torch.load`` reads without running code."""
        return {name: torch.tensor(v) if isinstance(v, np.ndarray) else v for name, v in vars(self).items()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Standardization":
        fields: dict[str, Any] = {n: v.numpy(force=True) if isinstance(v, Tensor) else v for n, v in state.items()}
        return cls(**fields)
