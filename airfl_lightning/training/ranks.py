"""How the processes of a run share a round."""

from collections import ChainMap
from typing import Any
from weakref import WeakKeyDictionary

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor, distributed

_HOST_GROUPS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def host_group() -> Any:
    """The run's processes, joined by gloo. All of them must ask for it at the same point of the run.

    Python objects travel through this group. NCCL would copy them to the GPUs, where they may not fit.
    """
    world = distributed.group.WORLD
    if distributed.get_backend() == "gloo":
        return world
    if world not in _HOST_GROUPS:
        _HOST_GROUPS[world] = distributed.new_group(backend="gloo")
    return _HOST_GROUPS[world]


class Ranks:
    """This process's place among the Trainer's processes, and its exchanges with them."""

    def __init__(self, trainer: pl.Trainer) -> None:
        self.rank, self.count = trainer.global_rank, trainer.world_size

    def share_of(self, num_clients: int) -> range:
        return range(self.rank * num_clients // self.count, (self.rank + 1) * num_clients // self.count)

    def sum(self, tensor: Tensor) -> Tensor:
        """Add ``tensor`` up over all processes, in place."""
        if self.count > 1:
            distributed.all_reduce(tensor)
        return tensor

    def merge_on_first(self, parts: list[dict[Any, Any]]) -> list[dict[Any, Any]]:
        """Merge each of these dictionaries over all processes. Only rank 0 gets the merged ones."""
        if self.count == 1:
            return parts
        gathered: list[Any] | None = None if self.rank else [None] * self.count
        distributed.gather_object(move_data_to_device(parts, torch.device("cpu")), gathered, group=host_group())
        return [dict(ChainMap(*pieces)) for pieces in zip(*gathered or [parts], strict=True)]

    def gather(self, tensors: Any, device: torch.device) -> list[Any]:
        """Each process's tensors, of any shapes, in the order of the ranks."""
        if self.count == 1:
            return [tensors]
        gathered = [None] * self.count
        distributed.all_gather_object(gathered, move_data_to_device(tensors, torch.device("cpu")), host_group())
        return move_data_to_device(gathered, device)
