"""Running a client's rule safely, whoever wrote it."""

import copy
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from airfl_lightning.base.federation import Cohort, Federation
from airfl_lightning.base.randomness import Purpose, seeded_globals, torch_seed
from airfl_lightning.base.tensors import exact_arithmetic, to_device
from airfl_lightning.clients.base import ClientContext, ClientRule
from airfl_lightning.clients.table import BUILT_IN, facts_of
from airfl_lightning.transforms.base import Context
from airfl_lightning.transforms.caller import Caller

_POSITION = 2**16  # beyond any list of transforms, so that the rule's random numbers are its own


class RuleRunner(Caller):
    """A copy of a rule, in one run. In each round, call ``begin``, take a ``steering`` for each chunk, and ``observe``.

    Attributes:
        is_built_in: If not, it gets one client at a time, with that client's seed and with copies of what it may read.
            So one client cannot change another's result, and no result depends on how clients are grouped.
    """

    def __init__(self, rule: ClientRule, seed: int, size: int) -> None:
        self.rule, self.facts, self.is_built_in = copy.deepcopy(rule), facts_of(rule), type(rule) in BUILT_IN
        start = Context(round_index=0, size=size, seed=seed, position=_POSITION)
        super().__init__(f"model.client = {type(rule).__name__}", start)

    @property
    def callee(self) -> ClientRule:
        return self.rule

    def begin(
        self,
        round_index: int,
        cohort: Cohort,
        federation: Federation,
        steps: int,
        learning_rate: float,
        parameters: Tensor,
    ) -> None:
        """``parameters`` is w, flat."""
        self._round = ClientContext(
            round_index=round_index,
            size=self.start.size,
            clients=cohort.clients,
            shared_state=self.shared_state,
            seed=self.start.seed,
            position=self.start.position,
            steps=steps,
            learning_rate=learning_rate,
            parameters=parameters,
            sums=parameters.new_zeros((0, self.start.size)),
            weights=to_device(federation.weights_of(cohort)[:, None], parameters),
            shares=to_device(federation.shares[cohort.clients, None], parameters),
            num_clients=federation.num_clients,
        )

    def steering(self, positions: slice) -> "RuleSteering":
        """For the clients at these positions in the round."""
        whole = self._round
        groups = [positions] if self.is_built_in else [slice(i, i + 1) for i in range(positions.start, positions.stop)]
        contexts = [
            replace(
                whole,
                clients=whole.clients[group],
                weights=whole.weights[group],
                shares=whole.shares[group],
                state=self.memory.rows(whole.clients[group], self.initial_state, whole.parameters),
                scratch={},
            )
            for group in groups
        ]
        return RuleSteering(self, contexts)

    def observe(self, update: Tensor) -> None:
        self.check_shared_state("`start`, `direction` or `finish`")
        with exact_arithmetic(update.device):
            self.call_observe(update, _with_copies(replace(self._round, step=self._round.steps)))

    def check_weights(self, cohort: Cohort, federation: Federation) -> None:
        if not self.facts.needs_proportional_weights or federation.rule is None:
            return
        ratios = federation.weights_of(cohort) / federation.shares[cohort.clients]
        if not np.allclose(ratios, ratios[:1], rtol=1e-6, atol=0):
            raise self.refusal(
                f"model.selection = {federation.rule.name} gives weights q_k that are not proportional to the "
                "clients' shares p_k, so the server cannot work out its state from ĝ. Use a selection that keeps the "
                "usual weights, such as Uniform or BestChannel"
            )


class RuleSteering:
    """The rule at work on the C clients of one chunk, with one context for each group that it is called for."""

    def __init__(self, runner: RuleRunner, contexts: list[ClientContext]) -> None:
        self._runner, self._contexts = runner, contexts
        self._sizes = [len(context.clients) for context in contexts]
        self._state_shapes = [_shapes(context.state) for context in contexts]

    def start(self) -> Tensor | None:
        like = self._contexts[0].parameters
        zeros = like.new_zeros(()).expand(sum(self._sizes), len(like))
        offsets = self._each("start", 0, zeros)
        if all(offset is None for offset in offsets):
            return None
        return torch.cat([zeros[:size] if x is None else x for x, size in zip(offsets, self._sizes, strict=True)])

    def direction(self, gradients: Tensor, sums: Tensor, step: int) -> Tensor:
        return self._joined(self._each("direction", step, sums, gradients))

    def finish(self, sums: Tensor) -> Tensor:
        updates = self._joined(self._each("finish", self._contexts[0].steps, sums, sums))
        for context in self._contexts:
            self._runner.memory.keep(context.clients, context.state)
        return updates

    def _each(self, method: str, step: int, sums: Tensor, *rows: Tensor) -> list[Tensor | None]:
        """What ``method`` gives for each group. Only ``start`` takes no ``rows``, and only it may give None."""
        runner, results = self._runner, []
        parts = (tensor.split(self._sizes) for tensor in (sums, *rows))
        for context, shapes, own_sums, *own_rows in zip(self._contexts, self._state_shapes, *parts, strict=True):
            given, seeded = replace(context, step=step, sums=own_sums), nullcontext()
            if not runner.is_built_in:
                runner.watch_shared_state()
                stream = (step + len(rows)) << 32 | int(context.clients[0])  # `start` comes before step 0
                seed = torch_seed(context.seed, Purpose.CLIENT_RULE, context.round_index, stream)
                given, seeded = _with_copies(given), seeded_globals(seed, sums.device)  # type: ignore[assignment]
            with seeded:
                result = runner.call(method, *own_rows, given)
            if _shapes(context.state) != shapes:
                raise runner.state_refusal(method)
            if result is not None or rows:
                result = runner.checked_rows(method, result, list(own_sums.shape), sums)
            results.append(result if runner.is_built_in or result is None else result.clone())
        return results

    @staticmethod
    def _joined(results: list) -> Tensor:
        return results[0] if len(results) == 1 else torch.cat(results)


def _shapes(state: dict[str, Tensor]) -> dict[str, torch.Size | None]:
    return {name: tensor.shape if isinstance(tensor, Tensor) else None for name, tensor in state.items()}


def _with_copies(context: ClientContext) -> ClientContext:
    """The rule may change these in place, and no later call will see it."""
    copies = {name: getattr(context, name).clone() for name in ("parameters", "sums", "weights", "shares")}
    return replace(context, clients=context.clients.copy(), **copies)
