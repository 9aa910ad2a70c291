"""The AirComp layer."""

import copy
from collections.abc import Callable, Iterable

import numpy as np
from torch import Tensor, nn

from airfl_lightning.base.checks import NUM_CLIENTS
from airfl_lightning.base.federation import Federation
from airfl_lightning.base.lookahead import Lookahead
from airfl_lightning.base.randomness import resolve_seed
from airfl_lightning.errors import InputError
from airfl_lightning.gradients.chunk import ClientGradients, DenseGradients
from airfl_lightning.transforms.base import BITS_PER_FLOAT
from airfl_lightning.wireless.aggregation import Aggregation
from airfl_lightning.wireless.air import carry
from airfl_lightning.wireless.channel import Channel
from airfl_lightning.wireless.diagnostics import Diagnostics
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.literal import LiteralRound, sends_twice
from airfl_lightning.wireless.plan import Plan
from airfl_lightning.wireless.power import PowerBudget
from airfl_lightning.wireless.reception import Reception
from airfl_lightning.wireless.schemes.base import Scheme
from airfl_lightning.wireless.schemes.orthogonal import OrthogonalScheme
from airfl_lightning.wireless.schemes.symbols import SymbolScheme
from airfl_lightning.wireless.schemes.truncated import TruncatedInversion
from airfl_lightning.wireless.slots import Slots
from airfl_lightning.wireless.traits import traits_of
from airfl_lightning.wireless.uplinks.analog import AnalogUplink
from airfl_lightning.wireless.uplinks.base import Uplink
from airfl_lightning.wireless.uplinks.direct import DirectUplink
from airfl_lightning.wireless.uplinks.orthogonal import OrthogonalUplink
from airfl_lightning.wireless.uplinks.symbolic import SymbolUplink


class AirComp(nn.Module):
    """Sum the clients' gradients over a fading channel, and recover their weighted mean from the noisy real part.

    The draws depend on the seed and the round alone, so two layers with one seed meet the same channel.

    Args:
        channel: By default, the paper's.
        power: By default, the paper's.
        scheme: By default, truncated inversion at the optimal threshold. The layer works on a copy.
        seed: By default the one given to Lightning's ``seed_everything``, else 0.
        slots: J. A round's clients are dealt into this many groups, which send one after another.
        aggregation: How the server joins the slots; by default ``Mean``.
        cpu_noise: Draw the receiver's noise on the CPU even for gradients on a GPU, which otherwise draws other noise.

    Attributes:
        splits_error: Set it to get the error budget in each ``Reception`` that has diagnostics.

    >>> import torch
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
        slots: int = 1,
        aggregation: Aggregation | None = None,
        cpu_noise: bool = False,
    ) -> None:
        super().__init__()
        self.channel = channel or Channel()
        self.power = power or PowerBudget()
        self.scheme = copy.deepcopy(scheme or TruncatedInversion())
        self.seed = resolve_seed(seed)
        self.cpu_noise = cpu_noise
        self.splits_error = False
        self._slots = Slots(slots, aggregation, self.seed)
        self._uplink: Uplink | None = None

    @property
    def uplink(self) -> Uplink:
        """The radio as ``prepare`` set it up for this run. It plans the rounds, and sees no gradient."""
        if self._uplink is None:
            raise RuntimeError("The layer has no link before its first call or `prepare`")
        return self._uplink

    radio = uplink  # its name in release 0.2

    @property
    def link(self) -> Link:
        return self.uplink.link

    @property
    def is_unbiased(self) -> bool:
        return self.uplink.claims.is_unbiased

    @property
    def empty_claims(self) -> dict[str, str]:
        """Each claim that does not hold in this setting, with the reason."""
        return self.uplink.claims.empty

    @property
    def checksum(self) -> str | None:
        """The checksum of a recorded channel's file, or None for any other channel."""
        return self.uplink.channel.fading.checksum

    @property
    def needs_rows(self) -> bool:
        """Whether ``aggregate`` will ask its chunks for the gradients themselves."""
        return traits_of(self.scheme).encodes

    def prepare(
        self, num_clients: int, dimension: int, federation: Federation | None = None, payload_bits: float | None = None
    ) -> None:
        """Place the K clients and let the scheme fix its constants. Calling the layer does this too.

        Args:
            dimension: n, the entries that a client sends.
            federation: The clients' weights and sampling. By default all take part, with the weight 1/K.
            payload_bits: A message's length on a digital uplink. By default 32 for each entry.
        """
        federation = federation or Federation.equal(NUM_CLIENTS.check_whole("data.num_clients", num_clients))
        if federation.num_clients != num_clients:
            raise InputError(f"A federation of {federation.num_clients} clients is refused for {num_clients} clients")
        message = dimension, payload_bits or BITS_PER_FLOAT * dimension
        is_prepared = self._uplink and (self.link.dimension, self.link.payload_bits) == message
        if is_prepared and _are_alike(self.uplink.federation, federation):
            return
        self._uplink = _uplink_for(self.scheme)(
            self.channel, self.power, self.scheme, self.seed, federation, *message, self._slots
        )
        self._uplink.cpu_noise = self.cpu_noise

    def forward(self, gradients: Tensor, round_index: int) -> Reception:
        """One round on the real gradients [m, n] of its clients. Give each round its own ``round_index``."""
        if gradients.ndim != 2 or not gradients.is_floating_point():
            raise InputError(
                f"gradients of shape {list(gradients.shape)} and {gradients.dtype} are refused: "
                "they must be real floats, [clients, entries]"
            )
        prepared = self._uplink and (self.link.clients_per_round, self.link.dimension)
        if prepared != gradients.shape:
            if prepared and self.link.federation is not None:
                raise InputError(
                    f"gradients of shape {list(gradients.shape)} are refused: a round has {list(prepared)}"
                )
            self.prepare(*gradients.shape)
        return self.aggregate([DenseGradients(slice(None), gradients)], self.plan(round_index, gradients))

    def planner(self, like: Tensor) -> Callable[[int], Plan]:
        """Plan consecutive rounds as ``plan`` does, but several at a time, which is faster."""
        return Lookahead(lambda rounds: self.uplink.plan(rounds).each_round(like), self.uplink.rounds_at_once)

    def plan(self, round_index: int, like: Tensor) -> Plan:
        """Plan a round whose clients are drawn uniformly, for messages with the device and dtype of ``like``."""
        return self.uplink.plan(range(round_index, round_index + 1)).each_round(like)[0]

    def aggregate(
        self,
        chunks: Iterable[ClientGradients],
        plan: Plan,
        *,
        diagnostics: bool = True,
        sum_over_ranks: Callable[[Tensor], object] = lambda tensor: None,
        adds_noise: bool = True,
        rehearsal: Iterable[ClientGradients] | None = None,
    ) -> Reception:
        """One round on this process's clients. Exactly one process adds the noise.

        Impairments at the clients need the messages twice. ``rehearsal`` then gives them the first time, and without
        it the ``chunks`` are kept.
        """
        uplink = self.uplink
        observer = Diagnostics(uplink, plan, self.splits_error) if diagnostics else None
        if not uplink.is_literal or not len(plan.clients):
            return carry(uplink, plan, chunks, observer, sum_over_ranks, adds_noise)
        if rehearsal is None and sends_twice(uplink):
            chunks = rehearsal = list(chunks)
        return LiteralRound(uplink, plan, sum_over_ranks).carry(chunks, rehearsal or (), observer, adds_noise)


def _uplink_for(scheme: Scheme) -> type[Uplink]:
    if isinstance(scheme, OrthogonalScheme):
        return OrthogonalUplink
    if isinstance(scheme, SymbolScheme):
        return SymbolUplink
    return AnalogUplink if scheme.over_the_air else DirectUplink


def _are_alike(one: Federation, other: Federation) -> bool:
    same_draws = (one.clients_per_round, one.seed, one.rule) == (other.clients_per_round, other.seed, other.rule)
    return same_draws and np.array_equal(one.shares, other.shares)
