"""The callbacks that every run has."""

import pytorch_lightning as pl

from airfl_lightning.callbacks.divergence import DivergenceMonitor
from airfl_lightning.callbacks.radio import RadioMonitor


def missing_monitors(trainer: pl.Trainer) -> list[DivergenceMonitor | RadioMonitor]:
    """New ones, of the kinds that the user has not attached."""
    attached = trainer.callbacks  # type: ignore[attr-defined]
    kinds = (DivergenceMonitor, RadioMonitor)
    return [kind() for kind in kinds if not any(isinstance(callback, kind) for callback in attached)]
