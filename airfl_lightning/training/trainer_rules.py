"""How a Lightning Trainer must be set up so that one step is one round of the model."""

import pytorch_lightning as pl
from pytorch_lightning.strategies import DDPStrategy, SingleDeviceStrategy

from airfl_lightning.base.checks import ROUNDS
from airfl_lightning.errors import InputError

PRECISIONS = ("32-true", "64-true", "bf16-mixed")

_NO_EPOCHS = "there are no epochs; set trainer.max_steps, which counts rounds"
_EVERY_SAMPLE = "accuracy is measured on every held-out sample"
# Options that would change the mathematics or be ignored: their harmless values, and the reason.
REFUSED_OPTIONS: dict[str, tuple[tuple[object, ...], str]] = {
    "fast_dev_run": ((False,), "it skips the run folder and most held-out samples; set trainer.max_steps"),
    "accumulate_grad_batches": (
        (1,),
        "every round updates the weights; set data.batch_size or model.local_steps",
    ),
    "gradient_clip_val": ((None, 0), "clients clip before they send; set model.power.gradient_bound"),
    "overfit_batches": ((0,), "clients draw new samples in every round"),
    "limit_train_batches": ((None, 1.0), _NO_EPOCHS),
    "max_epochs": ((None, -1), _NO_EPOCHS),
    "min_epochs": ((None, 0), _NO_EPOCHS),
    "limit_val_batches": ((None, 1.0), _EVERY_SAMPLE),
    "limit_test_batches": ((None, 1.0), _EVERY_SAMPLE),
    "sync_batchnorm": ((False,), "it would mix the clients' samples"),
}


def refuse_option(name: str, value: object, harmless: tuple[object, ...], reason: str) -> None:
    # To Lightning, a limit of 1 is one batch and 1.0 is all of them.
    if value not in harmless or (name.startswith("limit_") and isinstance(value, int)):
        raise InputError(f"trainer.{name} = {value} is refused: {reason}")


def refuse_strategy(name: str) -> InputError:
    return InputError(
        f"trainer.strategy = {name} is refused: it must be auto or ddp. Every process holds the whole "
        "model, and the processes share the clients"
    )


def check_precision(precision: object) -> None:
    if str(precision) not in (*PRECISIONS, "32", "64", "bf16", "None"):
        raise InputError(
            f"trainer.precision = {precision} is refused: it must be one of {', '.join(PRECISIONS)}. Weights in "
            "half precision would round the update away, and loss scaling would skip rounds"
        )


def check_trainer(trainer: pl.Trainer) -> None:
    # Exact types: DeepSpeed's strategy, which shards the weights, is a subclass of DDP's.
    if type(trainer.strategy) not in (SingleDeviceStrategy, DDPStrategy):
        raise refuse_strategy(type(trainer.strategy).__name__)
    # Forked and spawned processes hand back only weights, to a parent whose network has no layers yet.
    if (start_method := getattr(trainer.strategy, "_start_method", "popen")) != "popen":
        raise refuse_strategy(f"ddp_{start_method}")
    check_precision(trainer.precision)
    for name, (harmless, reason) in REFUSED_OPTIONS.items():
        refuse_option(name, getattr(trainer, name, harmless[0]), harmless, reason)
    if isinstance(trainer.strategy, DDPStrategy) and trainer.strategy._layer_sync:
        refuse_option("sync_batchnorm", True, *REFUSED_OPTIONS["sync_batchnorm"])


def check_schedule(trainer: pl.Trainer) -> None:
    ROUNDS.check_whole("trainer.max_steps", trainer.max_steps)
    ROUNDS.check_whole("trainer.log_every_n_steps", log_interval(trainer))


def log_interval(trainer: pl.Trainer) -> int:
    return trainer.log_every_n_steps  # type: ignore[attr-defined]


def continue_after(trainer: pl.Trainer, rounds: int) -> None:
    """Set the loop's counters as if it had just finished this many rounds.

    Lightning's own restart guesses from its counters where in a step the checkpoint was taken, and may
    then skip or repeat a batch or a validation. Between rounds, one number is the loop's whole state.
    """
    loop = trainer.fit_loop.epoch_loop
    loop.batch_progress.increment_by(rounds - loop.batch_progress.total.completed)
    steps = loop.manual_optimization.optim_step_progress.total
    steps.ready = steps.completed = loop._batches_that_stepped = rounds
