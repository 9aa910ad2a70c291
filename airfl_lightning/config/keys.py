"""Dotted keys, and which of them decide a run's numbers."""

from collections.abc import Mapping
from typing import Any

from airfl_lightning.errors import InputError

# Where a run executes and what it shows. These may differ on every start, and are never inherited.
_PLACEMENT = (
    "run_dir",
    "ckpt_path",
    "trainer.accelerator",
    "trainer.strategy",
    "trainer.devices",
    "trainer.num_nodes",
    "trainer.plugins",
    "trainer.profiler",
    "trainer.detect_anomaly",
    "trainer.enable_progress_bar",
    "trainer.enable_model_summary",
)
# These may differ too. The data's content is compared by its checksum.
_BOOKKEEPING = (
    "trainer.max_steps",
    "trainer.logger",
    "trainer.enable_checkpointing",
    "data.root",
    "wandb",
    "checkpoint",
)
_CASELESS = ("model.scheme.threshold", "model.power.convention", "model.gradients", "data.dataset")


def _is_under(key: str, prefixes: tuple[str, ...]) -> bool:
    return any(key == prefix or key.startswith(prefix + ".") for prefix in prefixes)


def affects_numbers(key: str) -> bool:
    """Whether changing this key makes a different run, and not the same one continued."""
    return not _is_under(key, _PLACEMENT + _BOOKKEEPING)


def flatten(config: Mapping[str, Any], prefix: str = "", in_arguments: bool = False) -> dict[str, Any]:
    """A nested configuration under the names of ``fit``'s flags. Built-in classes go by their short name.

    >>> scheme = {"class_path": "airfl_lightning.wireless.TruncatedInversion", "init_args": {"threshold": 0.5}}
    >>> flatten({"model": {"scheme": scheme}})
    {'model.scheme': 'TruncatedInversion', 'model.scheme.threshold': 0.5}
    """
    flat: dict[str, Any] = {}
    for name, value in config.items():
        if name == "class_path":
            flat[prefix[:-1]] = value.rpartition(".")[2] if value.startswith("airfl_lightning.") else value
        # A mapping that a class takes as one argument is one value, so that a new entry in it is a change.
        elif isinstance(value, Mapping) and name != "dict_kwargs" and (not in_arguments or "class_path" in value):
            is_arguments = name == "init_args"
            flat |= flatten(value, prefix if is_arguments else f"{prefix}{name}.", is_arguments)
        else:
            is_name = isinstance(value, str) and not value.lower().endswith(".npz")
            flat[prefix + name] = value.strip().lower() if is_name and prefix + name in _CASELESS else value
    return flat


def inheritable(config: Mapping[str, Any]) -> dict[str, Any]:
    """A stored configuration without the keys that say where it ran."""
    kept = {name: value for name, value in config.items() if name not in _PLACEMENT}
    trainer = {name: value for name, value in config["trainer"].items() if f"trainer.{name}" not in _PLACEMENT}
    return kept | {"trainer": trainer}


def refuse_changes(stored: Mapping[str, Any], given: Mapping[str, Any], source: str, under: str = "") -> None:
    """Refuse, by name, each key under the prefix ``under`` that would change a stored run's numbers."""
    before, after = flatten(stored), flatten(given)
    for key in [key for key in before | after if key.endswith("dict_kwargs")]:  # absent when empty
        before.setdefault(key, {})
        after.setdefault(key, {})
    changes = [
        f"{key} = {after[key]} (it has {before[key]})"
        for key in before
        if key in after and key.startswith(under) and affects_numbers(key) and before[key] != after[key]
    ]
    if changes:
        raise InputError(
            f"{source} was trained with other settings, so these are refused: {', '.join(changes)}. "
            "Use its settings, or start a run in a new run_dir."
        )
