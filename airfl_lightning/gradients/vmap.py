"""Autograd vectorised over the clients of a chunk."""

from functools import cached_property

import torch
from torch import Tensor
from torch.func import functional_call, grad_and_value, vmap

from airfl_lightning.gradients.chunk import DenseGradients
from airfl_lightning.gradients.engine import ClientBatches, Engine
from airfl_lightning.gradients.statistics import ClientStatistics


class VmapEngine(Engine):
    """Runs the network on stand-ins for its parameters and statistics, through ``torch.func``."""

    name = "vmap"

    def compute(
        self, batches: ClientBatches, clients: slice, statistics: ClientStatistics, learning_rate: float
    ) -> tuple[DenseGradients, Tensor]:
        weights = {name: parameter.detach() for name, parameter in self.parameters.items()}
        # Clients count their batches alike, and with `momentum=None` a layer reads the count in Python.
        moments = {name: own for name, own in statistics.own.items() if own.is_floating_point()}
        counts = {name: buffer.clone() for name, buffer in statistics.shared.items() if name not in moments}
        for step in range(self.local_steps):
            # Clients share their weights in the first step, and have their own afterwards.
            per_client = vmap(grad_and_value(self._loss), (0 if step else None, 0, None, 0, 0), randomness="different")
            gradients, step_losses = per_client(weights, moments, counts, *batches.take(clients, step))
            flat = torch.cat([gradient.reshape(len(step_losses), -1) for gradient in gradients.values()], dim=1)
            if step == 0:
                rows, losses = flat, step_losses
            else:
                rows += flat
            if step + 1 < self.local_steps:
                weights = {name: weight - learning_rate * gradients[name] for name, weight in weights.items()}
        for name, count in counts.items():
            statistics.own[name].copy_(count)
        return DenseGradients(clients, rows), losses

    def _loss(
        self,
        weights: dict[str, Tensor],
        moments: dict[str, Tensor],
        counts: dict[str, Tensor],
        inputs: Tensor,
        targets: Tensor,
    ) -> Tensor:
        placed = {place: weights[name] for place, name in self._places.items()} | moments | counts
        return self.loss(functional_call(self.network, placed, inputs, tie_weights=False), targets).mean()

    @cached_property
    def _places(self) -> dict[str, str]:
        """Each attribute that holds a trainable parameter, once, and that parameter's name.

        Torch's own tying swaps a layer that is registered twice in twice, and then restores it wrongly.
        """
        names = {id(parameter): name for name, parameter in self.parameters.items()}
        return {
            place: names[id(parameter)]
            for prefix, layer in self.network.named_modules()
            for place, parameter in layer.named_parameters(prefix, recurse=False, remove_duplicate=False)
            if id(parameter) in names
        }
