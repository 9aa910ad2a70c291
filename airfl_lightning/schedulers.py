"""A schedule of the learning rate that follows the validations. Those of torch follow the round."""

from torch.optim import Optimizer, lr_scheduler

from airfl_lightning.base.checks import Range, check_name

__all__ = ["ReduceLROnPlateau"]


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
