"""The server's optimiser and its schedule."""

from collections.abc import Callable
from typing import Any

from torch import nn
from torch.optim import LBFGS, SGD, Optimizer, SparseAdam
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from airfl_lightning.errors import InputError, first_line


def make_optimizer(
    parameters: list[nn.Parameter],
    learning_rate: float,
    optimizer_class: Callable[..., Optimizer] | None,
    scheduler_class: Callable[[Optimizer], LRScheduler] | None,
) -> dict[str, Any]:
    """What Lightning's ``configure_optimizers`` returns."""
    try:
        optimizer = (optimizer_class or SGD)(parameters, learning_rate)
    except (ValueError, TypeError) as error:
        raise InputError(f"model.optimizer is refused: {first_line(error)}") from error
    if isinstance(optimizer, LBFGS | SparseAdam):
        raise InputError(
            f"model.optimizer = {type(optimizer).__name__} is refused: the server has one dense gradient "
            "per round, and cannot evaluate the loss"
        )
    if scheduler_class is None:
        return {"optimizer": optimizer}
    try:
        scheduler = scheduler_class(optimizer)
    except (ValueError, TypeError) as error:
        raise InputError(f"model.lr_scheduler is refused: {first_line(error)}") from error
    if isinstance(scheduler, ReduceLROnPlateau):
        raise InputError(
            "model.lr_scheduler = ReduceLROnPlateau is refused: the schedule must depend on the round alone"
        )
    return {"optimizer": optimizer, "lr_scheduler": scheduler}


def is_plain_sgd(optimizer: Optimizer) -> bool:
    """Whether the update is w ← w − η ĝ."""
    extras = ("momentum", "weight_decay", "maximize")
    return type(optimizer) is SGD and not any(optimizer.defaults[name] for name in extras)


def check_schedule_length(scheduler: LRScheduler | None, rounds: int) -> None:
    """OneCycleLR raises in mid-run when it is stepped past its end."""
    if (total_steps := getattr(scheduler, "total_steps", rounds)) < rounds:
        raise InputError(f"model.lr_scheduler.total_steps = {total_steps} is refused: trainer.max_steps is {rounds}")
