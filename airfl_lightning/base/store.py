"""What clients remember from round to round."""

from collections.abc import Callable, Container, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from airfl_lightning.base.tensors import to_device


@dataclass
class Memory:
    """What the clients remember for one owner, such as a transform or a client's rule.

    Attributes:
        entries: How many numbers each client keeps.
        clients: What they keep, by id: a tensor, or tensors by name. A client gets its own when it is first drawn.
        shared: What the server and all clients know alike, by name. None for an owner that has no such thing.
        is_frozen: While true, clients forget what they do.
    """

    entries: int
    clients: dict[int, Any] = field(default_factory=dict)
    shared: dict[str, Any] | None = None
    is_frozen: bool = False

    def rows(self, ids: np.ndarray, initial: Callable[[int], dict[str, Tensor]], like: Tensor) -> dict[str, Tensor]:
        """A copy of these clients' tensors, [clients, ...] each. ``initial`` gives those of a new client."""
        if not self.entries or not len(ids):
            return {}
        new = {
            client: {name: _moved(tensor, like) for name, tensor in initial(client).items()}
            for client in ids.tolist()
            if client not in self.clients
        }
        if not self.is_frozen:  # a client that is only measured must not take up memory
            self.clients |= new
        own = [new.get(client) or self.clients[client] for client in ids.tolist()]
        return {name: torch.stack([each[name] for each in own]) for name in own[0]}

    def keep(self, ids: np.ndarray, rows: Mapping[str, Tensor]) -> bool:
        """Store tensors that ``rows`` gave. If their names or shapes have changed, store nothing and return False."""
        if self.is_frozen:
            return True
        shapes = {name: (len(ids), *tensor.shape) for name, tensor in self.clients.get(int(ids[0]), {}).items()}
        if {name: getattr(tensor, "shape", None) for name, tensor in rows.items()} != shapes:
            return False
        for name, tensors in rows.items():
            for client, tensor in zip(ids.tolist(), tensors, strict=True):
                self.clients[client][name].copy_(tensor)
        return True


class ClientStore:
    """All memories of one process. A client that remembers anything always trains on the same process.

    Attributes:
        sections: The memories, under the name of the module's argument that owns them. That is their key in a
            checkpoint too.
    """

    def __init__(self) -> None:
        self.sections: dict[str, list[Memory]] = {}

    @property
    def entries(self) -> int:
        """How many numbers each client keeps."""
        return sum(memory.entries for memories in self.sections.values() for memory in memories)

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Within this, clients remember nothing new. That suits a pass over the clients that will be made again."""
        memories = [memory for section in self.sections.values() for memory in section]
        for memory in memories:
            memory.is_frozen = True
        try:
            yield
        finally:
            for memory in memories:
                memory.is_frozen = False

    def state(self) -> dict[str, dict[str, list[Any]]]:
        return {
            key: {
                "clients": [memory.clients for memory in memories],
                "shared": [memory.shared for memory in memories if memory.shared is not None],
            }
            for key, memories in self.sections.items()
            if memories
        }

    def restore(self, state: Mapping[str, Any], own_clients: Container[int], like: Tensor) -> None:
        """Go on from ``state`` with these clients, on the device of ``like``. A section that it lacks starts empty."""
        for key, memories in self.sections.items():
            sharing = [memory for memory in memories if memory.shared is not None]
            stored = state.get(key) or {"clients": [{}] * len(memories), "shared": [{}] * len(sharing)}
            for memory, clients in zip(memories, stored["clients"], strict=True):
                own = {client: kept for client, kept in clients.items() if client in own_clients}
                memory.clients = dict(apply_to_collection(own, Tensor, _moved, like))
            for memory, shared in zip(sharing, stored["shared"], strict=True):
                memory.shared = dict(apply_to_collection(shared, Tensor, Tensor.to, like.device))


def _moved(tensor: Tensor, like: Tensor) -> Tensor:
    """The tensor on the device of ``like``. A floating-point tensor gets its dtype too."""
    return to_device(tensor, like if tensor.is_floating_point() else like.new_empty(0, dtype=tensor.dtype))
