"""The LightningModule: one training step is one round."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import pytorch_lightning as pl
import torch
from numpy.typing import ArrayLike
from pytorch_lightning.callbacks import WeightAveraging
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from airfl_lightning.base.checks import Range, check_name
from airfl_lightning.base.deferred import DeferredChecks
from airfl_lightning.base.objects import place
from airfl_lightning.base.randomness import Purpose, resolve_seed, seeded_globals, torch_seed
from airfl_lightning.callbacks import ClientMonitor, DivergenceMonitor, RadioMonitor
from airfl_lightning.checks import trainer_rules
from airfl_lightning.checks.engine_choice import ENGINE_NAMES
from airfl_lightning.checks.inputs import warn_if_standardized_twice
from airfl_lightning.clients import ClientRule, LocalSGD
from airfl_lightning.data import FederatedDataModule
from airfl_lightning.data.loaders import HeldOut, Round
from airfl_lightning.data.record import DataRecord
from airfl_lightning.data.standardization import Standardization
from airfl_lightning.errors import DivergedError, InputError
from airfl_lightning.gradients.engine import Engine
from airfl_lightning.gradients.local import LocalTraining
from airfl_lightning.gradients.work import ClientWork
from airfl_lightning.lifecycle import checkpointing, settings
from airfl_lightning.lifecycle.preparation import Preparation
from airfl_lightning.networks import MLP, Network
from airfl_lightning.selection import Selection, Uniform
from airfl_lightning.tasks import Classification, Task
from airfl_lightning.training import optimization
from airfl_lightning.training.evaluation import Evaluation
from airfl_lightning.training.modes import Modes, keep_training
from airfl_lightning.training.monitors import Monitors
from airfl_lightning.training.pace import Pace
from airfl_lightning.training.ranks import Ranks
from airfl_lightning.training.round_log import RoundLog
from airfl_lightning.transforms import Transform
from airfl_lightning.transforms.chain import as_list_of_transforms
from airfl_lightning.wireless import Aggregation, AirComp, Channel, Mean, PowerBudget, Reception, Scheme
from airfl_lightning.wireless.ledger import Ledger

__all__ = ["AirFLModule"]

_RATE = Range(1e-12, 1e12)


class AirFLModule(pl.LightningModule):
    """Federated SGD in which the clients' gradients are summed by a fading channel (arXiv:2307.12793).

    Args:
        network: MLP (the default), CNN, ResNet, or the import path of any nn.Module, or of a function that
            returns one. It maps inputs [N, ...] to one tensor of outputs [N, ...].
        channel: Fading, its estimation, path loss and noise.
        power: The clients' power budget.
        scheme: TruncatedInversion (the default), another built-in, or the class path of your own.
        learning_rate: η, the server's rate. Local steps follow it, unless local_learning_rate is set.
        optimizer: The server's optimiser, such as torch.optim.Adam; by default plain SGD.
        lr_scheduler: Stepped once per round; ReduceLROnPlateau once per validation.
        local_steps: SGD steps per client and round. Clients send their model difference divided by their rate.
        gradients: The engine for per-client gradients: auto, factored, vmap or loop.
        seed: By default the one given to Lightning's ``seed_everything``, else 0.
        task: Classification (the default), Regression, or the class path of your own.
        initial_weights: A state_dict file or a checkpoint, from which the network starts.
        frozen: Names of layers or parameters that are not trained; * stands for any text.
        chunk_memory_mb: The most MB for the clients that are computed together. Lower it if memory runs out.
        proximal: FedProx's μ: each local step adds μ (w_k − w) to its gradient.
        transforms: What clients do to their updates, in order: TopK, RandomK, Quantize, or class paths of your own.
        error_feedback: Each client adds what the transforms left out to its next update.
        selection: Who takes part: Uniform (the default), RoundRobin, BestChannel, NormProportional, or a class path.
        local_learning_rate: η_l, the rate of local steps. No scheduler or optimiser changes it.
        client: How a client takes its local steps: LocalSGD (the default), Scaffold, or the class path of your own.
        slots: The number J of groups into which a round's clients are dealt. They send one after another.
        aggregation: How the server joins the slots: Mean (the default), Median, TrimmedMean, GeometricMedian, or a
            class path.
        cpu_noise: On a GPU too, draw the receiver's noise on the CPU. That is slower, but gives a CPU run's noise.

    Attributes:
        reception: The latest round's outcome, for callbacks.
        loss: The latest round's mean loss over the clients, by their weights.
        trained_on: The classes, columns and split of the data that the weights come from.
        ledger: Who has taken part so far, and what that has cost.
        evaluation: The latest pass over the held-out split.
        is_logged_round: Whether the latest round has diagnostics and a row in the logs.
    """

    reception: Reception
    loss: Tensor
    ledger: Ledger
    evaluation: Evaluation

    def __init__(
        self,
        network: nn.Module | Network | None = None,  # the parser tries them in order, and reports the first's error
        channel: Channel = Channel(),  # noqa: B008
        power: PowerBudget = PowerBudget(),  # noqa: B008
        scheme: Scheme | None = None,
        learning_rate: float = 0.005,
        optimizer: Callable[[Iterable, float], Optimizer] | None = None,
        lr_scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        local_steps: int = 1,
        gradients: str = "auto",
        seed: int | None = None,
        task: Task | None = None,
        initial_weights: str | None = None,
        frozen: list[str] | None = None,
        chunk_memory_mb: float | None = None,
        proximal: float = 0.0,
        transforms: list[Transform] | None = None,
        error_feedback: bool = False,
        selection: Selection | None = None,
        local_learning_rate: float | None = None,
        client: ClientRule | None = None,
        slots: int = 1,
        aggregation: Aggregation | None = None,
        cpu_noise: bool = False,
    ) -> None:
        super().__init__()
        parts = map(
            settings.rebuild, (network, channel, power, scheme, task, transforms, selection, client, aggregation)
        )
        network, channel, power, scheme, task, transforms, selection, client, aggregation = parts
        self.automatic_optimization = False
        self.seed = resolve_seed(seed)
        self.network = MLP() if network is None else network
        self.task = task or Classification()
        self.aircomp = AirComp(channel, power, scheme, self.seed, slots, aggregation, cpu_noise)
        self.learning_rate = _RATE.check("model.learning_rate", learning_rate)
        self.local_steps = Range(1, 10_000).check_whole("model.local_steps", local_steps)
        self.proximal = Range(0, 1e12).check("model.proximal", proximal)
        if local_learning_rate is not None:
            local_learning_rate = _RATE.check("model.local_learning_rate", local_learning_rate)
        self.local_learning_rate = local_learning_rate
        self.gradients = check_name("model.gradients", gradients, ENGINE_NAMES)
        self.is_logged_round = False
        self.standardization: Standardization | None = None
        self.trained_on: DataRecord | None = None
        arguments = {
            "network": self.network,
            "task": self.task,
            "channel": self.aircomp.channel,
            "power": self.aircomp.power,
            "scheme": self.aircomp.scheme,
            "slots": slots,
            "aggregation": aggregation or Mean(),
            "learning_rate": self.learning_rate,
            "optimizer": optimizer,
            "lr_scheduler": lr_scheduler,
            "local_steps": self.local_steps,
            "client": LocalSGD() if client is None else client,
            "proximal": self.proximal,
            "local_learning_rate": local_learning_rate,
            "frozen": [frozen] if isinstance(frozen, str) else frozen,
            "transforms": as_list_of_transforms(transforms),
            "error_feedback": error_feedback,
            "selection": selection or Uniform(),
        }
        self.preparation = Preparation(arguments, initial_weights, chunk_memory_mb, has_default_network=network is None)
        self._factories = optimizer, lr_scheduler
        self._round_log, self._monitors, self._checks = RoundLog(), Monitors(), DeferredChecks()
        self._modes: Modes | None = None

    @property
    def engine(self) -> Engine:
        """The engine that computes the clients' gradients."""
        if self.preparation.engine is None:
            raise AttributeError("The module has no engine before it is prepared for training")
        return self.preparation.engine

    @property
    def local_training(self) -> LocalTraining:
        """How a client trains within a round."""
        return LocalTraining(self.local_steps, self.proximal, self.local_learning_rate, self.preparation.has_rule)

    @property
    def watched_columns(self) -> set[str]:
        """The columns by which a callback or the scheduler steers the run."""
        return self._monitors.watched

    @property
    def starts_from(self) -> DataRecord | None:
        """The data that the weights have learnt from so far, here or in the run of ``initial_weights``."""
        return self.trained_on or self.preparation.initial_record

    def forward(self, images: Tensor) -> Tensor:
        """The network's outputs [N, ...] for inputs [N, ...] that are standardised already."""
        return self.network(images)

    # One round

    def training_step(self, batch: Round, batch_idx: int) -> None:
        stages, round_index = self._stages, batch.round_index
        logged = self.is_logged_round = self._monitors.is_logged(self.trainer, round_index)

        with self._checks.collecting():
            selected = stages.select(round_index)  # selection
            updates = stages.train_locally(selected.samples)  # local training
            messages = stages.encode(updates, selected, logged)  # transforms
            received = stages.send(messages, selected, logged)  # uplink
            self._update(stages.decode(received, messages, round_index), updates)  # server

        self._checks.add(partial(self._stop_unless_finite, "loss", round_index), self.loss, received.gradient_bound)
        if logged:
            self.record({"round": round_index, "train/loss": self.loss if len(selected.plan.clients) else None})

    def _update(self, reception: Reception, updates: ClientWork) -> None:
        self.reception, self.loss = reception, updates.finish(self.ranks.sum)
        optimization.set_gradients(self.engine, reception, self.trainer.optimizers[0])
        self.optimizers().step()  # type: ignore[union-attr]
        optimization.schedule_after_round(self.trainer)

    def on_train_batch_start(self, batch: Round, batch_idx: int) -> None:
        if self._pace.is_due():
            self._catch_up()

    def on_train_batch_end(self, outputs: Any, batch: Round, batch_idx: int) -> None:
        if self.loss.is_cpu:  # a GPU's values are read with the logs
            self._checks.run()
        if batch.round_index == self.trainer.max_steps:
            self.trainer.should_stop = True  # makes Lightning validate once more

    def on_train_end(self) -> None:
        self._catch_up()

    def on_fit_end(self) -> None:
        del self._stages  # it holds the training data

    # Logging

    def record(self, metrics: Mapping[str, Tensor | float | None]) -> None:
        """Add scalars to the latest round's row in ``metrics.csv`` and W&B. A value of None leaves its cell empty.

        Unlike ``log``, this costs microseconds and does not wait for the device.
        """
        self._monitors.publish(self.trainer, metrics)
        if self.trainer.is_global_zero:
            self._round_log.add(self.global_step, metrics)

    def flush(self) -> None:
        """Hand what was recorded to the loggers. That happens by itself about once a second."""
        self._round_log.flush(self.trainer.loggers)

    def check_finite(self, what: str, value: Tensor) -> None:
        self._checks.run()  # they may know an earlier cause
        self._stop_unless_finite(what, self.global_step, float(value))

    def _stop_unless_finite(self, what: str, round_index: int, *values: float) -> None:
        if not all(map(math.isfinite, values)):
            self.flush()
            raise DivergedError(f"the {what} stopped being finite by round {round_index}")

    def _catch_up(self) -> None:
        """Read all that the rounds have left on the device."""
        self.flush()
        self.ledger.read_energies()
        self._checks.run()

    # Evaluating and predicting

    def on_validation_model_eval(self) -> None:
        self._modes = Modes(self)
        self.eval()

    def on_validation_end(self) -> None:
        if self._modes:  # Lightning restores only the flags
            self._modes.restore()
        self._modes = None

    def on_validation_start(self) -> None:
        place(self.task, self.device)
        self.evaluation = Evaluation(self.task, self.preparation.data_shape["num_classes"], self.device)

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        inputs, targets = batch
        seed = torch_seed(self.seed, Purpose.EVALUATION, batch_idx * self.ranks.count + self.ranks.rank)
        with seeded_globals(seed, self.device):
            outputs = self(inputs) if len(targets) else None
        self.evaluation.add_from_all(self.ranks, outputs, targets)

    on_test_start, test_step = on_validation_start, validation_step
    on_test_model_eval, on_test_end = on_validation_model_eval, on_validation_end

    def on_validation_epoch_end(self) -> None:
        trainer, results = self.trainer, self.evaluation.results("val")
        self.log_dict(results, logger=False if self.preparation.stage == "fit" else None)
        if self.preparation.stage == "fit" and not trainer.sanity_checking:
            self.record(results)
            self.check_finite("held-out loss", results["val/loss"])
            self._monitors.check_published(trainer)
            optimization.schedule_after_validation(trainer, self._monitors.scheduled)

    def on_test_epoch_end(self) -> None:
        self.log_dict(self.evaluation.results("test"))

    def standardize(self, inputs: Tensor | ArrayLike) -> Tensor:
        """Standardise raw inputs [N, ...] as in training. They must be laid out as in the data's source."""
        if self.standardization is None:
            raise InputError(
                "The module does not know how its training data was standardised. Train it, or call "
                "trainer.validate(module, datamodule=...) with that data once."
            )
        result = self.standardization(inputs).to(self.device)  # type: ignore[arg-type]
        return result.to(next(self.parameters()).dtype) if result.is_floating_point() else result

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The outputs [N, ...] for raw inputs [N, ...], or for a batch whose first item holds them."""
        if isinstance(batch, HeldOut):
            return self(batch.inputs)
        raw = batch[0] if isinstance(batch, tuple | list) else batch
        inputs = self.standardize(raw)
        if batch_idx == 0:
            warn_if_standardized_twice(torch.as_tensor(raw), inputs)
        return self(inputs)

    def train(self, mode: bool = True) -> "AirFLModule":
        super().train(mode)
        keep_training(self.preparation.untracked_layers)
        return self

    # Before round 1

    def prepare(
        self,
        trainer: pl.Trainer,
        data: FederatedDataModule,
        stage: str = "fit",
        checkpoint: Mapping[str, Any] | None = None,
    ) -> None:
        """Build and check all that depends on the data, and on a run's ``checkpoint`` that is about to be loaded.

        The command line does so before it writes a file.
        """
        trainer_rules.adopt_trainer(trainer, self)
        checkpointing.prepare_for(checkpoint, self, trainer, data, stage)
        if stage != "fit":
            return
        found = self.preparation
        scheduled = optimization.check_scheduler(self.configure_optimizers(), trainer, found.metric, found.metric_goal)
        columns = [*found.held_out_columns, *DivergenceMonitor.columns, *RadioMonitor.columns]
        self._monitors.watch(trainer, self, scheduled, columns)
        for callback in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, ClientMonitor):
                callback.prepare(self.task, data)

    def configure_callbacks(self) -> list[pl.Callback]:
        """Add the callbacks that log the divergence and the radio.

        This is Lightning's first hook, so no callback has acted yet.
        """
        trainer_rules.adopt_trainer(self.trainer, self)
        attached = self.trainer.callbacks  # type: ignore[attr-defined]
        if any(isinstance(callback, WeightAveraging) for callback in attached) and self.trainer.state.fn == "fit":
            self.setup("fit")  # it copies the network before Lightning's own call
        return [kind() for kind in (DivergenceMonitor, RadioMonitor) if not any(isinstance(c, kind) for c in attached)]

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        self.preparation.stage, self.ranks = stage, Ranks(self.trainer)
        if isinstance(data, FederatedDataModule):
            self.prepare(self.trainer, data, stage)
        elif stage != "predict":
            raise InputError("AirFLModule needs a FederatedDataModule: pass one as `datamodule`")

    def on_fit_start(self) -> None:
        place(self.task, self.device)
        self._stages = self.preparation.start_rounds(self, self.trainer, self.ranks)
        self.selector, self.ledger = self._stages.selector, self._stages.selector.ledger
        self._pace, self._checks = Pace(self.ranks, self.device), DeferredChecks()

    def configure_optimizers(self) -> Any:
        return optimization.make_optimizer(list(self.engine.parameters.values()), self.learning_rate, *self._factories)

    # Checkpoints

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._checks.run()  # a run that has diverged must not replace a good checkpoint
        if type(self).__init__ is AirFLModule.__init__:  # another constructor would misread our arguments
            checkpoint["hyper_parameters"] = settings.rebuildable(self.preparation.described) | {"seed": self.seed}
        checkpointing.save(checkpoint, self, self.trainer)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpointing.load(checkpoint, self, self.trainer if self.preparation.stage else None)
