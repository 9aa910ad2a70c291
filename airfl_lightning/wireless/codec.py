"""Running the entry-wise halves of a scheme safely, whoever wrote them."""

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.base.randomness import Purpose, seeded_globals, torch_seed
from airfl_lightning.wireless.schemes.base import Scheme, overrides


class Codec:
    """``encode`` gets a copy, and any random numbers that it or ``decode`` draws follow the round and the client."""

    def __init__(self, scheme: Scheme, seed: int, dimension: int) -> None:
        self.encodes = overrides(scheme, "encode")
        self.scheme = scheme
        self._seed = seed
        with seeded_globals(0, torch.device("cpu")):
            before = torch.get_rng_state()
            scheme.decode(scheme.encode(torch.linspace(-1, 1, dimension)[None])[0])
            self._is_random = not torch.equal(before, torch.get_rng_state())

    def encode(self, rows: Tensor, round_index: int, clients: np.ndarray) -> Tensor:
        if not self._is_random:
            return self.scheme.encode(rows.clone())
        symbols = []
        for client, row in zip(clients.tolist(), rows.clone().split(1), strict=True):
            with seeded_globals(torch_seed(self._seed, Purpose.ENCODING, round_index, client), rows.device):
                symbols.append(self.scheme.encode(row))
        return torch.cat(symbols)

    def decode(self, received: Tensor, round_index: int) -> Tensor:
        if not self._is_random:
            return self.scheme.decode(received)
        with seeded_globals(torch_seed(self._seed, Purpose.DECODING, round_index), received.device):
            return self.scheme.decode(received)
