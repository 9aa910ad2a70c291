"""What the module adds to a checkpoint, and what it asks of one."""

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from torch import nn

from airfl_lightning.adapters.lightning import continue_after
from airfl_lightning.base.keys import changed_keys
from airfl_lightning.data.standardization import Standardization
from airfl_lightning.errors import InputError
from airfl_lightning.training.inputs import warn_of_other_statistics
from airfl_lightning.training.modes import keep_training
from airfl_lightning.training.settings import describe, flat_settings, rebuildable, stored_settings

if TYPE_CHECKING:
    from airfl_lightning.module import AirFLModule


def check_weights_fit(module: nn.Module, checkpoint: Mapping[str, Any], advice: str = "") -> None:
    """The configuration can agree while a user's class or the data's shape has changed."""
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


def check_resumable(checkpoint: Mapping[str, Any]) -> None:
    if "optimizer_states" not in checkpoint:
        raise InputError(
            "ckpt_path is refused: it holds only weights, so training cannot go on where it stopped. "
            "Evaluate it, or start a new run from it with model.initial_weights."
        )


class Checkpointing:
    """Lightning asks its callbacks only for whole checkpoints, so all that evaluation needs goes through here.

    Args:
        module: Just constructed, while its parts hold only their arguments.
        is_whole: Whether those are all of its constructor's, which a subclass may have replaced.
        has_default_network: Whether the constructor was given no network.

    Attributes:
        extras: Further entries for every checkpoint; the ``fit`` command sets it.
    """

    def __init__(self, module: "AirFLModule", is_whole: bool, has_default_network: bool) -> None:
        layer = module.aircomp
        arguments = {
            "network": module.network,
            "task": module.task,
            "channel": layer.channel,
            "power": layer.power,
            "scheme": layer.scheme,
            "learning_rate": module.learning_rate,
            "local_steps": module.local_steps,
            "frozen": module.preparation.frozen,
        }
        model, seed = describe(arguments), module.seed
        self.extras: Callable[[], dict[str, Any]] = dict
        self._settings = flat_settings(model, seed)
        self._rebuilding = {"hyper_parameters": rebuildable(model) | {"seed": seed}} if is_whole else {}
        self._has_default_network = has_default_network

    def save(self, module: "AirFLModule", checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"data_shape": module.preparation.data_shape, "settings": self._settings}
        if module.standardization is not None:
            checkpoint["standardization"] = module.standardization.state()
        layers, unkept = module.network.named_modules(), module.preparation.unkept_layers
        checkpoint["unkept_layers"] = [name for name, layer in layers if layer in unkept]
        checkpoint |= self._rebuilding | self.extras()

    def load(self, module: "AirFLModule", checkpoint: dict[str, Any], stage: str | None) -> None:
        """``stage`` is None for ``load_from_checkpoint``, which has no data at hand."""
        changes = changed_keys(stored_settings(checkpoint), self._settings)
        module.preparation.initial_weights = None
        if stage == "fit":
            check_resumable(checkpoint)
            if changes:
                raise InputError(f"The checkpoint was trained with other settings, so these are refused: {changes}")
            continue_after(module.trainer, checkpoint["global_step"])
        elif "standardization" in checkpoint:
            of_data, module.standardization = (
                module.standardization,
                Standardization.from_state(checkpoint["standardization"]),
            )
            if of_data is not None and stage in ("validate", "test"):
                warn_of_other_statistics(module.standardization, of_data)
        if stage in (None, "predict"):
            module.preparation.build(module, **checkpoint["data_shape"])
        if stage != "fit" and (names := checkpoint.get("unkept_layers")):  # a network in evaluation mode hides them
            module.preparation.unkept_layers = [
                layer for name, layer in module.network.named_modules() if name in names
            ]
            keep_training(module.preparation.unkept_layers)
        if stage is None:
            if self._has_default_network:
                check_weights_fit(module, checkpoint, ". Pass the network that was trained, as network=")
            if changes:
                warnings.warn(f"The module differs from the one in the checkpoint: {changes}", stacklevel=2)
        checkpoint.pop("loops", None)
