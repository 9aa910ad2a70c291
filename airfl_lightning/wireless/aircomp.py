"""The AirComp layer."""

import copy
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from airfl_lightning.base.checks import NUM_CLIENTS, Range
from airfl_lightning.base.federation import Federation
from airfl_lightning.base.lookahead import Lookahead
from airfl_lightning.base.randomness import resolve_seed
from airfl_lightning.base.tensors import may_read, to_device
from airfl_lightning.errors import InputError
from airfl_lightning.gradients.chunk import ClientGradients, DenseGradients
from airfl_lightning.theory.truncated import dbm_to_w
from airfl_lightning.wireless.channel import Channel
from airfl_lightning.wireless.codec import Codec, needs_rows
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.power import PowerBudget
from airfl_lightning.wireless.reception import Reception
from airfl_lightning.wireless.round_plan import RoundPlan, plan_round
from airfl_lightning.wireless.schemes.base import Scheme, vouches_for
from airfl_lightning.wireless.schemes.ideal import Ideal
from airfl_lightning.wireless.schemes.truncated import TruncatedInversion
from airfl_lightning.wireless.superposition import Superposition, spread_over_entries

_MAX_FADING_DRAWS = 10_000_000
_SYMBOL_ROUNDING = 1e-3


class AirComp(nn.Module):
    """Sum the clients' gradients over a fading channel, and recover their mean from the noisy real part.

    The draws depend on the seed and the round alone, so two layers with one seed meet the same channel.

    Args:
        channel: By default, the paper's.
        power: By default, the paper's.
        scheme: By default, truncated inversion at the optimal threshold. The layer works on a copy.
        seed: By default the one given to Lightning's ``seed_everything``, else 0.

    >>> layer = AirComp(Channel(rho=0.9), seed=0)
    >>> reception = layer(torch.ones(10, 1000), round_index=1)
    >>> reception.estimate.shape, bool(reception.expected > reception.bound_paper)
    (torch.Size([1000]), True)
    """

    def __init__(
        self,
        channel: Channel | None = None,
        power: PowerBudget | None = None,
        scheme: Scheme | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.channel = channel or Channel()
        self.power = power or PowerBudget()
        self.scheme = copy.deepcopy(scheme or TruncatedInversion())
        self.seed = resolve_seed(seed)
        self.empty_claims: dict[str, str] = {}
        self.checksum: str | None = None
        self._link: Link | None = None

    @property
    def link(self) -> Link:
        if self._link is None:
            raise RuntimeError("The layer has no link before its first call or `prepare`")
        return self._link

    @property
    def needs_rows(self) -> bool:
        """Whether ``aggregate`` will ask its chunks for the gradients themselves."""
        return needs_rows(self.scheme, self.channel.subchannels)

    def prepare(self, num_clients: int, dimension: int, federation: Federation | None = None) -> None:
        """Place the clients and let the scheme fix its constants. Calling the layer does this too."""
        if self._link is not None and (self.link.num_clients, self.link.dimension) == (
            num_clients,
            dimension,
        ):
            return
        NUM_CLIENTS.check_whole("data.num_clients", num_clients)
        Range(
            1,
            min(dimension, _MAX_FADING_DRAWS // num_clients),
            f"at most one per entry, and {_MAX_FADING_DRAWS:,} over all clients",
        ).check_whole("model.channel.subchannels", self.channel.subchannels)
        distances_m = self.channel.draw_distances_m(self.seed, num_clients)
        link = Link(
            dimension=dimension,
            rho=self.channel.rho,
            distances_m=distances_m,
            gains=distances_m[:, None] ** (-self.channel.path_loss_exponent / 2),
            noise_w=dbm_to_w(self.channel.noise_dbm),
            max_power_w=self.power.max_w,
            budget=self.power.budget(dimension),
        )
        self.scheme.prepare(link)
        self._try_scheme(link)
        self._codec = Codec(self.scheme, self.seed, dimension)
        self.is_unbiased = self.scheme.unbiased and vouches_for(self.scheme, "unbiased")
        variances = self.scheme.xi_variances(link) if self._may_claim("xi_variances") else None
        self._weight_variances = None
        if variances is not None:
            self._weight_variances = torch.from_numpy(np.full(num_clients, np.squeeze(variances)) / num_clients**2)
            self._weight_variance_sum = float(self._weight_variances.sum())
        self._bound_paper = self.scheme.bound_paper(link) if self._may_claim("bound_paper") else None
        self._link = link

    def _may_claim(self, name: str) -> bool:
        return self.is_unbiased and vouches_for(self.scheme, name)

    def _try_scheme(self, link: Link) -> None:
        """Plan one round twice, so that a scheme that breaks the rules is refused before training."""
        fading = self.channel.draw_fading(self.seed, 0, link.num_clients)
        one, two = (plan_round(self.scheme, link, fading, 0, torch.empty(0)).weights for _ in range(2))
        if not torch.equal(one, two):
            raise InputError(
                f"model.scheme = {type(self.scheme).__name__} is refused: `precode` gave two answers for the "
                "same estimates, so a run could be neither repeated nor shared among processes"
            )

    def forward(self, gradients: Tensor, round_index: int) -> Reception:
        """One round on the real gradients [K, d]. Give each round its own ``round_index``."""
        if gradients.ndim != 2 or not gradients.is_floating_point():
            raise InputError(
                f"gradients of shape {list(gradients.shape)} and {gradients.dtype} are refused: "
                "they must be real floats, [clients, entries]"
            )
        self.prepare(*gradients.shape)
        return self.aggregate([DenseGradients(slice(None), gradients)], self.plan(round_index, gradients))

    def planner(self, like: Tensor) -> Callable[[int], RoundPlan]:
        """``plan`` for rounds that follow each other, which are worked out several at a time."""
        return Lookahead(partial(self.plan, like=like), self.link.num_clients * self.channel.subchannels)

    def plan(self, round_index: int, like: Tensor) -> RoundPlan:
        fading = self.channel.draw_fading(self.seed, round_index, self.link.num_clients)
        return plan_round(self.scheme, self.link, fading, round_index, like)

    def aggregate(
        self,
        chunks: Iterable[ClientGradients],
        plan: RoundPlan,
        *,
        diagnostics: bool = True,
        sum_over_ranks: Callable[[Tensor], object] = lambda tensor: None,
        adds_noise: bool = True,
    ) -> Reception:
        """One round on this process's clients, for the LightningModule. Exactly one process adds the noise."""
        dimension, fixed_bound = self.link.dimension, self.power.gradient_bound
        over_the_air = not isinstance(self.scheme, Ideal)
        # For Ideal the estimate is the mean; a second sum would differ from it by rounding.
        with_mean = diagnostics and type(self.scheme) is not Ideal
        air = Superposition(self._codec, plan, clip_norm=fixed_bound, dimension=dimension, with_mean=with_mean)
        for chunk in chunks:
            air.add(chunk)

        sum_over_ranks(air.per_client)
        squared_norms, sent = air.per_client
        squared_bound = squared_norms.max() if fixed_bound is None else sent.new_full((), fixed_bound**2)
        gradient_bound = squared_bound.sqrt()
        fixed_symbol_bound = self.scheme.symbol_bound(self.link)
        symbol_bound = gradient_bound if fixed_symbol_bound is None else sent.new_full((), fixed_symbol_bound)
        full_energy = squared_bound if fixed_symbol_bound is None else sent.new_full((), fixed_symbol_bound**2)
        received = air.sums[0]
        if over_the_air and adds_noise:
            noise = to_device(self.channel.draw_unit_noise(self.seed, plan.round_index, dimension), received)
            received.addcmul_(noise, spread_over_entries(plan.noise_deviations * symbol_bound, dimension))
        sum_over_ranks(air.sums)

        estimate = self._codec.decode(received, plan.round_index)
        divergences = {}
        if diagnostics:
            ideal = air.sums[-1]
            divergences = {"ideal": ideal, "measured": (estimate - ideal).square_().sum().to(sent.dtype)}
            if over_the_air:
                divergences |= self._predict(squared_norms, squared_bound, full_energy * plan.noise_energy)
            elif not with_mean:
                divergences["expected"] = sent.new_zeros(())
        shares = sent / full_energy.clamp(min=torch.finfo(sent.dtype).tiny) if over_the_air else None
        if self._codec.encodes and shares is not None and may_read(shares, plan.round_index):
            self._check_symbols(float(shares.max()))
        return Reception(
            estimate=estimate,
            has_update=plan.has_update,
            squared_norms=squared_norms,
            gradient_bound=gradient_bound,
            active_clients=plan.active_clients,
            power_shares=shares,
            **divergences,
        )

    def _check_symbols(self, peak_share: float) -> None:
        if peak_share > 1 + _SYMBOL_ROUNDING:
            raise InputError(
                f"model.scheme = {type(self.scheme).__name__} is refused: its symbols spend {peak_share:.4g} times "
                "the budget. `encode` must not lengthen a gradient, unless `symbol_bound` gives the largest norm"
            )

    def _predict(self, squared_norms: Tensor, squared_bound: Tensor, noise: Tensor) -> dict[str, Tensor]:
        if self._weight_variances is None:
            return {}
        predictions = {
            "expected": to_device(self._weight_variances, squared_norms).dot(squared_norms) + noise,
            "bound": noise.add(squared_bound, alpha=self._weight_variance_sum),
        }
        if self._bound_paper is not None:
            predictions["bound_paper"] = self._bound_paper * squared_bound
        return predictions
