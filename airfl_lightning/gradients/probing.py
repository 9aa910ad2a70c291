"""Trying a user's network or task without leaving a trace on it, and moving the tensors that a task holds.

A check runs on the object itself, which is then put back as it was. A deep copy would double a frozen body, lose
the parameters' hooks, and still reach the original through any closure.
"""

import copy
import functools
import inspect
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, zip_longest
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from airfl_lightning.base.user_errors import is_the_users

_LARGE_FROM_ENTRIES = 2**23
_FEW_SAMPLES = 3


def has_large_body(network: nn.Module) -> bool:
    """Whether its frozen weights are so many that no check may copy them, or run them on a whole batch."""
    return sum(p.numel() for p in network.parameters() if not p.requires_grad) >= _LARGE_FROM_ENTRIES


def samples_to_try(network: nn.Module) -> slice:
    """The part of a batch that a check uses."""
    return slice(_FEW_SAMPLES if has_large_body(network) else None)


def place(task: object, device: torch.device, dtype: torch.dtype | None = None) -> None:
    """Move the layers and tensors among the attributes of a task, or of the object whose method this is."""
    _adopt_class_attributes(getattr(task, "__self__", task))
    for holder in _reachable(task):
        if isinstance(holder, nn.Module):
            holder.to(device, dtype)
        elif isinstance(holder, nn.Parameter):  # in place, because a layer may hold it too
            nn.ParameterList([holder]).to(device, dtype)
        elif isinstance(holder, dict | list):
            for key, value in list(holder.items() if isinstance(holder, dict) else enumerate(holder)):
                if Tensor in map(type, _items(value)):
                    holder[key] = _moved(value, device, dtype)


def _items(value: Any) -> tuple:
    return value if type(value) is tuple else (value,)


def _moved(value: Any, device: torch.device, dtype: torch.dtype | None) -> Any:
    if type(value) is tuple:
        return tuple(_moved(item, device, dtype) for item in value)
    return value.to(device, dtype if value.is_floating_point() else None) if type(value) is Tensor else value


def _adopt_class_attributes(task: object) -> None:
    """The task gets copies of its class's tensors and layers, because the class may serve other runs."""
    for name, value in inspect.getmembers_static(type(task)):
        if any(isinstance(item, Tensor | nn.Module) for item in _items(value)) and name not in vars(task):
            vars(task)[name] = copy.deepcopy(value)


@contextmanager
def restored(*parts: object) -> Iterator[None]:
    """Afterwards these networks and tasks have their former attributes and tensors, but for a large body's values.

    A network that has made layers or buffers in its first forward pass keeps its new attributes.
    """
    layers = nn.ModuleList(part for part in parts if isinstance(part, nn.Module))
    held, names, spares_frozen = _reachable(*parts), state_of(layers).keys(), has_large_body(layers)
    with ExitStack() as values, ExitStack() as attributes:
        for item in held:
            if isinstance(item, Tensor) and item.layout == torch.strided and not item.is_meta:
                is_spared = spares_frozen and isinstance(item, nn.Parameter) and not item.requires_grad
                values.callback(_restore_tensor, item, item.data, None if is_spared else item.detach().clone())
            if isinstance(item, nn.Parameter):
                values.callback(_restore_gradient, item, item.data, item.grad)
                item.grad = None
            elif type(item) is np.ndarray and item.flags.writeable:
                values.callback(np.copyto, item, item.copy())
            elif isinstance(item, dict | list | set | deque):
                attributes.callback(_refill, item, dict(item) if isinstance(item, dict) else list(item))
            elif isinstance(item, torch.jit.ScriptModule):  # whose buffers stand in no dictionary
                for name, buffer in item.named_buffers(recurse=False):
                    attributes.callback(setattr, item, name, buffer)
        try:
            yield
        finally:
            if state_of(layers).keys() - names:
                attributes.pop_all()


def state_of(network: nn.Module) -> dict[str, Tensor]:
    """Its parameters and buffers, by name."""
    return dict(network.named_parameters()) | dict(network.named_buffers())


def _restore_tensor(tensor: Tensor, memory: Tensor, values: Tensor | None) -> None:
    if tensor.data_ptr() != memory.data_ptr():
        tensor.data = memory
    if values is not None and not torch.equal(memory, values):
        memory.copy_(values)


def _restore_gradient(parameter: Tensor, memory: Tensor, gradient: Tensor | None) -> None:
    parameter.data = memory  # a gradient must have its parameter's device and dtype
    parameter.grad = gradient


def _refill(container: Any, content: dict | list) -> None:
    flat: Callable[[Any], Iterable] = (lambda each: chain(*each.items())) if isinstance(content, dict) else iter
    if any(now is not before for now, before in zip_longest(flat(container), flat(content), fillvalue=flat)):
        container.clear()
        (container.update if isinstance(container, dict | set) else container.extend)(content)


def _reachable(*roots: object) -> list[object]:
    """All that the roots hold. It does not look into a library's objects other than layers, such as a logger."""
    owners = [getattr(root, "__self__", root) for root in roots]
    found, waiting = {}, [*owners, *(getattr(owner, "__dict__", None) for owner in owners)]
    while waiting:
        if id(item := waiting.pop()) in found:
            continue
        found[id(item)] = item
        if isinstance(item, dict | list | tuple | set | deque):
            waiting.extend(item.values() if isinstance(item, dict) else item)
        elif isinstance(item, nn.Module):
            waiting.extend([vars(item), *item.children(), *item.parameters(False), *item.buffers(False)])
        elif isinstance(item, SimpleNamespace) or _is_the_users_module(type(item).__module__):
            waiting.append(getattr(item, "__dict__", None))
    return list(found.values())


@functools.cache
def _is_the_users_module(name: str) -> bool:
    return name == "__main__" or is_the_users(Path(getattr(sys.modules.get(name), "__file__", None) or ""))
