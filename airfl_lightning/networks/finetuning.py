"""Starting from a weights file, with some layers frozen."""

import pickle
import warnings
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import torch
from torch import Tensor, nn

from airfl_lightning.base.checks import suggestion
from airfl_lightning.errors import InputError, first_line


def _matches(name: str, patterns: Sequence[str]) -> bool:
    """A pattern stands for a layer or a parameter, and for all that lies below it."""
    return any(fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*") for pattern in patterns)


def freeze(network: nn.Module, patterns: Sequence[str]) -> None:
    """These parameters get no gradient, and these layers keep their running statistics and use them."""
    for pattern in patterns:
        if not any(_matches(name, [pattern]) for name in network.state_dict()):
            layers = list(dict.fromkeys(name.rpartition(".")[0] or name for name in network.state_dict()))
            raise InputError(
                f"model.frozen = {pattern} is refused: it names no layer with weights. The network has "
                f"{_some(layers)}.{suggestion(pattern, layers)}"
            )
    for name, parameter in network.named_parameters(remove_duplicate=False):
        if _matches(name, patterns):
            parameter.requires_grad_(False)
    for name, layer in network.named_modules(remove_duplicate=False):
        if _matches(name, patterns) and getattr(layer, "running_mean", None) is not None:
            layer.eval()


def load_weights(network: nn.Module, path: str) -> None:
    """Take every tensor that the file has in the right shape. The others, such as a new head, must be trainable."""
    refused = f"model.initial_weights = {path} is refused"
    stored, ours = _read(Path(path).expanduser(), refused), network.state_dict()
    fitting = {name: stored[name] for name in ours if name in stored and stored[name].shape == ours[name].shape}
    if not fitting:
        raise InputError(f"{refused}: it has {_some(list(stored))}, and the network has {_some(list(ours))}")
    fresh = [name for name in ours if name not in fitting and not name.endswith("num_batches_tracked")]
    if frozen := [name for name, value in network.named_parameters() if name in fresh and not value.requires_grad]:
        raise InputError(f"{refused}: it has nothing that fits {_some(frozen)}, which would stay random, being frozen")
    if fresh:
        warnings.warn(f"{path} has nothing that fits {_some(fresh)}, so these start anew", stacklevel=1)
    if unused := [name for name in stored if name not in ours]:
        warnings.warn(f"{path} also has {_some(unused)}, for which the network has no place", stacklevel=1)
    network.load_state_dict(fitting, strict=False)


def _read(path: Path, refused: str) -> dict[str, Tensor]:
    if not path.is_file():
        raise InputError(f"{refused}: there is no such file")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, OSError, EOFError, RuntimeError, ValueError, KeyError, IndexError) as error:
        raise InputError(
            f"{refused}: it is damaged, or holds more than tensors ({first_line(error)[:80]}). "
            "Write it with torch.save(network.state_dict(), path)."
        ) from error
    if isinstance(content, Mapping) and "state_dict" in content:  # a checkpoint
        content = {name.removeprefix("network."): value for name, value in content["state_dict"].items()}
    items = content.items() if isinstance(content, Mapping) else ()
    tensors = {name: value for name, value in items if isinstance(value, Tensor)}
    if not all(value.isfinite().all() for value in tensors.values()):
        raise InputError(f"{refused}: it holds NaN or infinity")
    return tensors


def _some(names: list[str], limit: int = 6) -> str:
    return ", ".join(names[:limit] or ["no tensors"]) + (f" and {len(names) - limit} more" if names[limit:] else "")
