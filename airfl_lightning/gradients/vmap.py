"""Autograd vectorised over the clients of a chunk."""

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.func import functional_call, grad_and_value, vmap

from airfl_lightning.gradients.chunk import DenseGradients
from airfl_lightning.gradients.engine import ClientBatches, Engine


class VmapEngine(Engine):
    name = "vmap"

    def compute(self, batches: ClientBatches, clients: slice, learning_rate: float) -> tuple[DenseGradients, Tensor]:
        weights = {name: parameter.detach() for name, parameter in self.parameters.items()}
        for step in range(self.local_steps):
            # Clients share their weights in the first step, and have their own afterwards.
            per_client = vmap(grad_and_value(self._loss), (0 if step else None, 0, 0), randomness="different")
            gradients, step_losses = per_client(weights, *batches.take(clients, step))
            flat = torch.cat([gradient.reshape(len(step_losses), -1) for gradient in gradients.values()], dim=1)
            if step == 0:
                rows, losses = flat, step_losses
            else:
                rows += flat
            if step + 1 < self.local_steps:
                weights = {name: weight - learning_rate * gradients[name] for name, weight in weights.items()}
        return DenseGradients(clients, rows), losses

    def _loss(self, weights: dict[str, Tensor], inputs: Tensor, labels: Tensor) -> Tensor:
        return F.cross_entropy(functional_call(self.network, weights, inputs), labels)
