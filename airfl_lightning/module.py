"""The LightningModule: one training step is one round."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from typing import Any

import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torchmetrics import MeanMetric

from airfl_lightning.base.checks import Range, check_name
from airfl_lightning.base.randomness import Purpose, resolve_seed, seeded_globals, torch_seed
from airfl_lightning.base.tensors import may_read, statistics_dtype
from airfl_lightning.callbacks.divergence import DivergenceMonitor
from airfl_lightning.callbacks.radio import RadioMonitor
from airfl_lightning.data import FederatedDataModule
from airfl_lightning.data.rounds import RoundBatch
from airfl_lightning.errors import DivergedError, InputError
from airfl_lightning.gradients.engine import Engine
from airfl_lightning.gradients.selection import ENGINE_NAMES, select_engine
from airfl_lightning.gradients.work import ClientWork
from airfl_lightning.networks import MLP, Network
from airfl_lightning.tasks import Classification
from airfl_lightning.training.inspection import inspect_network, run_network
from airfl_lightning.training.optimization import check_schedule_length, is_plain_sgd, make_optimizer
from airfl_lightning.training.round_log import RoundLog
from airfl_lightning.training.settings import describe_changes, describe_settings
from airfl_lightning.training.trainer_rules import check_schedule, check_trainer, continue_after, log_interval
from airfl_lightning.wireless import AirComp, Channel, PowerBudget, Reception, Scheme

__all__ = ["AirFLModule"]


class AirFLModule(pl.LightningModule):
    """Federated SGD in which the clients' gradients are summed by a fading channel.

    Args:
        network: MLP (the default), CNN, or the class path of any nn.Module from images [N, C, H, W] to logits.
        channel: Fading, path loss and noise.
        power: The clients' power budget.
        scheme: TruncatedInversion (the default), RegularizedInversion, FullPower, MSEOptimal,
            ActiveCountInversion, OneBitMajorityVote, Ideal, or the class path of your own.
        learning_rate: η, for the server and for local steps.
        optimizer: The server's optimiser, such as torch.optim.Adam; by default plain SGD.
        lr_scheduler: Stepped once per round.
        local_steps: SGD steps per client and round. Clients send their model difference divided by η.
        gradients: The engine for per-client gradients: auto, factored, vmap or loop.
        seed: By default the one given to Lightning's ``seed_everything``, else 0.

    Attributes:
        reception: The latest round's outcome, for callbacks.
        loss: The latest round's mean loss over the clients.
        is_logged_round: Whether the latest round has diagnostics and a row in the logs.
    """

    engine: Engine
    reception: Reception
    loss: Tensor

    def __init__(
        self,
        network: Network | nn.Module | None = None,
        channel: Channel = Channel(),  # noqa: B008
        power: PowerBudget = PowerBudget(),  # noqa: B008
        scheme: Scheme | None = None,
        learning_rate: float = 0.005,
        optimizer: Callable[[Iterable, float], Optimizer] | None = None,
        lr_scheduler: Callable[[Optimizer], LRScheduler] | None = None,
        local_steps: int = 1,
        gradients: str = "auto",
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.seed = resolve_seed(seed)
        self.network = MLP() if network is None else network
        self.aircomp = AirComp(channel, power, scheme, self.seed)
        self.learning_rate = Range(1e-12, 1e12).check("model.learning_rate", learning_rate)
        self.local_steps = Range(1, 10_000).check_whole("model.local_steps", local_steps)
        self.gradients = check_name("model.gradients", gradients, ENGINE_NAMES)
        self.task = Classification()
        self.is_logged_round = False
        self._optimizer, self._lr_scheduler = optimizer, lr_scheduler
        self._settings = describe_settings(self.aircomp, learning_rate=self.learning_rate, local_steps=self.local_steps)
        self._round_log = RoundLog()
        self._prepared_for: FederatedDataModule | None = None

    def forward(self, images: Tensor) -> Tensor:
        return self.network(images)

    def training_step(self, batch: RoundBatch, batch_idx: int) -> None:
        trainer, optimizer = self.trainer, self.trainer.optimizers[0]
        self.is_logged_round = batch.round_index % log_interval(trainer) == 0 or batch.round_index == trainer.max_steps
        gradients = ClientWork(self.engine, batch, self._own_clients, optimizer.param_groups[0]["lr"])
        self.reception = self.aircomp.aggregate(
            gradients,
            self._plan(batch.round_index),
            diagnostics=self.is_logged_round,
            sum_over_ranks=self._sum_over_ranks,
            adds_noise=trainer.is_global_zero,
        )
        self.loss = gradients.finish(self._sum_over_ranks)
        self._update(self.reception)
        if self.is_logged_round:
            self.record({"train/loss": self.loss})

    def record(self, metrics: Mapping[str, Tensor | float | None]) -> None:
        """Add scalars to the latest round's row in ``metrics.csv`` and W&B. None is left empty.

        Unlike ``log``, this costs microseconds and does not wait for the device.
        """
        if self.trainer.is_global_zero:
            self._round_log.add(self.global_step, metrics)

    def _update(self, reception: Reception) -> None:
        # Other optimisers may overwrite the gradient, and callbacks have yet to see the estimate.
        estimate = reception.estimate if is_plain_sgd(self.trainer.optimizers[0]) else reception.estimate.clone()
        parts = estimate.split(self.engine.sizes)
        for parameter, part in zip(self.engine.parameters.values(), parts, strict=True):
            # Without a gradient the optimiser leaves a parameter alone, but the round still counts.
            parameter.grad = part.view_as(parameter) if reception.has_update else None
        self.optimizers().step()  # type: ignore[union-attr]
        for config in self.trainer.lr_scheduler_configs:
            config.scheduler.step()  # type: ignore[call-arg]

    def _sum_over_ranks(self, tensor: Tensor) -> Tensor:
        if self.trainer.world_size > 1:
            torch.distributed.all_reduce(tensor)
        return tensor

    def on_train_batch_start(self, batch: RoundBatch, batch_idx: int) -> None:
        if self._round_log.is_due():
            self.flush()

    def on_train_batch_end(self, outputs: Any, batch: RoundBatch, batch_idx: int) -> None:
        if may_read(self.loss, batch.round_index):
            self._check_finite("loss", self.loss + self.reception.gradient_bound)
        if batch.round_index == self.trainer.max_steps:
            self.trainer.should_stop = True  # makes Lightning validate once more

    def on_train_end(self) -> None:
        self.flush()

    def flush(self) -> None:
        self._round_log.flush(self.trainer.loggers)

    def _check_finite(self, what: str, value: Tensor) -> None:
        if not math.isfinite(value):
            self.flush()
            raise DivergedError(f"the {what} stopped being finite by round {self.global_step}")

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> None:
        images, labels = batch
        if len(labels) == 0:
            return
        trainer = self.trainer
        seed = torch_seed(self.seed, Purpose.EVALUATION, batch_idx * trainer.world_size + trainer.global_rank)
        with seeded_globals(seed, self.device) if self.engine.is_random else nullcontext():
            logits = self(images)
        self._accuracy.update(logits.argmax(1) == labels)
        self._held_out_loss.update(F.cross_entropy(logits, labels, reduction="none"))

    test_step = validation_step

    def on_validation_epoch_end(self) -> None:
        self._end_evaluation("val")

    def on_test_epoch_end(self) -> None:
        self._end_evaluation("test")

    def _end_evaluation(self, stage: str) -> None:
        results = {
            f"{stage}/accuracy": self._accuracy.compute(),
            f"{stage}/loss": self._held_out_loss.compute(),
        }
        self._accuracy.reset()
        self._held_out_loss.reset()
        is_fit = self.trainer.state.fn == "fit"
        self.log_dict(results, logger=False if is_fit else None)  # for EarlyStopping and ModelCheckpoint
        if is_fit and not self.trainer.sanity_checking:
            self.record(results)
            self._check_finite("held-out loss", results[f"{stage}/loss"])

    def prepare(self, trainer: pl.Trainer, data: FederatedDataModule, engine_name: str | None = None) -> None:
        """Build and check all that depends on the data. The command line does so before it writes a file."""
        check_trainer(trainer)
        if self._prepared_for is data and self.engine.serves(self.network):
            return
        data.load(self.task.has_classes)
        self._build_network(list(data.data.x_train.shape[1:]), data.data.num_outputs)
        dtype = torch.float64 if trainer.precision == "64-true" else torch.float32
        self.network.to("cpu", dtype)
        data.sampler.place(torch.device("cpu"), dtype)
        probe = data.sampler.draw(0, self.local_steps)
        with torch.inference_mode(False), torch.enable_grad():
            inputs = probe.take(slice(1))[0][0]
            is_random = inspect_network(self.network, inputs, data.data.num_outputs)
            self.engine = select_engine(
                engine_name or self.gradients,
                self.network,
                probe,
                len(probe.clients),
                trainer.strategy.root_device.type,
                loss=self.task.loss,
                seed=self.seed,
                local_steps=self.local_steps,
                is_random=is_random,
                needs_rows=self.aircomp.needs_rows,
            )
        self.aircomp.prepare(data.num_clients, self.engine.dimension, data.federation)
        check_schedule_length(self.configure_optimizers().get("lr_scheduler"), trainer.max_steps)
        self._prepared_for = data

    def _build_network(self, input_shape: list[int], num_classes: int) -> None:
        self._data_shape = {"input_shape": input_shape, "num_classes": num_classes}
        with seeded_globals(torch_seed(self.seed, Purpose.WEIGHTS), torch.device("cpu")):
            if isinstance(self.network, Network):
                self.network.build(input_shape, num_classes)
            if any(nn.parameter.is_lazy(parameter) for parameter in self.network.parameters()):
                run_network(self.network, torch.zeros(2, *input_shape))

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        data = getattr(trainer, "datamodule", None)
        if not isinstance(data, FederatedDataModule):
            raise InputError("AirFLModule needs a FederatedDataModule: pass one as `datamodule`")
        self.prepare(trainer, data)
        if stage == "fit":
            check_schedule(trainer)
            trainer.check_val_every_n_epoch = None  # so that val_check_interval counts rounds
        rank, world_size, clients = trainer.global_rank, trainer.world_size, data.federation.clients_per_round
        self._own_clients = range(rank * clients // world_size, (rank + 1) * clients // world_size)

    def on_fit_start(self) -> None:
        assert self._prepared_for is not None
        self._prepared_for.sampler.place(self.device, self.engine.like.dtype)
        self._plan = self.aircomp.planner(self.engine.like)

    def on_validation_start(self) -> None:
        # A mean of hits, because torchmetrics' Accuracy divides in float32 and gives 0.90100002 for 0.901.
        self._accuracy, self._held_out_loss = (
            MeanMetric(nan_strategy="disable").set_dtype(statistics_dtype(self.device)).to(self.device)
            for _ in range(2)
        )

    on_test_start = on_validation_start

    def configure_optimizers(self) -> Any:
        parameters = list(self.engine.parameters.values())
        return make_optimizer(parameters, self.learning_rate, self._optimizer, self._lr_scheduler)

    def configure_callbacks(self) -> list[pl.Callback]:
        """The divergence and radio metrics, unless the user has attached their own."""
        attached = self.trainer.callbacks  # type: ignore[attr-defined]
        defaults = (DivergenceMonitor, RadioMonitor)
        return [kind() for kind in defaults if not any(isinstance(callback, kind) for callback in attached)]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["data_shape"], checkpoint["settings"] = self._data_shape, self._settings

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        changes = describe_changes(checkpoint["settings"], self._settings)
        if self._prepared_for is None:  # `load_from_checkpoint`, with no data at hand
            self._build_network(**checkpoint["data_shape"])
            if changes:
                warnings.warn(f"The module differs from the one in the checkpoint: {changes}", stacklevel=2)
        elif self.trainer.state.fn == "fit":
            if changes:
                raise InputError(f"The checkpoint was trained with other settings, so these are refused: {changes}")
            continue_after(self.trainer, checkpoint["global_step"])
        checkpoint.pop("loops", None)
