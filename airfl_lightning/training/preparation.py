"""All that is built and checked before round 1, once the data is known."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from airfl_lightning.base.checks import Range
from airfl_lightning.base.randomness import Purpose, seeded_globals, torch_seed
from airfl_lightning.data import FederatedDataModule
from airfl_lightning.errors import InputError
from airfl_lightning.gradients.choice import select_engine
from airfl_lightning.gradients.statistics import maintained_buffers
from airfl_lightning.networks import Network
from airfl_lightning.networks.finetuning import freeze, load_weights
from airfl_lightning.training import inspection
from airfl_lightning.training.evaluation import headline
from airfl_lightning.training.inputs import warn_of_other_statistics
from airfl_lightning.training.modes import evaluation_mode, without_kept_statistics
from airfl_lightning.training.trainer_rules import adopt_trainer, check_schedule

if TYPE_CHECKING:
    from airfl_lightning.module import AirFLModule

_CPU = torch.device("cpu")


class Preparation:
    """Every stage inspects the network anew. An engine is proved again only if something has changed.

    Attributes:
        data_shape: ``input_shape`` and ``num_classes``, from which the network was built.
        unkept_layers: Those that evaluation leaves in training mode; see ``without_kept_statistics``.
        engine_name: The engine of a resumed run, which takes the place of the module's ``gradients``.
        initial_weights: The file that is still to be loaded.
        headline: The column by which runs of this task are compared, and whether to maximize or minimize it.
        held_out_columns: Those of a validation.
    """

    headline: tuple[str, str]
    held_out_columns: list[str]

    def __init__(self, initial_weights: str | None, frozen: list[str] | None, chunk_memory_mb: float | None) -> None:
        self.engine_name: str | None = None
        self.initial_weights = initial_weights
        self.frozen = [frozen] if isinstance(frozen, str) else frozen
        if chunk_memory_mb is not None:
            Range(1e-3, 1e7).check("model.chunk_memory_mb", chunk_memory_mb)
        self._chunk_memory_mb = chunk_memory_mb
        self.data_shape: dict[str, Any] = {}
        self.unkept_layers: list[nn.Module] = []
        self._proved_for: object = None
        self._warned: set[str] = set()

    def run(self, module: "AirFLModule", trainer: pl.Trainer, data: FederatedDataModule, stage: str) -> None:
        adopt_trainer(trainer, module)
        with self._warning_once():
            self._for_evaluation(module, trainer, data)
            if stage == "fit":
                check_schedule(trainer)
                self._for_training(module, trainer, data)
        if stage == "fit" or module.standardization is None:
            module.standardization = data.data.standardization
        else:
            warn_of_other_statistics(module.standardization, data.data.standardization)

    @contextmanager
    def _warning_once(self) -> Iterator[None]:
        """Every inspection finds the same things again."""
        try:
            with warnings.catch_warnings(record=True) as caught:
                yield
        finally:
            for warning in caught:
                if str(warning.message) not in self._warned:
                    self._warned.add(str(warning.message))
                    warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)

    def build(self, module: "AirFLModule", input_shape: list[int], num_classes: int, is_integer: bool = False) -> None:
        network = module.network
        self.data_shape = {"input_shape": input_shape, "num_classes": num_classes, "is_integer": is_integer}
        if not isinstance(network, nn.Module):
            raise InputError(f"model.network is refused: it is a {type(network).__name__}, and must be an nn.Module")
        with seeded_globals(torch_seed(module.seed, Purpose.WEIGHTS), _CPU):
            if isinstance(network, Network):
                with inspection.refusing(network, "its make_layers fails"):
                    network.build(input_shape, num_classes)
            if any(map(nn.parameter.is_lazy, (*network.parameters(), *network.buffers()))):
                with evaluation_mode(network):  # which leaves running statistics alone
                    zeros = torch.zeros(2, *input_shape, dtype=torch.int64 if is_integer else None)
                    inspection.run_network(network, zeros)
        freeze(network, self.frozen or ())
        if network.training:
            self.unkept_layers = without_kept_statistics(network)

    def _for_evaluation(self, module: "AirFLModule", trainer: pl.Trainer, data: FederatedDataModule) -> None:
        data.load(module.task.has_classes)
        inputs, num_outputs = data.data.x_train, data.data.num_outputs
        self.build(module, list(inputs.shape[1:]), num_outputs, not inputs.is_floating_point())
        dtype = torch.float64 if trainer.precision == "64-true" else torch.float32
        module.network.to(_CPU, dtype)
        if self.initial_weights is not None:
            load_weights(module.network, self.initial_weights)
            self.initial_weights = None
        data.sampler.place(_CPU, dtype)
        inputs, targets = map(data.sampler.cast, next(iter(data.val_dataloader())))
        held_out = (inputs, targets) if len(targets) else self._training_batch(data)  # a rank may have none
        with evaluation_mode(module), torch.no_grad():
            outputs, _ = inspection.inspect_network(module.network, module.task, held_out, num_outputs)
            inspection.inspect_network(module.network, module.task, self._training_batch(data), num_outputs)
            inspection.inspect_metrics(module.task, outputs, held_out[1], num_outputs)
            if data.data.rescaled_integers:
                inspection.warn_of_rescaled_ids(module.network, held_out[0])
        self.headline = headline(module.task, num_outputs)
        self.held_out_columns = [f"val/{name}" for name in (*module.task.metrics(num_outputs), "loss")]

    def _for_training(self, module: "AirFLModule", trainer: pl.Trainer, data: FederatedDataModule) -> None:
        """Sets the module's engine, and prepares its layer."""
        network, probe = module.network, data.sampler.draw(0, module.local_steps)
        inspection.check_statistics_move(network)
        with torch.inference_mode(False), torch.enable_grad():
            _, is_random = inspection.inspect_network(
                network, module.task, self._training_batch(data), data.data.num_outputs, maintained_buffers(network)
            )
            device_type = trainer.strategy.root_device.type
            modes = [(id(layer), layer.training) for layer in network.modules()]
            engine_name = self.engine_name or module.gradients
            situation = (
                engine_name,
                data.federation,
                module.task,
                module.local_steps,
                modes,
                is_random,
                device_type,
                trainer.precision,
            )
            if situation != self._proved_for or not module.engine.serves(network):
                module.engine = select_engine(
                    engine_name,
                    network,
                    probe,
                    len(probe.clients),
                    device_type,
                    loss=module.task.loss,
                    seed=module.seed,
                    local_steps=module.local_steps,
                    is_random=is_random,
                    needs_rows=module.aircomp.needs_rows,
                    chunk_memory_mb=self._chunk_memory_mb,
                )
                self._proved_for = situation
        module.aircomp.prepare(data.federation.num_clients, module.engine.dimension, data.federation)

    @staticmethod
    def _training_batch(data: FederatedDataModule) -> tuple[Tensor, Tensor]:
        inputs, targets = data.sampler.draw(0).take(slice(1))
        return inputs[0], targets[0]
