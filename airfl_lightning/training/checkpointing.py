"""What the module adds to a checkpoint, and what it asks of one."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import nn

from airfl_lightning.base.keys import changed_keys, is_under
from airfl_lightning.data.standardization import Standardization
from airfl_lightning.errors import InputError, ResultWarning
from airfl_lightning.training.modes import keep_training
from airfl_lightning.training.preparation import Parts, Preparation, build
from airfl_lightning.training.settings import stored_settings


def entries(network: nn.Module, preparation: Preparation, standardization: Standardization | None) -> dict[str, Any]:
    """All that evaluation needs besides the weights."""
    untracked = [name for name, layer in network.named_modules() if layer in preparation.untracked_layers]
    found: dict[str, Any] = {"data_shape": preparation.data_shape, "unkept_layers": untracked}
    return found if standardization is None else found | {"standardization": standardization.state()}


def restore_for_evaluation(
    parts: Parts, preparation: Preparation, checkpoint: Mapping[str, Any], has_data: bool
) -> Preparation:
    if not has_data:
        preparation = build(parts, preparation, **checkpoint["data_shape"])
    if names := checkpoint.get("unkept_layers"):  # a network in evaluation mode hides them
        layers = [layer for name, layer in parts.network.named_modules() if name in names]
        keep_training(layers)
        preparation = replace(preparation, untracked_layers=layers)
    return preparation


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


def check_settings(checkpoint: Mapping[str, Any], settings: Mapping[str, Any], stage: str | None) -> None:
    """Training refuses other settings, and ``load_from_checkpoint``, whose ``stage`` is None, warns of them."""
    if stage is None:  # a checkpoint cannot rebuild the optimiser, and predicting needs none
        settings = {
            key: settings[key] for key in settings if not is_under(key, "model.optimizer", "model.lr_scheduler")
        }
    changes = changed_keys(stored_settings(checkpoint), settings)
    if changes and stage == "fit":
        raise InputError(f"The checkpoint was trained with other settings, so these are refused: {changes}")
    if changes and stage is None:
        warnings.warn(f"The module differs from the one in the checkpoint: {changes}", ResultWarning, stacklevel=2)
