"""The AirComp layer."""

import copy
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor, nn

from airfl_lightning.base.checks import NUM_CLIENTS
from airfl_lightning.base.federation import Federation
from airfl_lightning.base.randomness import resolve_seed
from airfl_lightning.base.tensors import may_read, to_device
from airfl_lightning.errors import InputError
from airfl_lightning.gradients.chunk import ClientGradients, DenseGradients
from airfl_lightning.wireless.channel import Channel
from airfl_lightning.wireless.codec import Codec
from airfl_lightning.wireless.diagnostics import Diagnostics
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.power import PowerBudget
from airfl_lightning.wireless.radio import Radio
from airfl_lightning.wireless.reception import Reception
from airfl_lightning.wireless.round_plan import Planner, RoundPlan, plan_rounds
from airfl_lightning.wireless.schemes.base import Scheme, overrides, scheme_refusal
from airfl_lightning.wireless.schemes.truncated import TruncatedInversion
from airfl_lightning.wireless.superposition import Superposition, spread_over_entries

_SYMBOL_ROUNDING = 1e-3


class AirComp(nn.Module):
    """Sum the clients' gradients over a fading channel, and recover their weighted mean from the noisy real part.

    The draws depend on the seed and the round alone, so two layers with one seed meet the same channel.

    Args:
        channel: By default, the paper's.
        power: By default, the paper's.
        scheme: By default, truncated inversion at the optimal threshold. The layer works on a copy.
        seed: By default the one given to Lightning's ``seed_everything``, else 0.

    Attributes:
        splits_error: Set it to get the error budget in each ``Reception`` that has diagnostics.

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
        self.splits_error = False
        self._radio: Radio | None = None

    @property
    def radio(self) -> Radio:
        """The half of the layer that needs no gradient."""
        if self._radio is None:
            raise RuntimeError("The layer has no link before its first call or `prepare`")
        return self._radio

    @property
    def link(self) -> Link:
        return self.radio.link

    @property
    def is_unbiased(self) -> bool:
        return self.radio.claims.is_unbiased

    @property
    def empty_claims(self) -> dict[str, str]:
        """Each claim that does not hold in this setting, with the reason."""
        return self.radio.claims.empty

    @property
    def checksum(self) -> str | None:
        """Of the file that a recorded channel comes from."""
        return self.radio.medium.fading.checksum

    @property
    def needs_rows(self) -> bool:
        """Whether ``aggregate`` will ask its chunks for the gradients themselves."""
        return overrides(self.scheme, "encode")

    def prepare(self, num_clients: int, dimension: int, federation: Federation | None = None) -> None:
        """Place the K clients and let the scheme fix its constants. Calling the layer does this too.

        Args:
            federation: The clients' weights and sampling. By default all take part, with the weight 1/K.
        """
        federation = federation or Federation.equal(NUM_CLIENTS.check_whole("data.num_clients", num_clients))
        if federation.num_clients != num_clients:
            raise InputError(f"A federation of {federation.num_clients} clients is refused for {num_clients} clients")
        if self._radio and self.link.dimension == dimension and _are_alike(self._radio.federation, federation):
            return
        radio = Radio(self.channel, self.power, self.scheme, self.seed, federation, dimension)
        self._codec, self._radio = Codec(self.scheme, self.seed, dimension), radio

    def forward(self, gradients: Tensor, round_index: int) -> Reception:
        """One round on the real gradients [m, d] of its clients. Give each round its own ``round_index``."""
        if gradients.ndim != 2 or not gradients.is_floating_point():
            raise InputError(
                f"gradients of shape {list(gradients.shape)} and {gradients.dtype} are refused: "
                "they must be real floats, [clients, entries]"
            )
        prepared = self._radio and (self.link.clients_per_round, self.link.dimension)
        if prepared != gradients.shape:
            if prepared and self.link.federation is not None:
                raise InputError(
                    f"gradients of shape {list(gradients.shape)} are refused: a round has {list(prepared)}"
                )
            self.prepare(*gradients.shape)
        return self.aggregate([DenseGradients(slice(None), gradients)], self.plan(round_index, gradients))

    def planner(self, like: Tensor) -> Callable[[int], RoundPlan]:
        """``plan`` for rounds that follow each other."""
        return Planner(self.radio, like)

    def plan(self, round_index: int, like: Tensor) -> RoundPlan:
        """Fading, truncation and precoding, as the weights w_k with which the clients will arrive."""
        return plan_rounds(self.radio, range(round_index, round_index + 1), like)[0]

    def aggregate(
        self,
        chunks: Iterable[ClientGradients],
        plan: RoundPlan,
        *,
        diagnostics: bool = True,
        sum_over_ranks: Callable[[Tensor], object] = lambda tensor: None,
        adds_noise: bool = True,
    ) -> Reception:
        """One round on this process's clients. Exactly one process adds the noise."""
        dimension = self.link.dimension
        observer = Diagnostics(self.radio.claims, plan, dimension, self.splits_error) if diagnostics else None

        # The channel adds up the clients: Σ w_k g_k.
        air = Superposition(self._codec, plan, dimension, self.power.gradient_bound, observer.taps if observer else ())
        for chunk in chunks:
            air.add(chunk)
        sum_over_ranks(air.per_client)
        squared_norms, sent = air.per_client

        # Power scaling: ζ falls with G, so the recovered noise Re(z)/ζ grows with it.
        squared_bound, symbol_energy = self._largest_energies(squared_norms)
        if adds_noise and self.scheme.over_the_air:
            noise = to_device(self.channel.draw_unit_noise(self.seed, plan.round_index, dimension), air.signal)
            deviations = spread_over_entries(plan.noise_deviations * symbol_energy.sqrt(), dimension)
            air.signal.addcmul_(noise, deviations)
            if observer:
                observer.see_noise(noise, deviations)
        sum_over_ranks(air.signal)

        # Recovery.
        estimate = self._codec.decode(air.signal, plan.round_index)
        divergences = {}
        if observer:
            divergences = observer.finish(estimate, squared_norms, squared_bound, symbol_energy, sum_over_ranks)
        return Reception(
            estimate=estimate,
            clients=plan.clients,
            has_update=plan.has_update,
            squared_norms=squared_norms,
            gradient_bound=squared_bound.sqrt(),
            active_clients=plan.active_clients,
            power_shares=self._power_shares(sent, symbol_energy, plan.round_index),
            **divergences,
        )

    def _largest_energies(self, squared_norms: Tensor) -> tuple[Tensor, Tensor]:
        """G², and the same for the symbols, which is G² too unless the scheme encodes."""
        fixed, for_symbols = self.power.gradient_bound, self.scheme.symbol_bound(self.link)
        squared_bound = squared_norms.max() if fixed is None else squared_norms.new_full((), fixed**2)
        return squared_bound, squared_bound if for_symbols is None else squared_norms.new_full((), for_symbols**2)

    def _power_shares(self, sent: Tensor, symbol_energy: Tensor, round_index: int) -> Tensor | None:
        if not self.scheme.over_the_air:
            return None
        shares = sent / symbol_energy.clamp(min=torch.finfo(sent.dtype).tiny)
        if self._codec.encodes and may_read(shares, round_index) and shares.max() > 1 + _SYMBOL_ROUNDING:
            raise scheme_refusal(
                self.scheme,
                f"its symbols spend {shares.max():.4g} times "
                "the budget. `encode` must not lengthen a gradient, unless `symbol_bound` gives the largest norm",
            )
        return shares


def _are_alike(one: Federation, other: Federation) -> bool:
    same_draws = (one.clients_per_round, one.seed) == (other.clients_per_round, other.seed)
    return same_draws and np.array_equal(one.shares, other.shares)
