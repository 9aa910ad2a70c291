"""What only a simulation can know about a round: how far ĝ is from g, and how far it should be."""

from collections.abc import Callable

from torch import Tensor

from airfl_lightning.wireless.claims import Claims
from airfl_lightning.wireless.round_plan import RoundPlan
from airfl_lightning.wireless.superposition import Tap


class Diagnostics:
    """Stands beside one round's signal path, and changes nothing in it.

    Attributes:
        taps: The sums of gradients that it needs from the superposition.
    """

    def __init__(self, claims: Claims, plan: RoundPlan, dimension: int) -> None:
        self._claims, self._plan = claims, plan
        # Without a channel the estimate is g; a second sum would differ from it by rounding.
        weights = [] if claims.is_exact else [plan.targets[:, None]]
        self._sums = plan.weights.new_zeros((len(weights), dimension))
        self.taps: list[Tap] = list(zip(weights, self._sums, strict=True))

    def finish(
        self,
        estimate: Tensor,
        squared_norms: Tensor,
        squared_bound: Tensor,
        symbol_energy: Tensor,
        sum_over_ranks: Callable[[Tensor], object],
    ) -> dict[str, Tensor]:
        """The diagnostic fields of ``Reception``, from ĝ, the ‖g_k‖², G² and the symbols' largest energy."""
        if self._claims.is_exact:
            zero = squared_norms.new_zeros(())
            return {"ideal": estimate, "measured": zero, "expected": zero}
        sum_over_ranks(self._sums)
        ideal = self._sums[0]
        fields = {"ideal": ideal, "measured": (estimate - ideal).square_().sum().to(squared_norms.dtype)}
        if (form := self._plan.closed_form) is not None:
            noise = symbol_energy * form.noise
            fields["expected"] = form.variances.dot(squared_norms) + noise
            if form.shared_variance:
                fields["expected"] += form.shared_variance * ideal.square().sum()
            fields["bound"] = noise.add(squared_bound, alpha=form.worst_fading)
            if self._claims.bound_paper is not None:
                fields["bound_paper"] = self._claims.bound_paper * squared_bound
        return fields
