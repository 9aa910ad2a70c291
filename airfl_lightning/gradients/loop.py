"""The reference engine: plain autograd, one client after another."""

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.func import functional_call

from airfl_lightning.gradients.chunk import DenseGradients
from airfl_lightning.gradients.engine import ClientBatches, Engine


class LoopEngine(Engine):
    name = "loop"

    def compute(self, batches: ClientBatches, clients: slice, learning_rate: float) -> tuple[DenseGradients, Tensor]:
        rows = self.like.new_empty((clients.stop - clients.start, self.dimension))
        losses = []
        for client, row in zip(range(clients.start, clients.stop), rows, strict=True):
            weights: dict[str, Tensor] = dict(self.parameters)
            for step in range(self.local_steps):
                (inputs,), (labels,) = batches.take(slice(client, client + 1), step)
                inputs = inputs.detach()  # no longer a view, which an in-place layer could not change
                logits = functional_call(self.network, weights, inputs) if step else self.network(inputs)
                loss = F.cross_entropy(logits, labels)
                gradients = [
                    gradient.to_dense()
                    for gradient in torch.autograd.grad(loss, list(weights.values()), materialize_grads=True)
                ]
                flat = [gradient.detach().reshape(-1) for gradient in gradients]
                if step == 0:
                    torch.cat(flat, out=row)
                    losses.append(loss.detach())
                else:
                    row += torch.cat(flat)
                if step + 1 < self.local_steps:
                    weights = {
                        name: (weight - learning_rate * gradient).detach().requires_grad_()
                        for (name, weight), gradient in zip(weights.items(), gradients, strict=True)
                    }
        return DenseGradients(clients, rows), torch.stack(losses)
