"""Running a transform safely, whoever wrote it."""

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.base.randomness import Purpose, seeded_globals, torch_seed
from airfl_lightning.transforms.base import Context, Transform

_NOBODY = np.zeros(0, dtype=int)


class Runner:
    """``encode`` gets a copy, and any random numbers that it or ``decode`` draws follow the round and the client."""

    def __init__(self, transform: Transform, seed: int, size: int) -> None:
        self.transform, self._seed = transform, seed
        with seeded_globals(0, torch.device("cpu")):
            before, context = torch.get_rng_state(), Context(0, _NOBODY)
            transform.decode(transform.encode(torch.linspace(-1, 1, size)[None], context), context)
            self._is_random = not torch.equal(before, torch.get_rng_state())

    def encode(self, rows: Tensor, round_index: int, clients: np.ndarray) -> Tensor:
        if not self._is_random:
            return self.transform.encode(rows.clone(), Context(round_index, clients))
        symbols = []
        for client, row in zip(clients[:, None], rows.clone().split(1), strict=True):
            with seeded_globals(torch_seed(self._seed, Purpose.ENCODING, round_index, int(client[0])), rows.device):
                symbols.append(self.transform.encode(row, Context(round_index, client)))
        return torch.cat(symbols)

    def decode(self, rows: Tensor, round_index: int) -> Tensor:
        with seeded_globals(torch_seed(self._seed, Purpose.DECODING, round_index), rows.device):
            return self.transform.decode(rows, Context(round_index, _NOBODY))
