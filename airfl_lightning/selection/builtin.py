"""The built-in selection rules."""

import numpy as np

from airfl_lightning.base.federation import Cohort, draw_uniformly
from airfl_lightning.selection.base import Selection, View


class Uniform(Selection):
    """Draw m clients at random, without replacement."""

    def choose(self, view: View) -> Cohort:
        return Cohort(draw_uniformly(view.link.num_clients, view.count, lambda: view.generator))


class RoundRobin(Selection):
    """Take the next m clients in the order of their ids, and start again after the last."""

    def choose(self, view: View) -> Cohort:
        return Cohort(((view.round_index - 1) * view.count + np.arange(view.count)) % view.link.num_clients)


class BestChannel(Selection):
    """Take the m largest ‖ĥ_k‖², averaged over the sub-channels (after Amiri, Gündüz, Kulkarni and Poor).

    Args:
        path_loss: Multiply by the power gain d_k^(−α) first, which favours near clients.
    """

    reads = frozenset({"estimates"})

    def __init__(self, path_loss: bool = False) -> None:
        self.path_loss = path_loss

    def choose(self, view: View) -> Cohort:
        gains = (view.estimates.real**2 + view.estimates.imag**2).sum(2).mean(1)
        if self.path_loss:
            gains *= view.link.gains[:, 0] ** 2
        return Cohort(np.argsort(-gains, kind="stable")[: view.count])


class NormProportional(Selection):
    """Pick client k with the probability π_k = min(1, c p_k ‖g_k‖), where those add up to m, and weigh it by p_k/π_k.

    That is unbiased for Σ p_k g_k (after Chen, Horváth and Richtárik). A client whose norm is 0 is never picked.
    """

    reads = frozenset({"norms"})

    def choose(self, view: View) -> Cohort:
        probabilities = _capped_probabilities(view.shares * view.norms, view.count)
        certain, open_ = np.flatnonzero(probabilities == 1), np.flatnonzero((probabilities > 0) & (probabilities < 1))
        # Systematic sampling: the probabilities lie end to end, under a comb with its teeth 1 apart.
        ends = np.cumsum(probabilities[open_])
        teeth = view.generator.random() + np.arange(view.count - len(certain) if len(open_) else 0)
        clients = np.union1d(certain, open_[np.minimum(np.searchsorted(ends, teeth, "right"), len(open_) - 1)])
        return Cohort(clients, view.shares[clients] / probabilities[clients])


def _capped_probabilities(sizes: np.ndarray, count: int) -> np.ndarray:
    """min(1, c sizes) with the sum ``count``, or as near to it as the sizes above 0 allow.

    >>> _capped_probabilities(np.array([9.0, 0.0, 1.0, 3.0]), 2)
    array([1.  , 0.  , 0.25, 0.75])
    """
    if np.count_nonzero(sizes) <= count:
        return (sizes > 0).astype(float)
    # With the j largest capped, the others share count − j. Too few or too many caps give a smaller c.
    sums_of_the_rest = np.cumsum(np.sort(sizes))[::-1][:count]
    return np.minimum(1, sizes * ((count - np.arange(count)) / sums_of_the_rest).max())
