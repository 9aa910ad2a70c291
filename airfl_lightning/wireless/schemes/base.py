"""What a transmission scheme is."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from torch import Tensor

from airfl_lightning.wireless.link import Link


class Precoding(NamedTuple):
    """One round's plan: client k sends ``beta[k] · g_k / G``, and ĝ = ``G · receiver_scale · Re(y)``.

    Attributes:
        beta: Complex [K, S], with |β|² ≤ ``link.budget``; 0 for a client that stays silent.
        receiver_scale: A number, or one per sub-channel [S]. If all are 0, the round makes no update.
    """

    beta: np.ndarray
    receiver_scale: float | np.ndarray


class Scheme(ABC):
    """How clients precode and how the server scales. A scheme sees the estimates ĥ, never the true h.

    Only ``precode`` is required. It must be a function of its arguments and of what ``prepare`` stored:
    every process calls it, and checkpoints hold no scheme state.

    Attributes:
        unbiased: Whether E[ĝ] = g, over the fading and the noise.
        threshold: γ after ``prepare``, for a scheme that truncates.
        over_the_air: If false, the clients reach the server without fading, path loss, noise or a budget.
    """

    unbiased: bool = False
    threshold: float | None = None
    over_the_air: bool = True

    def prepare(self, link: Link) -> None:  # noqa: B027
        """Compute the constants that hold for the whole run."""

    @abstractmethod
    def precode(self, estimates: np.ndarray, link: Link) -> Precoding:
        """Plan one round from the estimates ĥ, complex [K, S]."""

    def xi_variances(self, link: Link) -> float | np.ndarray | None:
        """Var ξ_k, one number or [K], which gives an unbiased scheme its ``expected`` and ``bound``.

        The formula behind them needs weights ξ_k that are independent between clients.
        """
        return None

    def bound_paper(self, link: Link) -> float | None:
        """Theorem 1 as printed, per unit G², for the one scheme that it describes."""
        return None

    def encode(self, gradients: Tensor) -> Tensor:
        """The clients' half of a scheme that acts on entries: [clients, d] to the symbols that they send."""
        return gradients

    def symbol_bound(self, link: Link) -> float | None:
        """The largest norm that ``encode`` can return, if that is not G."""
        return None

    def decode(self, received: Tensor) -> Tensor:
        """The server's half: the scaled real part [d] to the update direction [d]."""
        return received


def overrides(scheme: Scheme, method: str) -> bool:
    return getattr(type(scheme), method) is not getattr(Scheme, method)


def vouches_for(scheme: Scheme, claim: str) -> bool:
    """Whether a claim, such as ``unbiased``, was made by a class that knew what this scheme sends.

    A subclass that changes the transmission must not inherit its parent's bounds.
    """

    def depth(name: str) -> int:
        return next(index for index, owner in enumerate(type(scheme).__mro__) if name in vars(owner))

    return claim in vars(scheme) or depth(claim) <= min(map(depth, ("precode", "encode", "decode")))
