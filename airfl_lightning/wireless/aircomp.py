"""The AirComp layer."""

import copy
import math
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor, nn

from airfl_lightning.checks import NUM_CLIENTS, Range
from airfl_lightning.errors import InputError
from airfl_lightning.gradients.chunk import ClientGradients, DenseGradients
from airfl_lightning.randomness import resolve_seed
from airfl_lightning.tensors import to_device
from airfl_lightning.theory.truncated import dbm_to_w
from airfl_lightning.wireless.channel import Channel
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.power import PowerBudget
from airfl_lightning.wireless.reception import Reception
from airfl_lightning.wireless.schemes.base import Precoding, Scheme
from airfl_lightning.wireless.schemes.ideal import Ideal
from airfl_lightning.wireless.schemes.truncated import TruncatedInversion
from airfl_lightning.wireless.superposition import Superposition, spread_over_entries

_MAX_FADING_DRAWS = 10_000_000
_BUDGET_ROUNDING = 1e-9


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
        self._link: Link | None = None

    @property
    def link(self) -> Link:
        if self._link is None:
            raise RuntimeError("The layer has no link before its first call or `prepare`")
        return self._link

    def prepare(self, num_clients: int, dimension: int) -> None:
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
        self._check(self.scheme.precode(self.channel.draw_fading(self.seed, 0, num_clients).estimates, link), link)
        variances = self.scheme.xi_variances(link) if self.scheme.unbiased else None
        self._xi_variances = None if variances is None else np.full(num_clients, np.squeeze(variances), float)
        self._bound_paper = self.scheme.bound_paper(link) if self.scheme.unbiased else None
        self._link = link

    def forward(self, gradients: Tensor, round_index: int) -> Reception:
        """One round on the real gradients [K, d]. Give each round its own ``round_index``."""
        if gradients.ndim != 2 or not gradients.is_floating_point():
            raise InputError(
                f"gradients of shape {list(gradients.shape)} and {gradients.dtype} are refused: "
                "they must be real floats, [clients, entries]"
            )
        self.prepare(*gradients.shape)
        return self._aggregate([DenseGradients(slice(None), gradients)], round_index, like=gradients)

    def _aggregate(
        self,
        chunks: Iterable[ClientGradients],
        round_index: int,
        *,
        like: Tensor,
        diagnostics: bool = True,
        sum_over_ranks: Callable[[Tensor], object] = lambda tensor: None,
        adds_noise: bool = True,
    ) -> Reception:
        """One round on this process's clients, for the LightningModule. Exactly one process adds the noise.

        G only scales the noise, so the weights are known before any gradient is, and one pass suffices.
        """
        link, over_the_air = self.link, not isinstance(self.scheme, Ideal)
        fading = self.channel.draw_fading(self.seed, round_index, link.num_clients)
        beta, receiver_scale = self._check(self.scheme.precode(fading.estimates, link), link)
        arrivals = link.gains * fading.true * beta if over_the_air else beta
        air = Superposition(
            self.scheme,
            weights=arrivals.real * receiver_scale,
            power_shares=np.minimum(np.abs(beta) ** 2 / link.budget, 1),
            clip_norm=self.power.gradient_bound,
            dimension=link.dimension,
            diagnostics=diagnostics,
            like=like,
        )
        for chunk in chunks:
            air.add(chunk)

        sum_over_ranks(air.per_client)
        squared_norms, sent = air.per_client
        fixed_bound, fixed_symbol_bound = self.power.gradient_bound, self.scheme.symbol_bound(link)
        squared_bound = squared_norms.max() if fixed_bound is None else sent.new_full((), fixed_bound**2)
        full_energy = squared_bound if fixed_symbol_bound is None else sent.new_full((), fixed_symbol_bound**2)
        noise_deviations = np.atleast_1d(receiver_scale) * math.sqrt(link.noise_w / 2)
        if over_the_air and adds_noise:
            noise = to_device(self.channel.draw_unit_noise(self.seed, round_index, link.dimension), air.sums)
            scale = to_device(noise_deviations, air.sums) * full_energy.sqrt()
            air.sums[0].addcmul_(noise, spread_over_entries(scale, link.dimension))
        sum_over_ranks(air.sums)

        estimate = self.scheme.decode(air.sums[0])
        divergences = {}
        if diagnostics:
            measured = (estimate - air.sums[1]).square_().sum().to(sent.dtype)
            divergences = {"ideal": air.sums[1], "measured": measured}
            if over_the_air:
                divergences |= self._predict(squared_norms, squared_bound, full_energy, noise_deviations)
            else:
                divergences["expected"] = torch.zeros_like(measured)
        return Reception(
            estimate=estimate,
            has_update=bool(noise_deviations.any()),
            squared_norms=squared_norms,
            gradient_bound=squared_bound.sqrt(),
            active_clients=int(np.count_nonzero(beta.any(axis=1))),
            power_shares=sent / full_energy.clamp(min=torch.finfo(sent.dtype).tiny) if over_the_air else None,
            **divergences,
        )

    def _predict(
        self, squared_norms: Tensor, squared_bound: Tensor, full_energy: Tensor, noise_deviations: np.ndarray
    ) -> dict[str, Tensor]:
        if self._xi_variances is None:
            return {}
        link, blocks = self.link, len(noise_deviations)
        block_sizes = np.diff(-(-np.arange(blocks + 1) * link.dimension // blocks))
        noise = full_energy * float(block_sizes @ noise_deviations**2)
        weight_variances = self._xi_variances / link.num_clients**2
        predictions = {
            "expected": to_device(weight_variances, squared_norms) @ squared_norms + noise,
            "bound": float(weight_variances.sum()) * squared_bound + noise,
        }
        if self._bound_paper is not None:
            predictions["bound_paper"] = self._bound_paper * squared_bound
        return predictions

    def _check(self, precoding: Precoding, link: Link) -> Precoding:
        """Hold every scheme, a user's too, to the shapes and to the budget."""
        refused = f"model.scheme = {type(self.scheme).__name__} is refused"
        shape, scale = (link.num_clients, self.channel.subchannels), precoding.receiver_scale
        if np.shape(precoding.beta) != shape or np.shape(scale) not in ((), (1,), shape[1:]):
            raise InputError(
                f"{refused}: beta has the shape {np.shape(precoding.beta)} and receiver_scale "
                f"{np.shape(scale)}, but they must have {shape}, and () or {shape[1:]}"
            )
        if np.iscomplexobj(scale) or not np.isfinite(scale).all():
            raise InputError(f"{refused}: its receiver_scale, {scale}, must be real and finite")
        peak = np.abs(precoding.beta).max() ** 2 / link.budget
        if not peak <= 1 + _BUDGET_ROUNDING and not isinstance(self.scheme, Ideal):
            raise InputError(f"{refused}: |beta|² reaches {peak:.6g} times link.budget, which is the limit")
        return precoding
