"""The reference engine: plain autograd, one client after another."""

import torch
from torch import Tensor

from airfl_lightning.gradients.chunk import DenseGradients
from airfl_lightning.gradients.engine import ClientBatches, Engine


class LoopEngine(Engine):
    """Local steps change the real parameters, so hooks, aliases and recomputation work as in plain training."""

    name = "loop"

    def compute(self, batches: ClientBatches, clients: slice, learning_rate: float) -> tuple[DenseGradients, Tensor]:
        rows = self.like.new_empty((clients.stop - clients.start, self.dimension))
        parameters = list(self.parameters.values())
        shared = [parameter.detach().clone() for parameter in parameters] if self.local_steps > 1 else []
        losses = []
        for client, row in zip(range(clients.start, clients.stop), rows, strict=True):
            loss, gradients = self._gradients(batches, client, 0)
            losses.append(loss)
            torch.cat([gradient.reshape(-1) for gradient in gradients], out=row)
            try:
                for step in range(1, self.local_steps):
                    self._set([p.detach() - learning_rate * g for p, g in zip(parameters, gradients, strict=True)])
                    gradients = self._gradients(batches, client, step)[1]
                    row += torch.cat([gradient.reshape(-1) for gradient in gradients])
            finally:
                if shared:
                    self._set(shared)
        return DenseGradients(clients, rows), torch.stack(losses)

    def _gradients(self, batches: ClientBatches, client: int, step: int) -> tuple[Tensor, list[Tensor]]:
        inputs, labels = batches.take(slice(client, client + 1), step)
        loss = self.loss(self.network(inputs[0]), labels[0]).mean()
        gradients = torch.autograd.grad(loss, list(self.parameters.values()), materialize_grads=True)
        return loss.detach(), [gradient.detach().to_dense() for gradient in gradients]

    @torch.no_grad()
    def _set(self, values: list[Tensor]) -> None:
        for parameter, value in zip(self.parameters.values(), values, strict=True):
            parameter.copy_(value)
        torch.clear_autocast_cache()  # it holds low-precision copies of the old values
