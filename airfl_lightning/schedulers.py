"""Those of torch's schedules of the learning rate that a config could not name as they are."""

import math
import warnings
from collections.abc import Callable, Sequence
from itertools import pairwise

from torch.optim import Optimizer, lr_scheduler

from airfl_lightning.base.checks import Range, check_name
from airfl_lightning.errors import InputError, ResultWarning

__all__ = ["ChainedScheduler", "ReduceLROnPlateau", "SequentialLR"]

# The others multiply the rate that they find.
_SET_THE_RATE = (
    lr_scheduler.CosineAnnealingWarmRestarts,
    lr_scheduler.CyclicLR,
    lr_scheduler.LambdaLR,
    lr_scheduler.OneCycleLR,
    lr_scheduler.SequentialLR,
)


class ReduceLROnPlateau(lr_scheduler.ReduceLROnPlateau):
    """Torch's scheduler of this name, stepped after each periodic validation.

    Args:
        monitor: A column of metrics.csv. By default val/loss, or under mode max the task's metric.
        mode: min or max: which way is better.
        factor: Multiplies the learning rate on a plateau.
        patience: How many validations without a gain are borne.
        threshold: The least change that counts as a gain.
        threshold_mode: rel or abs.
        cooldown: Validations to wait after a reduction.
        min_lr: The least learning rate.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        monitor: str | None = None,
        mode: str = "min",
        factor: float = 0.1,
        patience: int = 10,
        threshold: float = 1e-4,
        threshold_mode: str = "rel",
        cooldown: int = 0,
        min_lr: float = 0.0,
    ) -> None:
        mode = check_name("model.lr_scheduler.mode", mode, ("min", "max"))
        Range(1e-12, 1).check("model.lr_scheduler.factor", factor)
        super().__init__(optimizer, mode, factor, patience, threshold, threshold_mode, cooldown, min_lr)  # type: ignore[arg-type]
        self.monitor = monitor


class SequentialLR(lr_scheduler.SequentialLR):
    """Torch's scheduler of this name: one schedule after another, such as a warm-up and then a decay.

    Args:
        schedulers: Each makes its scheduler from the optimiser.
        milestones: The rounds after which the next one takes over.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        schedulers: Sequence[Callable[[Optimizer], lr_scheduler.LRScheduler]],
        milestones: list[int],
    ) -> None:
        turns = list(pairwise([0, *milestones, math.inf]))
        if any(start > stop for start, stop in turns):
            raise InputError(f"its milestones {milestones} must rise from 0")
        parts = [make(optimizer) for make in schedulers]
        if any(isinstance(part, SequentialLR | ChainedScheduler) for part in parts):
            raise InputError("torch cannot start a chain inside a SequentialLR. Give it single schedules")
        super().__init__(optimizer, parts, milestones)
        ends = [(start + _total_steps(part), stop) for part, (start, stop) in zip(parts, turns, strict=True)]
        self.total_steps = min((end for end, stop in ends if end < stop), default=math.inf)


class ChainedScheduler(lr_scheduler.ChainedScheduler):
    """Torch's scheduler of this name: in every round, each of its schedules multiplies the rate.

    Args:
        schedulers: Each makes its scheduler from the optimiser.
    """

    def __init__(
        self, optimizer: Optimizer, schedulers: Sequence[Callable[[Optimizer], lr_scheduler.LRScheduler]]
    ) -> None:
        parts = [make(optimizer) for make in schedulers]
        super().__init__(parts, optimizer)
        if len(parts) > 1 and (names := [type(part).__name__ for part in parts if isinstance(part, _SET_THE_RATE)]):
            warnings.warn(
                f"{names[0]} sets the learning rate anew, so in a ChainedScheduler it undoes what the other schedules "
                "did before. For a warm-up, list single schedules in one SequentialLR.",
                ResultWarning,
                stacklevel=1,
            )
        self.total_steps = min(map(_total_steps, parts))


def _total_steps(scheduler: lr_scheduler.LRScheduler) -> float:
    """The rounds after which it fails, as OneCycleLR does. A longer run is refused before it starts."""
    return getattr(scheduler, "total_steps", math.inf)
