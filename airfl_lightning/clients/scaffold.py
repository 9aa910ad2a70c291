"""SCAFFOLD, with one message in place of two."""

import torch
from torch import Tensor

from airfl_lightning.base.checks import Range
from airfl_lightning.clients.base import ClientContext, ClientRule, RuleFacts


class Scaffold(ClientRule):
    """Corrects each step by control variates (after Karimireddy et al., arXiv:1910.06378, their second option).

    Client k keeps v_k, an estimate of its own gradient, and the server keeps v, which should be Σ p_k v_k:

        direction = gradient + v − v_k,    v_k ← v_k + s_k/E − v,    v ← v + (m/K)(ĝ/E − v Σ q_k).

    The server works v out from ĝ, so each round's error in ĝ stays in v, unless there is a decay.

    Args:
        decay: λ. After each round, v and every v_k are multiplied by 1 − λ.
    """

    def __init__(self, decay: float = 0.0) -> None:
        self.decay = Range(0, 1).check("model.client.decay", decay)

    def initial_state(self, size: int) -> dict[str, Tensor]:
        return {"variate": torch.zeros(size), "last_round": torch.tensor([0])}

    def direction(self, gradients: Tensor, context: ClientContext) -> Tensor:
        if context.step == 0:
            # A client catches up on its decay when it next takes part, so a round touches only its own clients.
            rounds_since = (context.round_index - context.state["last_round"]).to(gradients)
            own, servers = context.state["variate"], context.shared_state.get("variate", gradients.new_zeros(()))
            context.scratch["correction"] = servers.addcmul(own, (1 - self.decay) ** rounds_since, value=-1)
        return gradients.add_(context.scratch["correction"])

    def finish(self, sums: Tensor, context: ClientContext) -> Tensor:
        torch.div(sums, context.steps, out=context.state["variate"]).sub_(context.scratch["correction"])
        context.state["last_round"].fill_(context.round_index)
        return sums

    def observe(self, update: Tensor, context: ClientContext) -> None:
        variate = context.shared_state.get("variate", torch.zeros_like(update))
        if len(context.clients):
            # Σ p_k/Σ q_k is m/K under the usual weights, also in a round with fewer than m clients.
            variate = variate + context.shares.sum() * (update / (context.steps * context.weights.sum()) - variate)
        context.shared_state["variate"] = (1 - self.decay) * variate


def facts(rule: Scaffold) -> RuleFacts:
    drift = (
        "Each round's error then stays in the server's control variate for good, and training can end far worse than "
        "under FedAvg. Set model.client.decay, for example to 0.1."
    )
    return RuleFacts(needs_proportional_weights=True, harm_of_errors=None if rule.decay else drift)
