"""How the processes of a run share a round."""

import pytorch_lightning as pl
import torch
from torch import Tensor


class Ranks:
    """This process among the Trainer's."""

    def __init__(self, trainer: pl.Trainer) -> None:
        self.rank, self.count = trainer.global_rank, trainer.world_size

    def share_of(self, num_clients: int) -> range:
        return range(self.rank * num_clients // self.count, (self.rank + 1) * num_clients // self.count)

    def sum(self, tensor: Tensor) -> Tensor:
        """Add ``tensor`` up over all processes, in place."""
        if self.count > 1:
            torch.distributed.all_reduce(tensor)
        return tensor
