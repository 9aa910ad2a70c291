"""Dropout. Each client's mask comes from its own stream, and one product applies them all."""

from collections.abc import Callable

import torch
from torch import Tensor

from airfl_lightning.gradients.joint import JointPass


def dropout(
    joint: JointPass,
    function: Callable[..., Tensor],
    input: Tensor,
    p: float = 0.5,
    training: bool = True,
    inplace: bool = False,
) -> Tensor:
    if joint.streams is None or not training or p == 0:
        return function(input, p, training, inplace)
    # Torch's own function on ones gives the masks that it would give the client alone, on any device.
    masks = torch.ones_like(input)
    joint.streams.for_each(lambda ones: ones.copy_(function(ones, p, training, inplace)), joint.split(masks))
    return input.mul_(masks) if inplace else input * masks
