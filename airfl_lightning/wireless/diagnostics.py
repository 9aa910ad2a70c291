"""What only a simulation can know about a round: how far x̂ is from x, and how far it should be."""

from collections.abc import Callable

import torch
from torch import Tensor

from airfl_lightning.base.tensors import to_device
from airfl_lightning.wireless.claims import Claims
from airfl_lightning.wireless.round_plan import RoundPlan
from airfl_lightning.wireless.superposition import Tap

BUDGET_PARTS = ("misalignment", "csi", "noise")


class Diagnostics:
    """Stands beside one round's signal path, and changes nothing in it.

    With w̄_k the mean of the weight w_k given the estimates, the error budget of a linear scheme is

        x̂ − x = Σ (w̄_k − q_k) x_k + Σ (w_k − w̄_k) x_k + noise.

    Attributes:
        taps: The sums of gradients that it needs from the superposition.
    """

    def __init__(self, claims: Claims, plan: RoundPlan, size: int, splits_error: bool) -> None:
        self._claims, self._plan = claims, plan
        self._parts = BUDGET_PARTS if splits_error and claims.is_linear else ()
        self.taps: list[Tap] = []
        if claims.is_exact:  # the estimate is x; a second sum would differ from it by rounding
            return
        weights = [plan.targets[:, None]]
        if self._parts:
            mean_weights = to_device(plan.mean_weights, plan.weights)
            weights += [mean_weights - weights[0], plan.weights - mean_weights]
        self._sums = plan.weights.new_zeros((1 + len(self._parts), size))
        self.taps = list(zip(weights, self._sums, strict=False))  # the noise's row has no weights

    def see_noise(self, unit_noise: Tensor, deviations: Tensor) -> None:
        if self._parts:
            torch.mul(unit_noise, deviations, out=self._sums[-1])

    def finish(
        self,
        estimate: Tensor,
        squared_norms: Tensor,
        squared_bound: Tensor,
        symbol_energy: Tensor,
        sum_over_ranks: Callable[[Tensor], object],
    ) -> dict[str, Tensor]:
        """The diagnostic fields of ``Reception``, from x̂, the ‖x_k‖², G² and the symbols' largest energy."""
        if self._claims.is_exact:
            zero = squared_norms.new_zeros(())
            return {"ideal": estimate, **dict.fromkeys(("measured", "expected", *self._parts), zero)}
        sum_over_ranks(self._sums)
        ideal = self._sums[0]
        fields = {"ideal": ideal, "measured": (estimate - ideal).square_().sum().to(squared_norms.dtype)}
        if self._parts:
            fields |= zip(self._parts, self._sums[1:].square_().sum(1).to(squared_norms.dtype), strict=True)
        if (form := self._plan.closed_form) is not None:
            noise = symbol_energy * form.noise
            fields["expected"] = form.variances.dot(squared_norms) + noise
            if form.shared_variance:
                fields["expected"] += form.shared_variance * ideal.square().sum()
            fields["bound"] = noise.add(squared_bound, alpha=form.worst_fading)
            if self._claims.bound_paper is not None:
                fields["bound_paper"] = self._claims.bound_paper * squared_bound
        return fields
