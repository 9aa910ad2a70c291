"""Timing a training loop against the floor, in alternating blocks, so that both meet the same machine."""

import time
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

from airfl_lightning.data.datasets import load_dataset

BATCH_SIZE = 32
LEARNING_RATE = 0.005
CPU = torch.device("cpu")


def bare_sgd_step(network: nn.Module, num_clients: int, device: torch.device = CPU) -> Callable[[], None]:
    """The floor: one PyTorch step on K·b samples that are already assembled."""
    data = load_dataset("mnist5k", None)
    indices = torch.randint(len(data.y_train), (num_clients * BATCH_SIZE,))
    images, labels = data.x_train[indices].to(device), data.y_train[indices].to(device)
    optimizer = torch.optim.SGD(network.to(device).parameters(), LEARNING_RATE)

    def step() -> None:
        optimizer.zero_grad()
        F.cross_entropy(network(images), labels).backward()
        optimizer.step()

    return step


class Interleaver:
    """Call ``tick`` before every round. After each block, it runs a floor step for each of their local steps.

    The first block warms up, and is not kept.
    """

    def __init__(
        self,
        floor: Callable[[], None],
        rounds_per_block: int,
        blocks: int,
        local_steps: int = 1,
        device: torch.device = CPU,
    ) -> None:
        self.device = device
        self.total_rounds = rounds_per_block * (blocks + 1) + 1
        self.samples_s: list[tuple[float, float]] = []  # one local step of a round, and one floor step
        self._floor = floor
        self._rounds_per_block = rounds_per_block
        self._local_steps = local_steps
        self._ticks = 0
        self._started_s = 0.0

    def tick(self) -> bool:
        """Whether a block starts now."""
        block, position = divmod(self._ticks, self._rounds_per_block)
        self._ticks += 1
        if position:
            return False
        if block:
            stopped_s, count = self._now_s(), self._rounds_per_block * self._local_steps
            for _ in range(count):
                self._floor()
            if block > 1:
                self.samples_s.append(((stopped_s - self._started_s) / count, (self._now_s() - stopped_s) / count))
        self._started_s = self._now_s()
        return True

    def _now_s(self) -> float:
        """The time at which the device has done all that it was asked to."""
        torch.get_device_module(self.device).synchronize(self.device)
        return time.perf_counter()

    def quartiles(self) -> np.ndarray:
        """Of the blocks' ratios to the floor, [3]."""
        return np.quantile([ours / floor for ours, floor in self.samples_s], [0.25, 0.5, 0.75])
