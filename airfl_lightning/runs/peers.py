"""What the processes of a run tell each other between rounds. None of it waits for a GPU."""

import atexit
import os
import sys
import threading
from typing import Any

import torch
from torch import distributed

from airfl_lightning.training.ranks import host_group

_FAILED = "airfl/first_process_failed"
_POLL_S = 1.0


class Peers:
    """The other processes of the run. Until ``connect`` is called, this process acts as if it were alone."""

    def __init__(self) -> None:
        self._group: Any = None
        self._is_over = threading.Event()

    def connect(self) -> None:
        """Open the channel to the other processes. Each must call this, once Lightning has joined them."""
        world = distributed.group.WORLD
        assert world is not None
        self._group = host_group()
        self._store = world.get_group_store()
        if distributed.get_rank():
            self._watcher = threading.Thread(target=self._leave_if_first_fails, daemon=True)
            self._watcher.start()

    def largest(self, *values: int) -> list[int]:
        """Each value's maximum over the processes."""
        if self._group is None:
            return list(values)
        tensor = torch.tensor(values, dtype=torch.int64)
        distributed.all_reduce(tensor, distributed.ReduceOp.MAX, self._group)
        return tensor.tolist()

    def joined(self, texts: list[str]) -> list[str]:
        """Each process's texts, in the order of the ranks."""
        if self._group is None:
            return texts
        lists: list[Any] = [None] * distributed.get_world_size()
        distributed.all_gather_object(lists, texts, self._group)
        return [text for theirs in lists for text in theirs]

    def disconnect(self, has_failed: bool = False) -> None:
        """From here on, no process waits for another."""
        if self._group is None or self._is_over.is_set():
            return
        self._is_over.set()
        if distributed.get_rank():
            self._watcher.join()
        elif has_failed:
            # Only after the error is printed, but before Lightning closes NCCL, which may wait for the others.
            atexit.register(self._store.set, _FAILED, "")

    def _leave_if_first_fails(self) -> None:
        """End this process if the run's first process fails.

        It runs in a thread, because under NCCL a process does not notice that the one it waits for is gone.
        """
        while not self._is_over.wait(_POLL_S):
            try:
                if self._store.check([_FAILED]):
                    os._exit(0)  # the first process carries the status, and a launcher would kill it for ours
            except RuntimeError:  # the store lived in the first process
                print("error: the run's first process is gone, so this one stops too.", file=sys.stderr, flush=True)
                os._exit(1)
