"""Finding out, before training, whether a network can be federated at all."""

import torch
from torch import Tensor, nn

from airfl_lightning.base.randomness import seeded_globals
from airfl_lightning.errors import InputError, first_line


def _refusal(network: nn.Module, reason: str) -> InputError:
    return InputError(f"model.network = {type(network).__name__} is refused: {reason}")


def run_network(network: nn.Module, inputs: Tensor) -> Tensor:
    """A forward pass in which a failure means that the network does not fit the data."""
    try:
        return network(inputs.clone())
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        raise _refusal(network, f"it fails on inputs of shape {list(inputs.shape)}: {first_line(error)}") from error


def inspect_network(network: nn.Module, inputs: Tensor, num_classes: int) -> bool:
    """Refuse a network that no engine can serve, and return whether it draws random numbers.

    Args:
        inputs: One client's batch on the CPU, [b, C, H, W].
    """
    if any(parameter.is_complex() for parameter in network.parameters()):
        raise _refusal(network, "it has complex parameters, and the receiver recovers only a real part")
    state = {name: tensor.detach().clone() for name, tensor in _state(network).items()}
    with seeded_globals(0, inputs.device):
        before = torch.get_rng_state()
        logits = run_network(network, inputs)
        is_random = not torch.equal(before, torch.get_rng_state())
    _check_stateless(network, state)

    if not isinstance(logits, Tensor) or logits.ndim != 2 or len(logits) != len(inputs):
        found = list(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
        raise _refusal(network, f"it returns {found}, but must return logits [{len(inputs)}, {num_classes}]")
    if logits.shape[1] < num_classes:
        raise _refusal(network, f"it returns {logits.shape[1]} logits, but the data has {num_classes} classes")
    if not logits.requires_grad:
        raise _refusal(network, "its output depends on no trainable parameter")
    with seeded_globals(0, inputs.device):
        if not torch.allclose(run_network(network, inputs), logits, rtol=1e-4, atol=1e-5, equal_nan=True):
            raise _refusal(network, "it is not repeatable. Draw its random numbers from torch's generator")
    return is_random


def _state(network: nn.Module) -> dict[str, Tensor]:
    return dict(network.named_parameters()) | dict(network.named_buffers())


def _check_stateless(network: nn.Module, before: dict[str, Tensor]) -> None:
    """Only gradients cross the air, so state that a forward pass changes would never be aggregated."""
    after = _state(network)
    changed = [name for name in before if not torch.equal(before[name], after[name])]
    if not changed:
        return
    with torch.no_grad():
        for name in changed:
            after[name].copy_(before[name])
    layer_name, _, tensor_name = changed[0].rpartition(".")
    layer = type(network.get_submodule(layer_name)).__name__
    raise _refusal(
        network,
        f"the layer '{layer_name}' ({layer}) changes its {tensor_name} while it trains, which would mix "
        "clients and is not sent over the air. For BatchNorm, use GroupNorm or LayerNorm, or set "
        "track_running_stats=False to normalise within each client's batch",
    )
