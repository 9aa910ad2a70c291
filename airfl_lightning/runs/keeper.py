"""The callback that keeps a run folder in step with training."""

import time
import warnings
from pathlib import Path
from signal import Signals
from typing import Any

import pytorch_lightning as pl
import torch

from airfl_lightning.base.signals import StopRequest
from airfl_lightning.callbacks import ClientMonitor
from airfl_lightning.callbacks.totals import TotalsMonitor
from airfl_lightning.errors import MAX_WARNINGS, ResultWarning, StorageError
from airfl_lightning.module import AirFLModule
from airfl_lightning.networks.builders import loadable
from airfl_lightning.runs.csv_logger import MetricsLogger
from airfl_lightning.runs.folder import FORMAT_VERSION
from airfl_lightning.runs.metrics import read_metrics
from airfl_lightning.runs.numerics import describe_numerics
from airfl_lightning.runs.peers import Peers
from airfl_lightning.runs.plan import PlannedFit
from airfl_lightning.runs.summary import package_versions, summarize


class InterruptedRunError(Exception):
    """Raised on every rank before the same round, while the weights and the logs are consistent."""

    def __init__(self, received: Signals) -> None:
        super().__init__(received.name)
        self.signal = received


def _give_up_the_round() -> None:
    raise KeyboardInterrupt


class RunKeeper(pl.Callback):
    """Keeps the run folder up to date.

    It saves between rounds, after any validation, so a checkpoint never falls in the middle of either.

    The rows of ``metrics.csv`` reach the disk before the checkpoint that follows them.

    Args:
        new_warnings: This process's warnings since it started; the list grows while the run trains.
    """

    def __init__(self, plan: PlannedFit, wandb_id: str, new_warnings: list[str]) -> None:
        self.stop = StopRequest(_give_up_the_round)
        self.peers = Peers()
        self.metrics = MetricsLogger(plan.folder)
        self.summary: dict[str, Any] = {}
        self._plan = plan
        self._wandb_id = wandb_id
        self._module: AirFLModule = plan.objects["model"]
        self._saved_round = plan.first_round - 1 if plan.checkpoint_path == plan.folder.checkpoint_path else 0
        self._saved_at_s = time.monotonic()
        self._new_warnings, self._shared_warnings = new_warnings, plan.earlier_warnings
        self._num_shared = 0
        self._engines_differ = False

    @property
    def _warnings(self) -> list[str]:
        return list(dict.fromkeys(self._shared_warnings + self._new_warnings))[:MAX_WARNINGS]

    def open(self, trainer: pl.Trainer) -> None:
        """Start or resume the folder. Only rank 0 calls this, with the lock held."""
        module, plan = self._module, self._plan
        self._facts = {
            "first_round": plan.folders_first_round,
            "metric": module.preparation.metric,
            "metric_goal": module.preparation.metric_goal,
            "class_names": plan.objects["data"].data.class_names,
            "data": plan.objects["data"].data.record.facts(),
            "channel_checksum": module.aircomp.checksum,
            "empty_claims": dict(module.aircomp.empty_claims),
            "threshold": module.aircomp.scheme.threshold,
            "engine": module.engine.name,
            "num_clients": module.aircomp.link.num_clients,
            "num_classes": plan.objects["data"].data.num_outputs if module.task.has_classes else None,
            "dimension": module.engine.dimension,
            "sent_entries": module.aircomp.link.dimension,
            "device": trainer.strategy.root_device.type,
            "noise_device": module.aircomp.uplink.noise_device(trainer.strategy.root_device),
            "processes": trainer.num_devices * trainer.num_nodes,
            "numerics": describe_numerics(trainer.strategy.root_device, module.engine.like.dtype),
            "wandb_id": self._wandb_id,
            "versions": package_versions(),
            "client_names": plan.objects["data"].client_names,
            "distances_m": module.aircomp.link.distances_m.tolist(),
        }
        self._write_summary("running", plan.first_round - 1)
        plan.folder.write_config(plan.config)
        self.metrics.file.keep_rounds(plan.first_round - 1)

    def close(self, trainer: pl.Trainer, status: str) -> None:
        # A run that was killed after its last checkpoint has no round left, and its callbacks never start.
        stored = (self._plan.checkpoint or {}).get("run", {}).get("results", {})
        self._facts |= self._results(trainer) if hasattr(self._module, "ledger") else stored
        # Again, since a callback may have set torch's switches after the start.
        self._facts["numerics"] = describe_numerics(trainer.strategy.root_device, self._module.engine.like.dtype)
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

    def _results(self, trainer: pl.Trainer) -> dict[str, Any]:
        """What the callbacks add to the summary."""
        results = {"empty_claims": dict(self._module.aircomp.empty_claims)}
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            results["empty_claims"] |= getattr(callback, "empty_claims", {})
            results |= callback.results(self._module) if isinstance(callback, TotalsMonitor | ClientMonitor) else {}
        return results

    def _write_summary(self, status: str, rounds: int) -> None:
        rows = (row for row in read_metrics(self._plan.folder.metrics_path) if row["round"] <= rounds)
        results = summarize(rows)
        self.summary = {"status": status, "rounds": rounds, **results, "warnings": self._warnings, **self._facts}
        self._plan.folder.write_summary(self.summary)

    def _write_metrics(self, trainer: pl.Trainer) -> None:
        self._module.flush()
        self.metrics.write_until(trainer.global_step)
        self.metrics.file.sync()

    def setup(self, trainer: pl.Trainer, *args: Any, **kwargs: Any) -> None:
        if trainer.world_size > 1:
            self.peers.connect()

    def on_fit_start(self, trainer: pl.Trainer, *args: Any) -> None:
        for callback in trainer.checkpoint_callbacks:  # its last.ckpt must not replace ours
            if Path(getattr(callback, "dirpath", "")).resolve() == self._plan.folder.checkpoint_path.parent.resolve():
                callback.CHECKPOINT_NAME_LAST = "last-of-callback"  # type: ignore[attr-defined]
        self._compare_engines(trainer)

    def _compare_engines(self, trainer: pl.Trainer) -> None:
        """Each process proves the engines on its own device, so ``auto`` may choose differently on each."""
        names = self.peers.joined([self._module.engine.name])
        self._engines_differ = len(set(names)) > 1
        if self._engines_differ and trainer.is_global_zero:
            self._facts["engine"] = self.summary["engine"] = "+".join(dict.fromkeys(names))
            warnings.warn(
                f"The processes took different engines: {', '.join(names)}, in the order of their ranks. They agree "
                "up to rounding, but the slowest sets the pace. Set model.gradients to give all the same one.",
                ResultWarning,
                stacklevel=1,
            )

    def on_train_start(self, *args: Any) -> None:
        self.stop.install()  # Lightning has just set its own handler, which talks to other ranks in mid-round

    def on_train_batch_start(self, trainer: pl.Trainer, *args: Any) -> None:
        options = self._plan.objects["checkpoint"]
        received, is_late, has_warned = self.peers.largest(
            self.stop.signal or 0,
            time.monotonic() - self._saved_at_s >= options.every_s,
            len(self._new_warnings) > self._num_shared,
        )
        is_due = received or is_late or trainer.global_step % options.every_n_rounds == 0
        if has_warned:
            self._share_warnings()
        if is_due:
            self._save(trainer)
        if received:
            raise InterruptedRunError(Signals(received))
        if trainer.is_global_zero and (is_due or has_warned):  # the means wait for the end: they read the whole file
            progress = {"rounds": max(self._saved_round, self.summary["rounds"]), "warnings": self._warnings}
            self._plan.folder.write_summary(self.summary | progress)

    def on_train_end(self, trainer: pl.Trainer, *args: Any) -> None:
        self._share_warnings()
        self._save(trainer)

    def on_fit_end(self, *args: Any) -> None:
        self._share_warnings()
        self.peers.disconnect()

    def _share_warnings(self) -> None:
        """Collect the new warnings of all processes. One may warn of something that only its own clients show."""
        self._shared_warnings = self._shared_warnings + self.peers.joined(self._new_warnings[self._num_shared :])
        self._num_shared = len(self._new_warnings)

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
        """The run's own entries for a checkpoint.

        The module asks for them, because Lightning's hook for callbacks is skipped for a checkpoint of weights alone.
        """
        config = self._plan.config
        model = config["model"] | {"network": loadable(config["model"]["network"])}
        return {
            "run": {
                "format_version": FORMAT_VERSION,
                "config": config,
                # Where one process's engine may not serve another, each chooses again on resuming.
                "engine": "auto" if self._engines_differ else self._module.engine.name,
                "last_row": self.metrics.file.last_round,
                "warnings": self._warnings,
                "data_checksum": self._plan.objects["data"].data.checksum,
                "channel_checksum": self._module.aircomp.checksum,
                "results": self._results(self._module.trainer),
            },
            # As LightningCLI stores them, for `AirFLModule.load_from_checkpoint`.
            "hyper_parameters": model
            | {"seed": config["seed_everything"], "_instantiator": "pytorch_lightning.cli.instantiate_module"},
        }
