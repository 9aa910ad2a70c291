"""Dotted keys, and which of them decide a run's numbers."""

from collections.abc import Mapping
from typing import Any

from airfl_lightning.base.checks import DATASET_NAMES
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
    "model.chunk_memory_mb",
)
# These may differ too. The data's content is compared by its checksum.
_BOOKKEEPING = (
    "trainer.max_steps",
    "trainer.logger",
    "trainer.enable_checkpointing",
    "data.root",
    "data.max_memory_gb",
    "wandb",
    "checkpoint",
)
_CASELESS = (
    "model.scheme.threshold",
    "model.scheme.combiner",
    "model.power.convention",
    "model.gradients",
    "data.dataset",
    "data.standardize",
    "data.weighting",
)
# The keys that the first release did not have, with the defaults that give its numbers.
LATER_KEYS: dict[str, Any] = {
    "model.task": "Classification",
    "model.initial_weights": None,
    "model.frozen": None,
    "model.chunk_memory_mb": None,
    "model.channel.assumed_rho": None,
    "model.channel.phase_error_deg": 0.0,
    "model.channel.fading": "Rayleigh",
    "model.channel.fading.round_correlation": 0.0,
    "model.channel.antennas": 1,
    "model.power.mean_w": None,
    "data.label_column": None,
    "data.client_column": None,
    "data.held_out_share": 0.2,
    "data.standardize": "auto",
    "data.weighting": "equal",
    "data.clients_per_round": None,
    "data.augmentation": None,
    "data.max_memory_gb": None,
}


def is_under(key: str, *prefixes: str) -> bool:
    """Whether the key is one of these, or lies below one."""
    return any(key == prefix or key.startswith(prefix + ".") for prefix in prefixes)


def affects_numbers(key: str) -> bool:
    """Whether changing this key makes a different run, and not the same one continued."""
    return not is_under(key, *_PLACEMENT, *_BOOKKEEPING)


def flatten(config: Mapping[str, Any], prefix: str = "", in_arguments: bool = False) -> dict[str, Any]:
    """A nested configuration under the names of ``fit``'s flags. Built-in classes go by their short name.

    >>> scheme = {"class_path": "airfl_lightning.wireless.TruncatedInversion", "init_args": {"threshold": 0.5}}
    >>> flatten({"model": {"scheme": scheme}})
    {'model.scheme': 'TruncatedInversion', 'model.scheme.threshold': 0.5}
    """
    flat: dict[str, Any] = {}
    for name, value in config.items():
        is_argument = in_arguments or str(name).rpartition(".")[0] in config  # the latter if `config` is flat already
        if name == "class_path":
            flat[prefix[:-1]] = value.rpartition(".")[2] if value.startswith("airfl_lightning.") else value
        # A mapping that a class takes as one argument is one value, so that a new entry in it is a change.
        elif isinstance(value, Mapping) and name != "dict_kwargs" and (not is_argument or "class_path" in value):
            holds_arguments = name == "init_args"
            flat |= flatten(value, prefix if holds_arguments else f"{prefix}{name}.", holds_arguments)
        else:
            flat[f"{prefix}{name}"] = _canonical(f"{prefix}{name}", value)
    return flat


def _canonical(key: str, value: Any) -> Any:
    """A built-in name in lower case. Paths keep theirs."""
    if key not in _CASELESS or not isinstance(value, str):
        return value
    name = value.strip().lower()
    is_path = name not in DATASET_NAMES if key == "data.dataset" else "." in name
    return value if is_path else name


def with_later_keys(flat: Mapping[str, Any]) -> dict[str, Any]:
    """A stored run that lacks a key ran with that key's default. A class's arguments come only with the class."""
    missing = {
        key: value for key, value in LATER_KEYS.items() if key not in flat and key.rpartition(".")[0] not in flat
    }
    return {**flat, **missing}


def setting_of(config: Mapping[str, Any], first_logged_round: int | None = None) -> dict[str, Any]:
    """Equal for runs that differ only in their seed, and for no others: what may be averaged.

    More rounds continue the same run, but their result is not that of fewer rounds.

    Args:
        config: Nested or flat.
        first_logged_round: Of a run begun from another folder's checkpoint, whose means leave out the rounds before.
    """
    flat = with_later_keys(flatten(config))
    setting = {key: value for key, value in flat.items() if affects_numbers(key) or key == "trainer.max_steps"}
    del setting["seed_everything"]
    return setting if first_logged_round is None else setting | {"first_logged_round": first_logged_round}


def without_later_defaults(flat: Mapping[str, Any]) -> dict[str, Any]:
    """What a digest may cover, so that it stays the same when a release adds a key."""
    return {key: value for key, value in flat.items() if key not in LATER_KEYS or value != LATER_KEYS[key]}


def inheritable(config: Mapping[str, Any]) -> dict[str, Any]:
    """A stored configuration without the keys that say where it ran."""
    kept = {name: value for name, value in config.items() if name not in _PLACEMENT}
    for section in ("trainer", "model"):
        kept[section] = {
            name: value for name, value in config[section].items() if f"{section}.{name}" not in _PLACEMENT
        }
    return kept


def changed_keys(stored: Mapping[str, Any], given: Mapping[str, Any], under: str = "") -> str:
    """Each key under the prefix ``under`` that would change a stored run's numbers, with both its values."""
    before, after = with_later_keys(flatten(stored)), flatten(given)
    for key in [key for key in before | after if key.endswith("dict_kwargs")]:  # absent when empty
        before.setdefault(key, {})
        after.setdefault(key, {})
    return ", ".join(
        f"{key} = {after[key]} (it has {before[key]})"
        for key in before
        if key in after and key.startswith(under) and affects_numbers(key) and before[key] != after[key]
    )


def refuse_changes(stored: Mapping[str, Any], given: Mapping[str, Any], source: str, under: str = "") -> None:
    if changes := changed_keys(stored, given, under):
        raise InputError(
            f"{source} was trained with other settings, so these are refused: {changes}. "
            "Use its settings, or start a run in a new run_dir."
        )
