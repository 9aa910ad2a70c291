"""Dotted keys: one table of what is known about each, and the rule for which of them decide a run's numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from airfl_lightning.base.checks import DATASET_NAMES
from airfl_lightning.errors import InputError


@dataclass(frozen=True)
class Key:
    """The facts about a configuration key that the parser cannot read from a signature.

    A new key needs a row in ``KEYS``, and no entry anywhere else.

    Attributes:
        role: A "setting" decides a run's numbers, so it is fixed for the run. A "bookkeeping" key may change when
            the run resumes. A "placement" key says where the run executes or what it shows. It may change too,
            and is never inherited from an earlier start.
        formerly: The value that stored runs had before the key existed; the first release's keys have none.
        package: For a key that names a class: the package whose classes go by their short names.
        base: The class from which those derive, if the package exports others too.
        default: The class that is used if none is named.
        is_list: It names several classes, in order.
        is_text: Its flag's value is never a number, nor a YAML file to read.
        is_caseless: The built-in names that it takes ignore case.
        is_radio: ``link`` takes it too.
    """

    role: Literal["setting", "bookkeeping", "placement"] = "setting"
    formerly: Any = ...
    package: str | None = None
    base: str | None = None
    default: str | None = None
    is_list: bool = False
    is_text: bool = False
    is_caseless: bool = False
    is_radio: bool = False


KEYS = {
    "run_dir": Key("placement", is_text=True),
    "ckpt_path": Key("placement", is_text=True),
    "checkpoint": Key("bookkeeping"),
    "wandb": Key("bookkeeping"),
    "wandb.name": Key("bookkeeping", is_text=True),
    "wandb.group": Key("bookkeeping", is_text=True),
    "trainer": Key(),
    "trainer.accelerator": Key("placement"),
    "trainer.strategy": Key("placement"),
    "trainer.devices": Key("placement"),
    "trainer.num_nodes": Key("placement"),
    "trainer.plugins": Key("placement"),
    "trainer.profiler": Key("placement"),
    "trainer.detect_anomaly": Key("placement"),
    "trainer.enable_progress_bar": Key("placement"),
    "trainer.enable_model_summary": Key("placement"),
    "trainer.max_steps": Key("bookkeeping"),
    "trainer.logger": Key("bookkeeping"),
    "trainer.enable_checkpointing": Key("bookkeeping"),
    "trainer.callbacks": Key(package="callbacks"),
    "data.dataset": Key(is_text=True, is_caseless=True),
    "data.root": Key("bookkeeping", is_text=True),  # the data's content is compared by its checksum
    "data.max_memory_gb": Key("bookkeeping", formerly=None),
    "data.label_column": Key(formerly=None, is_text=True),
    "data.client_column": Key(formerly=None, is_text=True),
    "data.ignored_columns": Key(formerly=None, is_text=True),
    "data.categorical_columns": Key(formerly=None, is_text=True),
    "data.encoding": Key(formerly=None, is_text=True),
    "data.tokenizer": Key(formerly=None, is_text=True),
    "data.max_tokens": Key(formerly=64),
    "data.missing": Key(formerly="refuse", is_caseless=True),
    "data.missing_values": Key(formerly=None, is_text=True),
    "data.held_out_share": Key(formerly=0.2),
    "data.held_out_batch_size": Key(formerly=None),  # a network with batch statistics depends on it
    "data.standardize": Key(formerly="auto", is_caseless=True),
    "data.batch_size": Key(),
    "data.partition": Key(package="data", base="Partition", default="Shards"),
    "data.augmentation": Key(formerly=None, package="data", base="Augmentation"),
    "data.weighting": Key(formerly="equal", is_caseless=True, is_radio=True),
    "data.clients_per_round": Key(formerly=None, is_radio=True),
    "model.network": Key(package="networks", base="Network", default="MLP"),
    "model.task": Key(formerly="Classification", package="tasks", base="Task", default="Classification"),
    "model.initial_weights": Key(formerly=None, is_text=True),
    "model.frozen": Key(formerly=None),
    "model.learning_rate": Key(),
    "model.optimizer": Key(),
    "model.lr_scheduler": Key(),
    "model.local_steps": Key(),
    "model.local_learning_rate": Key(formerly=None),
    "model.client": Key(formerly="LocalSGD", package="clients", base="ClientRule", default="LocalSGD"),
    "model.client.momentum": Key(formerly=0.0),
    "model.client.weight_decay": Key(formerly=0.0),
    "model.proximal": Key(formerly=0.0),
    "model.gradients": Key(is_caseless=True),
    "model.chunk_memory_mb": Key("placement", formerly=None),
    "model.cpu_noise": Key("bookkeeping", formerly=False),  # it changes the draws, and not their law
    "model.transforms": Key(formerly=None, package="transforms", base="Transform", is_list=True),
    "model.selection": Key(formerly="Uniform", package="selection", base="Selection", default="Uniform", is_radio=True),
    "model.slots": Key(formerly=1, is_radio=True),
    "model.aggregation": Key(formerly="Mean", package="wireless", base="Aggregation", default="Mean", is_radio=True),
    "model.error_feedback": Key(formerly=False),
    "model.channel.assumed_rho": Key(formerly=None, is_radio=True),
    "model.channel.phase_error_deg": Key(formerly=0.0, is_radio=True),
    "model.channel.fading": Key(
        formerly="Rayleigh", package="wireless", base="FadingLaw", default="Rayleigh", is_radio=True
    ),
    "model.channel.fading.round_correlation": Key(formerly=0.0, is_radio=True),
    "model.channel.antennas": Key(formerly=1, is_radio=True),
    "model.channel.packed": Key(formerly=False, is_radio=True),
    "model.channel.impairments": Key(formerly=None, package="wireless", base="Impairment", is_list=True, is_radio=True),
    "model.channel.surface": Key(formerly=None, is_radio=True),
    "model.channel.surface.phases": Key(is_caseless=True, is_radio=True),
    "model.power.scaling": Key(formerly="bound", is_caseless=True, is_radio=True),
    "model.power.convention": Key(is_caseless=True, is_radio=True),
    "model.power.mean_w": Key(formerly=None, is_radio=True),
    "model.scheme": Key(package="wireless", base="Scheme", default="TruncatedInversion", is_radio=True),
    "model.scheme.threshold": Key(is_caseless=True, is_radio=True),
    "model.scheme.split": Key(is_caseless=True, is_radio=True),
    "model.scheme.access": Key(is_caseless=True, is_radio=True),
    "model.scheme.combiner": Key(is_caseless=True, is_radio=True),
}
LATER_KEYS = {key: row.formerly for key, row in KEYS.items() if row.formerly is not ...}
# Keys that only hold other keys, although Python has a class for each.
GROUPS = ("model.channel", "model.power")
_NOT_SETTINGS = [key for key, row in KEYS.items() if row.role != "setting"]


def row_of(key: str) -> Key:
    """The key's row in ``KEYS``. A key that has no row is an ordinary setting."""
    return KEYS.get(key, Key())


def is_under(key: str, *prefixes: str) -> bool:
    """Whether the key is one of these, or lies below one."""
    return any(key == prefix or key.startswith(prefix + ".") for prefix in prefixes)


def affects_numbers(key: str) -> bool:
    """Whether changing this key makes a different run, and not the same one continued."""
    return not is_under(key, *_NOT_SETTINGS)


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
        elif row_of(f"{prefix}{name}").is_list and isinstance(value, list):
            flat |= _flatten_list(f"{prefix}{name}", value)
        # A mapping that a class takes as one argument is one value, so that a new entry in it is a change.
        elif isinstance(value, Mapping) and name != "dict_kwargs" and (not is_argument or "class_path" in value):
            holds_arguments = name == "init_args"
            flat |= flatten(value, prefix if holds_arguments else f"{prefix}{name}.", holds_arguments)
        else:
            flat[f"{prefix}{name}"] = _canonical(f"{prefix}{name}", value)
    return flat


def _flatten_list(key: str, classes: list[Any]) -> dict[str, Any]:
    """The classes' names, joined by +. An argument has its class's position only if a later class takes it too.

    >>> top = [{"class_path": "TopK", "init_args": {"share": share}} for share in (0.5, 0.1)]
    >>> flatten({"model.transforms": top})
    {'model.transforms': 'TopK+TopK', 'model.transforms.0.share': 0.5, 'model.transforms.share': 0.1}
    """
    each = [flatten(entry, f"{key}.") if isinstance(entry, Mapping) else {key: entry} for entry in classes]
    flat = {key: "+".join(str(entry.pop(key, "")) for entry in each) or None}
    for position, entry in enumerate(each):
        for name, value in entry.items():
            is_repeated = any(name in later for later in each[position + 1 :])
            flat[name.replace(key, f"{key}.{position}", 1) if is_repeated else name] = value
    return flat


def _canonical(key: str, value: Any) -> Any:
    """The value with a built-in name put in lower case. A path keeps its own case."""
    if not row_of(key).is_caseless or not isinstance(value, str):
        return value
    name = value.strip().lower()
    is_path = name not in DATASET_NAMES if key == "data.dataset" else "." in name
    return value if is_path else name


def with_later_keys(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in the keys that were added after a run was stored, with the values that such a run had.

    The default arguments of a class are filled in only together with that class.
    """
    missing = {
        key: value for key, value in LATER_KEYS.items() if key not in flat and key.rpartition(".")[0] not in flat
    }
    return {**flat, **missing}


def setting_of(config: Mapping[str, Any], first_logged_round: int | None = None) -> dict[str, Any]:
    """The keys and values that identify a run's setting. Runs with equal settings may be averaged.

    Two runs have equal settings exactly if they differ only in their seed.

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
    """Leave out each key that a later release added, if it has the value that older runs had.

    A hash of the result then stays the same when a release adds a key.
    """
    return {key: value for key, value in flat.items() if key not in LATER_KEYS or value != LATER_KEYS[key]}


def inheritable(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """A stored configuration without the keys that say where it ran."""
    return {
        name: inheritable(value, f"{name}.") if not prefix and isinstance(value, Mapping) else value
        for name, value in config.items()
        if row_of(prefix + name).role != "placement"
    }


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
