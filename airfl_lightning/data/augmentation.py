"""Random changes to training inputs."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn

from airfl_lightning.base.checks import Range
from airfl_lightning.base.randomness import seeded_globals
from airfl_lightning.errors import InputError


class Augmentation(ABC):
    """Changes one client's batch before its gradient is taken. The held-out split is never changed.

    Draw with torch's global generator, as in ``torch.rand``. It is seeded for each call from the run's seed, the
    round, the local step and the client, so the result does not depend on chunks, processes or a resume.
    """

    @abstractmethod
    def __call__(self, inputs: Tensor) -> Tensor:
        """From standardised inputs [b, ...] to others of the same shape and dtype."""


class CropAndFlip(Augmentation):
    """Shift each image [C, H, W] at random, and mirror half of them from left to right.

    A shift is a crop of the original size from the padded image. The padding repeats the image's edge.

    Args:
        padding: The largest shift in each direction, in pixels.
        flip: Set it to false for images whose mirror image means something else, such as digits.
    """

    def __init__(self, padding: int = 4, flip: bool = True) -> None:
        self.padding = Range(0, 10_000).check_whole("data.augmentation.padding", padding)
        self.flip = flip

    def __call__(self, inputs: Tensor) -> Tensor:
        if inputs.ndim != 4 or min(inputs.shape[2:]) <= self.padding:
            raise InputError(
                f"data.augmentation = CropAndFlip is refused: it needs images [C, H, W] whose sides exceed "
                f"data.augmentation.padding = {self.padding}, and the inputs are {list(inputs.shape[1:])}"
            )
        count, channels, height, width = inputs.shape
        # Drawn on the host, so that every device sees the same crops.
        down, right = torch.randint(-self.padding, self.padding + 1, (2, count, 1))
        rows = (torch.arange(height) + down).clamp(0, height - 1)
        columns = (torch.arange(width) + right).clamp(0, width - 1)
        if self.flip:
            columns = torch.where(torch.rand(count, 1) < 0.5, columns.flip(1), columns)
        pixels = (rows[:, :, None] * width + columns[:, None, :]).view(count, 1, -1).to(inputs.device)
        return inputs.flatten(2).gather(2, pixels.expand(-1, channels, -1)).view_as(inputs)


def augment(augmentation: Augmentation | nn.Module, inputs: Tensor, seeds: list[int]) -> None:
    """Change the clients' batches [C, b, ...] in place, each under its own seed."""
    for batch, seed in zip(inputs, seeds, strict=True):
        with seeded_globals(seed, inputs.device), torch.no_grad(), torch.autocast(inputs.device.type, enabled=False):
            if isinstance(augmentation, Augmentation):
                changed = augmentation(batch)
            else:  # torchvision's transforms would make one draw for a whole batch
                changed = torch.stack([augmentation(sample) for sample in batch])
        if not isinstance(changed, Tensor) or (changed.shape, changed.dtype) != (batch.shape, batch.dtype):
            found = f"{changed.dtype} {list(changed.shape)}" if isinstance(changed, Tensor) else type(changed).__name__
            raise InputError(
                f"data.augmentation = {type(augmentation).__name__} is refused: it returns {found} "
                f"for {batch.dtype} {list(batch.shape)}, but must keep the shape and the dtype"
            )
        batch.copy_(changed.clone())  # it may be a view of the batch
