"""What is learnt: a loss for each sample, and the metrics of the held-out split."""

from abc import ABC, abstractmethod

import torch.nn.functional as F
from torch import Tensor
from torchmetrics import MeanMetric, Metric

__all__ = ["Classification", "Task"]


class Task(ABC):
    """Only ``loss`` is required. A client's gradient is that of its mean over the client's batch.

    Attributes:
        has_classes: Whether the targets are class indices, int64 [N]. If not, they are real numbers [N, T].
    """

    has_classes: bool = True

    @abstractmethod
    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Each sample's loss, [N], from the network's outputs [N, ...]."""

    def metrics(self, num_outputs: int) -> dict[str, Metric]:
        """New torchmetrics, logged as ``val/NAME``. Runs are compared by the first, or else by the loss.

        Args:
            num_outputs: The number of classes, or T.
        """
        return {}

    def check_outputs(self, outputs: Tensor, num_outputs: int) -> None:  # noqa: B027
        """Raise ``ValueError`` if a network that returns ``outputs`` would be misread. Called before training."""


class _Accuracy(MeanMetric):
    """A mean of hits, because torchmetrics' own divides in float32 and gives 0.90100002 for 0.901."""

    higher_is_better = True  # type: ignore[assignment]

    def update(self, outputs: Tensor, targets: Tensor) -> None:  # type: ignore[override]
        super().update(outputs.argmax(1) == targets)


class Classification(Task):
    """Cross-entropy, in nats, of logits [N, classes]. Logs ``val/accuracy``, from 0 to 1."""

    def loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return F.cross_entropy(outputs, targets, reduction="none")

    def metrics(self, num_outputs: int) -> dict[str, Metric]:
        return {"accuracy": _Accuracy(nan_strategy="disable")}

    def check_outputs(self, outputs: Tensor, num_outputs: int) -> None:
        if outputs.ndim != 2:
            raise ValueError(
                f"it returns {list(outputs.shape)}, but must return logits [{len(outputs)}, {num_outputs}]"
            )
        if outputs.shape[1] < num_outputs:
            raise ValueError(f"it returns {outputs.shape[1]} logits, but the data has {num_outputs} classes")
