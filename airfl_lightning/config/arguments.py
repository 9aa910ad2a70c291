"""Flags as the parser needs them. Nothing here imports torch, so a bad file is refused at once."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from airfl_lightning.config.files import parse_yaml, read_yaml, whole_number
from airfl_lightning.errors import InputError

_SWITCHES = ("-h", "--help", "--print_config")
_SECTIONS = ("model", "data", "trainer", "wandb", "checkpoint")
_PLAIN_TEXT = ("--run_dir", "--ckpt_path", "--data.root", "--data.dataset", "--wandb.name", "--wandb.group")


def as_text(value: Any) -> str:
    """A flag's value that the parser reads back as ``value``."""
    if isinstance(value, str):
        return value
    return yaml.safe_dump(value, default_flow_style=True, width=2**31, sort_keys=False).removesuffix("...\n").strip()


def flag_name(argument: str) -> str:
    """``--trainer.callbacks+=X`` gives ``trainer.callbacks``."""
    return argument.partition("=")[0].lstrip("-").removesuffix("+")


def normalize_arguments(arguments: Sequence[str]) -> list[str]:
    """Each flag as ``--key=value``, so that -1e2 is a value, and with YAML files replaced by their content."""
    normalized = []
    remaining = list(arguments)
    while remaining:
        argument = remaining.pop(0)
        flag, joined, value = argument.partition("=")
        if flag in _SWITCHES or (flag.endswith(".help") and not remaining):
            normalized.append(argument)
            continue
        flag = "--config" if flag == "-c" else flag
        if not flag.startswith("--"):
            raise InputError(f"{argument!r} is refused: give settings as --key value, and a file as --config FILE")
        if not joined:
            if not remaining or remaining[0].startswith("--"):
                raise InputError(f"{flag} needs a value")
            value = remaining.pop(0)
        normalized.append(f"{flag}={_read_value(flag, value)}")
    return normalized


def _read_value(flag: str, value: str) -> str:
    if flag in _PLAIN_TEXT:
        return value
    if flag in ("--model.seed", "--data.seed"):
        raise InputError(f"{flag} is refused: one seed decides every draw, so set --seed_everything")
    if number := whole_number(value):
        return str(number)
    if value.lstrip().startswith(("{", "[")) and "${" not in value:
        return as_text(parse_yaml(value, flag))
    if flag == "--config" and not value.lstrip().startswith("{"):
        config = read_yaml(value)
        for section in _SECTIONS:
            if _names_file(config.get(section)):
                config[section] = read_yaml(Path(value).parent / config[section])
        # A section whose lines are all commented out reads as null.
        return as_text({key: item for key, item in config.items() if item is not None or key not in _SECTIONS})
    return as_text(read_yaml(value)) if _names_file(value) else value


def _names_file(value: object) -> bool:
    return isinstance(value, str) and value.lower().endswith((".yaml", ".yml"))
