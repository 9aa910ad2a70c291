"""Finding a network's weights in a file, however they were saved."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from airfl_lightning.adapters.hub import require
from airfl_lightning.errors import InputError, first_line
from airfl_lightning.networks.names import some
from airfl_lightning.networks.rebuilding import put_back

Weights = Mapping[str, Tensor]


def read_weights(path: Path, network: nn.Module, refused: str) -> Weights:
    """The file's tensors under the network's names. ``refused`` begins any message."""
    content, ours = _load(path, refused), network.state_dict()
    if isinstance(content, dict) and isinstance(content.get("state_dict"), dict):  # a checkpoint
        put_back(content, network, refused)
        content = {name.removeprefix("network."): value for name, value in content["state_dict"].items()}
    found = dict(_dictionaries(content))
    choices = {place: renamed for place, tensors in found.items() if (renamed := _renamed(tensors, ours))}
    if not choices:
        names = [name for tensors in found.values() for name in tensors]
        raise InputError(f"{refused}: it has {some(names)}, and the network has {some(list(ours))}")
    first, *others = choices
    if first and others:
        raise InputError(
            f"{refused}: it holds several sets of weights that fit, under {some(list(choices))}. "
            f"Save one by itself, as in torch.save(torch.load(path){first}, new_path)."
        )
    return choices[first]


def those_that_fit(stored: Weights, ours: Weights) -> Weights:
    return {name: stored[name] for name in ours if name in stored and stored[name].shape == ours[name].shape}


def _load(path: Path, refused: str) -> Any:
    if not path.is_file():
        raise InputError(f"{refused}: there is no such file")
    if path.suffix == ".safetensors":
        require(f"{refused}: it", "safetensors")
    try:
        if path.suffix == ".safetensors":  # which torch.load does not read in torch 2.11
            from safetensors.torch import load_file

            return load_file(path)
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # each format has errors of its own
        raise InputError(
            f"{refused}: it is damaged, or holds more than tensors ({first_line(error)[:80]}). "
            "Write it with torch.save(network.state_dict(), path)."
        ) from error


def _dictionaries(content: Any, place: str = "") -> Iterator[tuple[str, Weights]]:
    """Each dictionary of tensors, with the keys that lead to it, such as ``['model']``. The outermost is first."""
    if isinstance(content, Mapping):
        if tensors := {str(name): value for name, value in content.items() if isinstance(value, Tensor)}:
            yield place, tensors
        for key, value in content.items():
            yield from _dictionaries(value, f"{place}[{key!r}]")


def _renamed(stored: Weights, ours: Weights) -> Weights | None:
    """The naming under which most of them fit, or None if nothing fits.

    Either side may have been inside a wrapper, whose prefix all its names then share.
    """
    our_names = {_unwrapped(name): name for name in ours}
    unwrapped = {_unwrapped(name): value for name, value in stored.items()}
    changes = [(prefix, "") for prefix in _shared_prefixes(list(unwrapped))]
    changes += [("", prefix) for prefix in _shared_prefixes(list(our_names))]
    namings = [stored]  # a layer may really be called `module`
    for removed, added in [("", ""), *changes]:
        moved = {added + name.removeprefix(removed): value for name, value in unwrapped.items()}
        namings.append({our_names.get(name, name): value for name, value in moved.items()})
    best = max(namings, key=lambda naming: len(those_that_fit(naming, ours)))
    return best if those_that_fit(best, ours) else None


def _unwrapped(name: str) -> str:
    """The name without the parts that ``torch.compile``, ``DataParallel`` and peft add, at any depth.

    >>> _unwrapped("module.body._orig_mod.0.weight")
    'body.0.weight'
    """
    *layers, tensor = name.split(".")
    return ".".join([*(layer for layer in layers if layer not in ("_orig_mod", "module", "base_layer")), tensor])


def _shared_prefixes(names: list[str]) -> list[str]:
    beginnings = [name[: index + 1] for name in names[:1] for index, letter in enumerate(name) if letter == "."]
    return [prefix for prefix in beginnings if all(name.startswith(prefix) for name in names)]
