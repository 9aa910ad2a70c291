"""The callback that keeps a run folder in step with training."""

import time
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch

from airfl_lightning.errors import StorageError
from airfl_lightning.module import AirFLModule
from airfl_lightning.networks.builders import loadable
from airfl_lightning.runs.csv_logger import MetricsLogger
from airfl_lightning.runs.folder import FORMAT_VERSION
from airfl_lightning.runs.metrics import read_metrics
from airfl_lightning.runs.numerics import describe_numerics
from airfl_lightning.runs.plan import PlannedFit
from airfl_lightning.runs.preemption import InterruptedRunError, Preemption
from airfl_lightning.runs.summary import package_versions, summarize

# Asking all ranks about the time costs a collective, which is not worth it in every round.
_CLOCK_EVERY_N_ROUNDS = 10


class RunKeeper(pl.Callback):
    """Saves between rounds, after any validation, so that a checkpoint is never in the middle of anything.

    The rows of ``metrics.csv`` reach the disk before the checkpoint that follows them.
    """

    def __init__(self, plan: PlannedFit, wandb_id: str) -> None:
        self.preemption = Preemption()
        self.metrics = MetricsLogger(plan.folder)
        self.summary: dict[str, Any] = {}
        self._plan = plan
        self._wandb_id = wandb_id
        self._module: AirFLModule = plan.objects["model"]
        self._saved_round = plan.first_round - 1 if plan.checkpoint_path == plan.folder.checkpoint_path else 0
        self._saved_at_s = time.monotonic()

    def open(self, trainer: pl.Trainer) -> None:
        """Start or resume the folder. Only rank 0 calls this, with the lock held."""
        module, plan = self._module, self._plan
        self._facts = {
            "metric": module.preparation.metric,
            "metric_goal": module.preparation.metric_goal,
            "class_names": plan.objects["data"].data.class_names,
            "empty_claims": dict(module.aircomp.empty_claims),
            "threshold": module.aircomp.scheme.threshold,
            "engine": module.engine.name,
            "num_clients": module.aircomp.link.num_clients,
            "num_classes": plan.objects["data"].data.num_outputs if module.task.has_classes else None,
            "dimension": module.engine.dimension,
            "device": trainer.strategy.root_device.type,
            "processes": trainer.num_devices * trainer.num_nodes,
            "numerics": describe_numerics(trainer.strategy.root_device, module.engine.like.dtype),
            "wandb_id": self._wandb_id,
            "versions": package_versions(),
            "distances_m": module.aircomp.link.distances_m.tolist(),
        }
        self._write_summary("running", plan.first_round - 1)
        plan.folder.write_config(plan.config)
        self.metrics.file.keep_rounds(plan.first_round - 1)

    def close(self, trainer: pl.Trainer, status: str) -> None:
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            self._facts["empty_claims"] |= getattr(callback, "empty_claims", {})
        rounds = max(trainer.global_step, self._plan.first_round - 1)
        try:
            if trainer.global_step:
                self._write_metrics(trainer)
            lacks_rows = status == "finished" and self.metrics.file.last_round < rounds
            self._write_summary("failed" if lacks_rows else status, rounds)
            if lacks_rows:
                raise StorageError(
                    f"{self._plan.folder.metrics_path} lacks round {rounds}, so the run does not count as finished"
                )
        except StorageError:
            if status != "failed":  # else the first error is the one to report
                raise

    def _write_summary(self, status: str, rounds: int) -> None:
        rows = (row for row in read_metrics(self._plan.folder.metrics_path) if row["round"] <= rounds)
        results = summarize(rows)
        self.summary = {"status": status, "rounds": rounds, **results, **self._facts}
        self._plan.folder.write_summary(self.summary)

    def _write_metrics(self, trainer: pl.Trainer) -> None:
        self._module.flush()
        self.metrics.write_until(trainer.global_step)
        self.metrics.file.sync()

    def on_fit_start(self, trainer: pl.Trainer, *args: Any) -> None:
        for callback in trainer.checkpoint_callbacks:  # its last.ckpt must not replace ours
            if Path(getattr(callback, "dirpath", "")).resolve() == self._plan.folder.checkpoint_path.parent.resolve():
                callback.CHECKPOINT_NAME_LAST = "last-of-callback"  # type: ignore[attr-defined]

    def on_train_start(self, *args: Any) -> None:
        self.preemption.install()  # Lightning has just set its own handler, which talks to other ranks in mid-round

    def on_train_batch_start(self, trainer: pl.Trainer, *args: Any) -> None:
        try:
            self.preemption.stop_if_asked(trainer)
        except InterruptedRunError:
            self._save(trainer)
            raise
        if self._is_due(trainer):
            self._save(trainer)
            if trainer.is_global_zero:  # the means wait for the end: they take a pass over the whole file
                self._plan.folder.write_summary(self.summary | {"rounds": trainer.global_step})

    def on_train_end(self, trainer: pl.Trainer, *args: Any) -> None:
        self._save(trainer)

    def _is_due(self, trainer: pl.Trainer) -> bool:
        options = self._plan.objects["checkpoint"]
        if trainer.global_step % options.every_n_rounds == 0:
            return True
        is_late = time.monotonic() - self._saved_at_s >= options.every_s
        if trainer.world_size == 1:
            return is_late
        return trainer.global_step % _CLOCK_EVERY_N_ROUNDS == 0 and trainer.strategy.broadcast(is_late)

    def _save(self, trainer: pl.Trainer) -> None:
        self._saved_at_s = time.monotonic()
        if trainer.global_step == self._saved_round:
            return
        # Zero times a weight is NaN unless the weight is finite.
        taints = [(0 * parameter.detach()).sum() for parameter in self._module.engine.parameters.values()]
        self._module.check_finite("weights", torch.stack(taints).sum())
        if trainer.is_global_zero:
            self._write_metrics(trainer)
        if self._plan.config["trainer"]["enable_checkpointing"] is not False:
            trainer.save_checkpoint(self._plan.folder.checkpoint_path, weights_only=False)
        self._saved_round = trainer.global_step

    def checkpoint_entries(self) -> dict[str, Any]:
        """The module asks for these. Lightning's own hook would leave them out of a checkpoint of weights alone."""
        config = self._plan.config
        model = config["model"] | {"network": loadable(config["model"]["network"])}
        return {
            "run": {
                "format_version": FORMAT_VERSION,
                "config": config,
                "engine": self._module.engine.name,
                "last_row": self.metrics.file.last_round,
                "data_checksum": self._plan.objects["data"].data.checksum,
                "channel_checksum": self._module.aircomp.checksum,
            },
            # As LightningCLI stores them, for `AirFLModule.load_from_checkpoint`.
            "hyper_parameters": model
            | {"seed": config["seed_everything"], "_instantiator": "pytorch_lightning.cli.instantiate_module"},
        }
