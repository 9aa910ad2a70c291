"""The fast engine: one forward and one backward pass serve all clients of a chunk.

What can be checked exactly and cheaply is checked here in every round. The rest is in ``proof``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.overrides import TorchFunctionMode

from airfl_lightning.base.tensors import exact_arithmetic
from airfl_lightning.errors import InputError
from airfl_lightning.gradients.chunk import ClientGradients, DensePart, Part
from airfl_lightning.gradients.convolution import kernel_gradients
from airfl_lightning.gradients.engine import ClientBatches, Engine
from airfl_lightning.gradients.linear import weight_gradients
from airfl_lightning.gradients.statistics import ClientStatistics

# Feature maps are large, and kernel gradients exist for each client, so convolutions get smaller chunks.
_IMAGES_PER_CPU_CHUNK = 320
_KERNEL_ENTRIES_PER_CHUNK = 2**24

_READS_VALUES = {
    Tensor.__bool__,
    Tensor.__float__,
    Tensor.__int__,
    Tensor.item,
    Tensor.numpy,
    Tensor.tolist,
    Tensor.equal,
    torch.equal,
    torch.allclose,
}


class NotFactorableError(InputError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"model.gradients = factored is refused for this network: {reason}. Use auto or loop.")


@dataclass
class _Call:
    weight: str | None
    bias: str | None
    inputs: Tensor
    inputs_version: int
    # The edge, unlike the tensor, still means the layer's own output after an in-place activation.
    output: GradientEdge
    geometry: dict[str, Any] | None  # of a convolution


class _Recorder(TorchFunctionMode):
    """Notes each ``F.linear`` and ``F.conv2d`` on a trainable parameter, and runs it on a stand-in.

    Any gradient that still reaches the parameter itself then reveals a use somewhere else.
    """

    def __init__(self, parameters: dict[str, Any]) -> None:
        super().__init__()
        self._names = {id(parameter): name for name, parameter in parameters.items()}
        self.calls: list[_Call] = []

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func is F.linear and torch.is_grad_enabled():
            return self._linear(*args, **(kwargs or {}))
        if func is F.conv2d and torch.is_grad_enabled():
            return self._convolution(*args, **(kwargs or {}))
        if func in _READS_VALUES:
            raise NotFactorableError("it reads a tensor's value in Python, so one client may steer another")
        return func(*args, **(kwargs or {}))

    def _linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
        if weight.ndim != 2:
            return F.linear(input, weight, bias)
        return self._record(F.linear, input, weight, bias, None)

    def _convolution(
        self, input: Tensor, weight: Tensor, bias: Tensor | None = None, *args: Any, **kwargs: Any
    ) -> Tensor:
        geometry = dict(zip(("stride", "padding", "dilation", "groups"), args, strict=False)) | kwargs
        if input.ndim != 4 or isinstance(geometry.get("padding"), str):
            return F.conv2d(input, weight, bias, **geometry)
        return self._record(F.conv2d, input, weight, bias, geometry)

    def _record(
        self,
        layer: Callable[..., Tensor],
        input: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        geometry: dict[str, Any] | None,
    ) -> Tensor:
        weight_name, bias_name = self._names.get(id(weight)), self._names.get(id(bias))
        if weight_name:
            weight = weight.detach().requires_grad_()
        if bias_name and bias is not None:
            bias = bias.detach().requires_grad_()
        output = layer(input, weight, bias, **(geometry or {}))
        if weight_name or bias_name:
            if output._is_view():
                output = output.clone()  # changing a view in place would route the gradient around its edge
            edge = get_gradient_edge(output)
            self.calls.append(_Call(weight_name, bias_name, input.detach(), input._version, edge, geometry))
        return output


class FactoredEngine(Engine):
    name = "factored"
    builds_rows = False

    def clients_per_chunk(self, batch_size: int) -> int:
        clients = super().clients_per_chunk(batch_size)
        kernel_entries = sum(size for p, size in zip(self.parameters.values(), self.sizes, strict=True) if p.ndim == 4)
        if not kernel_entries:
            return clients
        if self.like.is_cpu:
            clients = min(clients, _IMAGES_PER_CPU_CHUNK // batch_size)
        return max(1, min(clients, _KERNEL_ENTRIES_PER_CHUNK // kernel_entries))

    def compute(
        self, batches: ClientBatches, clients: slice, statistics: ClientStatistics, learning_rate: float
    ) -> tuple[ClientGradients, Tensor]:
        if self.local_steps > 1:
            raise NotFactorableError(f"with model.local_steps = {self.local_steps}, each client has its own weights")
        inputs, labels = batches.take(clients)
        with statistics.credited_to(slice(None)), _Recorder(self.parameters) as recorder:
            logits = self.network(inputs.flatten(0, 1))
        losses = self.loss(logits, labels.flatten(0, 1)).view(labels.shape[:2]).mean(1)

        targets: list[Any] = [*self.parameters.values(), *(call.output for call in recorder.calls)]
        gradients = torch.autograd.grad(losses.sum(), targets, allow_unused=True)
        for name, stray in zip(self.parameters, gradients, strict=False):
            if stray is not None:
                raise NotFactorableError(f"the parameter {name} is used outside a linear or Conv2d layer")
        calls = zip(recorder.calls, gradients[len(self.parameters) :], strict=True)
        with exact_arithmetic(logits.device):
            return self._factor([call for call in calls if call[1] is not None], clients), losses.detach()

    def _factor(self, calls: list[tuple[_Call, Tensor]], clients: slice) -> ClientGradients:
        count, dtype = clients.stop - clients.start, self.like.dtype
        parts: dict[str, Part] = {}
        for call, output_gradients in calls:
            for name in filter(None, (call.weight, call.bias)):
                if name in parts:
                    raise NotFactorableError(f"the parameter {name} is used more than once")
                if call.inputs._version != call.inputs_version:
                    raise NotFactorableError(f"the input of {name} is changed in place afterwards")
                if call.inputs.ndim < 2 or len(call.inputs) % count:
                    raise NotFactorableError(f"the input of {name} does not have the samples on its first axis")
            a, z = call.inputs.to(dtype), output_gradients.to(dtype)
            if call.geometry is None:
                a, z = a.reshape(count, -1, a.shape[-1]), z.reshape(count, -1, z.shape[-1])
                if call.weight:
                    parts[call.weight] = weight_gradients(a, z)
            else:
                a, z = a.unflatten(0, (count, -1)), z.unflatten(0, (count, -1))
                if call.weight:
                    kernels = kernel_gradients(a, z, self.parameters[call.weight].shape, call.geometry)
                    parts[call.weight] = DensePart(kernels)
            if call.bias:
                parts[call.bias] = DensePart(z.sum(1 if call.geometry is None else (1, 3, 4)))
        layout = zip(self.parameters, self.sizes, accumulate(self.sizes), strict=True)
        placed = [(slice(stop - size, stop), parts[name]) for name, size, stop in layout if name in parts]
        return ClientGradients(clients, placed, self.dimension)
