"""The clients' gradients of 2-D convolutions. Kernels are small, so each client's is formed in full."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.grad import conv2d_weight


def kernel_gradients(inputs: Tensor, output_gradients: Tensor, shape: torch.Size, geometry: dict[str, Any]) -> Tensor:
    """Rows [C, kernel entries], from inputs [C, b, in, H, W] and output gradients [C, b, out, H′, W′]."""
    clients = zip(inputs, output_gradients, strict=True)
    return torch.stack([conv2d_weight(a, shape, z, **geometry) for a, z in clients]).flatten(1)
