"""What a transform is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from torch import Tensor


@dataclass(frozen=True)
class Context:
    """The round and the ids of the clients that a call is for."""

    round_index: int
    clients: np.ndarray


class Transform(ABC):
    """A client's half and the server's half of one change to the updates."""

    @abstractmethod
    def encode(self, rows: Tensor, context: Context) -> Tensor:
        """From [clients, size] to what they send."""

    def decode(self, rows: Tensor, context: Context) -> Tensor:
        """The way back. The server passes one row."""
        return rows
