"""The reference engine: plain autograd, one client after another."""

import torch
from torch import Tensor

from airfl_lightning.gradients.chunk import DenseGradients
from airfl_lightning.gradients.engine import ClientBatches, Engine
from airfl_lightning.gradients.statistics import ClientStatistics


class LoopEngine(Engine):
    """Local steps change the real parameters, so hooks, aliases and recomputation work as in plain training."""

    name = "loop"

    def compute(
        self, batches: ClientBatches, clients: slice, statistics: ClientStatistics, learning_rate: float
    ) -> tuple[DenseGradients, Tensor]:
        rows = self.like.new_empty((clients.stop - clients.start, self.dimension))
        shared = [parameter.detach().clone() for parameter in self.parameters.values()] if self.local_steps > 1 else []
        losses = []
        for index, row in enumerate(rows):
            try:
                with statistics.credited_to(index):
                    losses.append(self._train(batches, clients.start + index, learning_rate, row))
            finally:
                if shared:
                    self._set(shared)
        return DenseGradients(clients, rows), torch.stack(losses)

    def _train(self, batches: ClientBatches, client: int, learning_rate: float, row: Tensor) -> Tensor:
        """Write the sum of one client's gradients to ``row`` [d], and return its first loss."""
        loss, gradients = self._gradients(batches, client, 0)
        torch.cat([gradient.reshape(-1) for gradient in gradients], out=row)
        for step in range(1, self.local_steps):
            pairs = zip(self.parameters.values(), gradients, strict=True)
            self._set([parameter.detach() - learning_rate * gradient for parameter, gradient in pairs])
            gradients = self._gradients(batches, client, step)[1]
            row += torch.cat([gradient.reshape(-1) for gradient in gradients])
        return loss

    def _gradients(self, batches: ClientBatches, client: int, step: int) -> tuple[Tensor, list[Tensor]]:
        inputs, targets = batches.take(slice(client, client + 1), step)
        loss = self.loss(self.network(inputs[0]), targets[0]).mean()
        gradients = torch.autograd.grad(loss, list(self.parameters.values()), materialize_grads=True)
        return loss.detach(), [gradient.detach().to_dense() for gradient in gradients]

    @torch.no_grad()
    def _set(self, values: list[Tensor]) -> None:
        for parameter, value in zip(self.parameters.values(), values, strict=True):
            parameter.copy_(value)
        torch.clear_autocast_cache()  # it holds low-precision copies of the old values
