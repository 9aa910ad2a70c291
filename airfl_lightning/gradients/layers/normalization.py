"""Normalisation layers. Their parameters are few, so each client has its own copy of them."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from airfl_lightning.gradients.joint import JointPass


def layer_norm(
    joint: JointPass,
    function: Callable[..., Tensor],
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    **options: Any,
) -> Tensor:
    if not joint.trains(weight, bias):
        return function(input, normalized_shape, weight, bias, **options)
    shape = [1] * (input.ndim - len(normalized_shape)) + [*normalized_shape]
    return _affine(joint, function(input, normalized_shape, **options), weight, bias, shape)


def rms_norm(
    joint: JointPass,
    function: Callable[..., Tensor],
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    **options: Any,
) -> Tensor:
    if not joint.trains(weight):
        return function(input, normalized_shape, weight, **options)
    return layer_norm(joint, function, input, normalized_shape, weight, **options)


def group_norm(
    joint: JointPass,
    function: Callable[..., Tensor],
    input: Tensor,
    num_groups: int,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    **options: Any,
) -> Tensor:
    if not joint.trains(weight, bias):
        return function(input, num_groups, weight, bias, **options)
    shape = [1, input.shape[1]] + [1] * (input.ndim - 2)
    return _affine(joint, function(input, num_groups, **options), weight, bias, shape)


def with_statistics(
    joint: JointPass,
    function: Callable[..., Tensor],
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    **options: Any,
) -> Tensor:
    """BatchNorm and InstanceNorm: each client normalises with its own batch, and updates its own statistics."""
    tensors = (running_mean, running_var, weight, bias)
    if not (options.get("training") or options.get("use_input_stats") or joint.trains(weight, bias)):
        return function(input, *tensors, **options)
    return joint.by_client(lambda *own: function(*own, **options), input, *tensors)


def _affine(
    joint: JointPass, normalized: Tensor, weight: Tensor | None, bias: Tensor | None, shape: list[int]
) -> Tensor:
    """Scale and shift by each client's own parameters, which broadcast over its samples in this ``shape``."""
    output = joint.split(normalized)
    if weight is not None:
        output = output * joint.own(weight).view(joint.count, *shape)
    if bias is not None:
        output = output + joint.own(bias).view(joint.count, *shape)
    return output.flatten(0, 1).to(normalized.dtype)
