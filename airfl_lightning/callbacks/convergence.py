"""Theorem 2, followed along a run."""

from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from airfl_lightning.base.checks import ROUNDS, Range
from airfl_lightning.base.randomness import Purpose, generator
from airfl_lightning.base.tensors import to_device
from airfl_lightning.errors import InputError
from airfl_lightning.theory import convergence_bound
from airfl_lightning.training.optimization import is_plain_sgd
from airfl_lightning.training.trainer_rules import log_interval

_SAMPLES_PER_PASS = 2000
# The power iteration carries on from one measurement to the next, so only the first needs many steps.
_FIRST_POWER_STEPS, _LATER_POWER_STEPS = 20, 2


class _GlobalLoss:
    """F = (1/K) Σ F_k over the whole training split. The ranks share its samples."""

    def __init__(self, module: Any) -> None:
        self._module = module
        self._sampler = module.trainer.datamodule.sampler
        self._parameters = list(module.engine.parameters.values())
        self._weights = to_device(self._sampler.sample_weights(), module.engine.like)

    def _parts(self) -> Iterator[Tensor]:
        trainer, sampler = self._module.trainer, self._sampler
        for start in range(0, len(self._weights), _SAMPLES_PER_PASS)[trainer.global_rank :: trainer.world_size]:
            part = slice(start, start + _SAMPLES_PER_PASS)
            logits = self._module(sampler.inputs[part].to(sampler.dtype, copy=True))
            yield F.cross_entropy(logits, sampler.labels[part], reduction="none") @ self._weights[part]

    def _differentiate(self, scalar: Tensor, create_graph: bool = False) -> Tensor:
        parts = torch.autograd.grad(scalar, self._parameters, create_graph=create_graph, materialize_grads=True)
        return torch.cat([part.reshape(-1) for part in parts])

    def _total(self, terms: Iterator[Tensor], *shape: int) -> Tensor:
        return self._module._sum_over_ranks(sum(terms, self._weights.new_zeros(shape)))

    @torch.no_grad()
    def value(self) -> float:
        return float(self._total(self._parts()))

    def gradient(self) -> Tensor:
        with torch.backends.cudnn.flags(enabled=False):  # its recurrent layers have no gradient in eval mode
            return self._total(map(self._differentiate, self._parts()), self._module.engine.dimension)

    def hessian_times(self, vector: Tensor) -> Tensor:
        slopes = (self._differentiate(part, create_graph=True) @ vector for part in self._parts())
        # Fused attention and cuDNN's recurrent layers have no second derivative.
        with sdpa_kernel(SDPBackend.MATH), torch.backends.cudnn.flags(enabled=False):
            return self._total(map(self._differentiate, slopes), len(vector))


class ConvergenceMonitor(pl.Callback):
    """Logs the mean of ‖∇F‖² on the whole training split against Theorem 2, with δ² and Δ² measured.

    The bound is left empty where the theorem does not apply: a biased scheme, clipping, local steps,
    anything but plain SGD at a constant η < 2/L, or a network with dropout or batch statistics.

    Args:
        smoothness: L. If it is not given, the largest Hessian norm met so far stands in for it. That can
            be too small, so the bound is then logged as convergence/bound_estimated.
        every_n_rounds: Each measurement passes over the training split. With 1 the means are exact;
            otherwise they are over the measured rounds.
    """

    def __init__(self, smoothness: float | None = None, every_n_rounds: int = 10) -> None:
        self.smoothness = (
            None if smoothness is None else Range(1e-12, 1e12).check("ConvergenceMonitor.smoothness", smoothness)
        )
        self.every_n_rounds = ROUNDS.check_whole("ConvergenceMonitor.every_n_rounds", every_n_rounds)
        self._state: dict[str, Any] = {"count": 0, "totals": [0.0, 0.0, 0.0], "curvature": 0.0}

    def _check_schedule(self, trainer: pl.Trainer) -> None:
        if self.every_n_rounds % log_interval(trainer):
            raise InputError(
                f"ConvergenceMonitor.every_n_rounds = {self.every_n_rounds} is refused: it must be a "
                f"multiple of trainer.log_every_n_steps = {log_interval(trainer)}"
            )

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self._check_schedule(trainer)
        self._loss = _GlobalLoss(pl_module)
        if "first_loss" not in self._state:
            self._state |= {
                "first_loss": self._in_eval_mode(pl_module, self._loss.value),
                "start": trainer.global_step,
            }

    def on_train_batch_start(self, trainer: pl.Trainer, pl_module: Any, batch: Any, batch_idx: int) -> None:
        if batch.round_index % self.every_n_rounds == 0:
            self._gradient = self._in_eval_mode(pl_module, self._loss.gradient)

    def on_train_batch_end(self, trainer: pl.Trainer, pl_module: Any, *args: Any) -> None:
        if trainer.global_step % self.every_n_rounds:
            return
        state, reception = self._state, pl_module.reception
        latest = [
            float(self._gradient.square().sum()),
            float((reception.ideal - self._gradient).square().sum()),
            float(reception.measured if reception.expected is None else reception.expected),
        ]
        state["count"] += 1
        state["totals"] = [total + value for total, value in zip(state["totals"], latest, strict=True)]
        mean_norm, sampling_variance, divergence = (total / state["count"] for total in state["totals"])
        loss = self._in_eval_mode(pl_module, self._loss.value)
        metrics = {
            "loss": loss,
            "squared_gradient_norm": latest[0],
            "mean_squared_gradient_norm": mean_norm,
            "sampling_variance": sampling_variance,
        }
        if _theorem_applies(trainer, pl_module):
            smoothness = self.smoothness
            if smoothness is None:
                smoothness = metrics["smoothness_estimated"] = self._estimate_smoothness(pl_module)
            if 0 < pl_module.learning_rate * smoothness < 2:
                metrics["bound" if self.smoothness else "bound_estimated"] = convergence_bound(
                    loss_drop=state["first_loss"] - loss,
                    rounds=trainer.global_step - state["start"],
                    learning_rate=pl_module.learning_rate,
                    smoothness=smoothness,
                    divergence=divergence,
                    sampling_variance=sampling_variance,
                )
        pl_module.record({f"convergence/{name}": value for name, value in metrics.items()})

    def _estimate_smoothness(self, module: Any) -> float:
        state, steps = self._state, _LATER_POWER_STEPS
        if "direction" not in state:
            start = generator(module.seed, Purpose.PROBE).standard_normal(module.engine.dimension)
            state["direction"], steps = torch.from_numpy(start), _FIRST_POWER_STEPS
        direction = to_device(state["direction"], module.engine.like)
        for _ in range(steps):
            direction = self._loss.hessian_times(F.normalize(direction, dim=0))
        state["direction"] = direction.cpu()
        state["curvature"] = max(state["curvature"], float(direction.norm()))
        return state["curvature"]

    @staticmethod
    def _in_eval_mode(module: Any, measure: Any) -> Any:
        modes = [(layer, layer.training) for layer in module.network.modules()]
        module.network.eval()
        try:
            return measure()
        finally:
            for layer, training in modes:
                layer.training = training

    def state_dict(self) -> dict[str, Any]:
        return dict(self._state)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = dict(state_dict)


def _theorem_applies(trainer: pl.Trainer, module: Any) -> bool:
    """Whether the update is a plain SGD step along an unbiased estimate of ∇F."""
    layers = module.network.modules()
    return (
        module.aircomp.is_unbiased
        and module.aircomp.power.gradient_bound is None
        and module.local_steps == 1
        and is_plain_sgd(trainer.optimizers[0])
        and not trainer.lr_scheduler_configs
        and not module.engine.is_random
        and not any(isinstance(layer, torch.nn.modules.batchnorm._BatchNorm) for layer in layers)
    )
