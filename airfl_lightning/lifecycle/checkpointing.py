"""What the module adds to a checkpoint, and what it asks of one."""

import warnings
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pytorch_lightning as pl

from airfl_lightning.adapters.lightning import continue_after
from airfl_lightning.base.keys import changed_keys, is_under
from airfl_lightning.checks.inputs import warn_of_other_statistics
from airfl_lightning.data import FederatedDataModule
from airfl_lightning.data.record import DataRecord
from airfl_lightning.data.standardization import Standardization
from airfl_lightning.errors import InputError, ResultWarning
from airfl_lightning.lifecycle.preparation import ModuleParts, Preparation
from airfl_lightning.lifecycle.settings import flat_settings, stored_settings
from airfl_lightning.networks import rebuilding
from airfl_lightning.networks.edge import Edge
from airfl_lightning.training.modes import keep_training
from airfl_lightning.training.ranks import Ranks
from airfl_lightning.wireless import AirComp
from airfl_lightning.wireless.ledger import Ledger
from airfl_lightning.wireless.reception import Cost
from airfl_lightning.wireless.uplinks.base import Uplink


class Restorable(ModuleParts, Protocol):
    """The parts of the module that a checkpoint is made from, and loaded into."""

    preparation: Preparation
    standardization: Standardization | None
    trained_on: DataRecord | None

    @property
    def starts_from(self) -> DataRecord | None: ...

    def state_dict(self) -> dict[str, Any]: ...


def prepare_for(
    checkpoint: Mapping[str, Any] | None, module: Restorable, trainer: pl.Trainer, data: FederatedDataModule, stage: str
) -> None:
    """Load the data and prepare the module for a stage, so that both suit a checkpoint that is about to be loaded."""
    preparation, trains = module.preparation, stage == "fit"
    if checkpoint:
        preparation.initial_weights, module.trained_on = None, DataRecord.from_checkpoint(checkpoint)
    if checkpoint and trains:
        preparation.resumed_engine = checkpoint["run"]["engine"]
    data.load(module.task.has_classes, module.network, None if trains else module.trained_on, module.starts_from)
    preparation.meet(module, trainer, data, stage)
    if trains:
        module.trained_on = data.data.record
    if checkpoint:
        rebuilding.put_back(checkpoint, module.network)
        _check_weights_fit(module, checkpoint)
    if checkpoint and trains:
        _check_resumable(checkpoint, module, data)
        _keep_noise(checkpoint, module.aircomp, trainer)
    elif trains and not trainer.global_step:  # the module may have resumed another run before
        module.aircomp.uplink.cpu_noise = module.aircomp.cpu_noise
    if trains or module.standardization is None:
        module.standardization = data.data.standardization
    else:
        warn_of_other_statistics(module.standardization, data.data.standardization)


def save(checkpoint: dict[str, Any], module: Restorable, trainer: pl.Trainer) -> None:
    """Add all that evaluating and resuming need besides the weights. Every process must call it."""
    network, preparation = module.network, module.preparation
    rebuilding.leave_out(checkpoint, network)
    edge = {"fields": network.forward.fields} if isinstance(network.forward, Edge) else {}
    checkpoint["data_shape"] = preparation.data_shape | edge
    checkpoint["unkept_layers"] = [name for name, x in network.named_modules() if x in preparation.untracked_layers]
    if module.standardization is not None:
        checkpoint["standardization"] = module.standardization.state()
    if module.trained_on:
        checkpoint["data"] = module.trained_on.state()
    if preparation.engine:
        checkpoint["channel_checksum"] = module.aircomp.checksum
        checkpoint["noise_device"] = module.aircomp.uplink.noise_device(trainer.strategy.root_device)
    if preparation.ledger:
        checkpoint["ledger"] = preparation.ledger.state()
    if "optimizer_states" in checkpoint:  # else it cannot be resumed
        for key, state in preparation.store.state().items():
            checkpoint[key] = state | {"clients": Ranks(trainer).merge_on_first(state["clients"])}
    checkpoint["settings"] = flat_settings(preparation.described, module.seed)
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        checkpoint |= getattr(callback, "checkpoint_entries", dict)()


def load(checkpoint: dict[str, Any], module: Restorable, trainer: pl.Trainer | None) -> None:
    """Take all but the weights, which Lightning loads next. Under ``load_from_checkpoint`` there is no Trainer."""
    preparation, data = module.preparation, getattr(trainer, "datamodule", None)
    stage, preparation.initial_weights = preparation.stage, None
    if stage == "fit":
        _load_for_resuming(checkpoint, module, data)  # type: ignore[arg-type]
    else:
        _load_for_evaluation(checkpoint, module, data if isinstance(data, FederatedDataModule) else None)
    rebuilding.put_back(checkpoint, module.network)
    if stage is None and preparation.has_default_network:
        _check_weights_fit(module, checkpoint, ". Pass the network that was trained, as network=")
    _check_settings(checkpoint, flat_settings(preparation.described, module.seed), stage)
    if trainer and stage == "fit":  # only now, so that a refusal leaves the Trainer at its round
        if earlier := _keep_noise(checkpoint, module.aircomp, trainer):
            warnings.warn(
                f"The receiver's noise was drawn on {earlier} up to round {checkpoint['global_step']}, and on the CPU "
                "from then on. Its law is the same, but other runs with this seed met other noise.",
                ResultWarning,
                stacklevel=1,
            )
        continue_after(trainer, checkpoint["global_step"])
        preparation.resumed_history = _history_in(checkpoint, preparation, module.aircomp.uplink)
    checkpoint.pop("loops", None)


def _keep_noise(checkpoint: Mapping[str, Any], aircomp: AirComp, trainer: pl.Trainer) -> str | None:
    """Let a resumed run draw its noise where it did before. If ``cpu_noise`` moves it off a device, return that."""
    before, device = checkpoint.get("noise_device", "cpu"), trainer.strategy.root_device  # up to 0.3, always the CPU
    aircomp.uplink.cpu_noise = aircomp.cpu_noise or before == "cpu"
    if aircomp.uplink.noise_device(device) in (before, None):
        return None
    if not aircomp.cpu_noise:
        raise InputError(
            f"trainer.accelerator = {device.type} is refused: the run has drawn the receiver's noise on {before}. "
            "Resume it there, or set model.cpu_noise = true to go on with the CPU's noise, which has the same law."
        )
    return before


def _history_in(checkpoint: Mapping[str, Any], preparation: Preparation, uplink: Uplink) -> dict[str, Any]:
    """The ledger and the clients' state, as ``Preparation.history`` gives them."""
    ledger = checkpoint.get("ledger") or _replayed_ledger(uplink, checkpoint["global_step"])
    if "energy" not in ledger:  # up to release 0.3, RadioMonitor added it up, in units of the budget
        states = checkpoint.get("callbacks", {}).values()
        budgets = next((state["budgets_spent"] for state in states if "budgets_spent" in state), 0.0)
        ledger = ledger | {"energy": budgets * uplink.link.budget}
    return {"ledger": ledger} | {key: checkpoint.get(key) for key in preparation.store.sections}


def _replayed_ledger(uplink: Uplink, rounds: int) -> dict[str, Any]:
    """Rebuild the ledger for a checkpoint from before release 0.3, which stored none.

    That is possible because those runs drew their cohorts uniformly, and all their rounds had the same length.
    """
    ledger = Ledger(uplink)
    unknown = Cost(uplink.channel_uses * uplink.has_radio, np.full(uplink.link.clients_per_round, np.nan), np.nan)
    for index in range(1, rounds + 1):
        ledger.add(index, uplink.federation.drawn(index), unknown)
    return {name: value for name, value in ledger.state().items() if name != "energy"}


def _load_for_resuming(checkpoint: Mapping[str, Any], module: Restorable, data: FederatedDataModule) -> None:
    """Check that the run can resume on this data, and load the data again if the checkpoint requires that.

    Lightning reads the checkpoint after the data. But if the run began with earlier weights, only the checkpoint knows
    which columns, classes and scale it took over from them.
    """
    record = DataRecord.from_checkpoint(checkpoint)
    if data.data.record.is_inherited or (record and record.is_inherited):
        data.load(module.task.has_classes, module.network, starts_from=record)
    _check_resumable(checkpoint, module, data)
    module.trained_on, module.standardization = data.data.record, data.data.standardization


def _load_for_evaluation(checkpoint: Mapping[str, Any], module: Restorable, data: FederatedDataModule | None) -> None:
    network, preparation = module.network, module.preparation
    module.trained_on = DataRecord.from_checkpoint(checkpoint)
    if data is None:
        preparation.build(network, module.seed, **checkpoint["data_shape"])
    else:
        _map_data(data, checkpoint, module)
        module.standardization = data.data.standardization
    if names := checkpoint.get("unkept_layers"):  # a network in evaluation mode hides them
        preparation.untracked_layers = [layer for name, layer in network.named_modules() if name in names]
        keep_training(preparation.untracked_layers)
    if "standardization" in checkpoint:
        module.standardization = Standardization.from_state(checkpoint["standardization"])
        if data is not None:
            warn_of_other_statistics(module.standardization, data.data.standardization)


def _map_data(data: FederatedDataModule, checkpoint: Mapping[str, Any], module: Restorable) -> None:
    """Match the data that is about to be tested to the checkpoint, which Lightning reads only now."""
    data.load(module.task.has_classes, module.network, module.trained_on)
    if module.trained_on is None and checkpoint.get("run", {}).get("data_checksum") not in (None, data.data.checksum):
        warnings.warn(
            f"{data.dataset} is not the run's own data, and this older checkpoint does not know its classes, columns "
            "and split. The result holds only if they are in the same order, and no held-out sample was trained on.",
            ResultWarning,
            stacklevel=1,
        )
    shape = {"input_shape": list(data.data.x_train.shape[1:]), "num_classes": data.data.num_outputs}
    if any(module.preparation.data_shape[key] != size for key, size in shape.items()):
        raise InputError(
            f"data.dataset = {data.dataset} has other classes or columns than the checkpoint, and the network is built "
            "for it already. Make the module with AirFLModule.load_from_checkpoint, and pass no ckpt_path."
        )


def refuse_other_files(
    stored: Mapping[str, Any], source: str, data: FederatedDataModule, channel_checksum: str | None
) -> None:
    """Refuse data or a recorded channel that differs from what the run was trained on.

    ``stored`` is a checkpoint or a summary. An older one may lack a checksum, which then cannot be compared.
    """
    known = {**stored, **stored.get("run", {})}
    advice = f"is not what {source} was trained on. Restore it, or start a new run in another folder."
    if known.get("data", {}).get("checksum", known.get("data_checksum")) not in (None, data.data.checksum):
        raise InputError(f"data.dataset = {data.dataset} is refused: its content {advice}")
    if known.get("channel_checksum", channel_checksum) != channel_checksum:
        raise InputError(f"model.channel.fading is refused: its file has changed, so its content {advice}")
    if "data" not in known and data.sampler.augmentation is not data.augmentation:
        warnings.warn(
            "An earlier release gave data.augmentation inputs outside the range that it expects. "
            "This run's rounds trained on clamped images, so start a new run in another folder.",
            ResultWarning,
            stacklevel=1,
        )


def _check_weights_fit(module: Restorable, checkpoint: Mapping[str, Any], advice: str = "") -> None:
    """Refuse a checkpoint whose weights have other names or shapes than the module's.

    That can happen under the same configuration, if a user's class or the data's shape has changed.
    """
    ours, stored = (
        {name: list(getattr(tensor, "shape", ())) for name, tensor in state.items()}
        for state in (module.state_dict(), checkpoint["state_dict"])
    )
    for name in ours | stored:
        if ours.get(name) != stored.get(name):
            raise InputError(
                f"The checkpoint does not fit model.network on data.dataset: {name} has the shape "
                f"{stored.get(name)} there, and {ours.get(name)} here{advice}"
            )


def _check_resumable(checkpoint: Mapping[str, Any], module: Restorable, data: FederatedDataModule) -> None:
    if "optimizer_states" not in checkpoint:
        raise InputError(
            "ckpt_path is refused: it holds only weights, so training cannot go on where it stopped. "
            "Evaluate it, or start a new run from it with model.initial_weights."
        )
    rebuilding.check_still_frozen(checkpoint, module.network)
    refuse_other_files(checkpoint, "the checkpoint", data, module.aircomp.checksum)
    module.preparation.coding_limits.check_resuming(module.aircomp)


def _check_settings(checkpoint: Mapping[str, Any], settings: Mapping[str, Any], stage: str | None) -> None:
    """Compare the module's settings with the checkpoint's.

    Training refuses a difference. ``load_from_checkpoint``, for which ``stage`` is None, only warns of it.
    """
    if stage is None:  # a checkpoint cannot rebuild the optimiser, and predicting needs none
        settings = {
            key: settings[key] for key in settings if not is_under(key, "model.optimizer", "model.lr_scheduler")
        }
    changes = changed_keys(stored_settings(checkpoint), settings)
    if changes and stage == "fit":
        raise InputError(f"The checkpoint was trained with other settings, so these are refused: {changes}")
    if changes and stage is None:
        warnings.warn(f"The module differs from the one in the checkpoint: {changes}", ResultWarning, stacklevel=2)
