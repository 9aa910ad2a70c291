"""A scheme's own ``encode`` and ``decode``, as a transform."""

import warnings

import torch
from torch import Tensor

from airfl_lightning.errors import ResultWarning
from airfl_lightning.transforms.base import Context, Transform
from airfl_lightning.transforms.probe import Findings, probe
from airfl_lightning.transforms.runner import Runner
from airfl_lightning.wireless.link import Link
from airfl_lightning.wireless.schemes.base import Scheme
from airfl_lightning.wireless.schemes.built_in import BUILT_IN

_CURE = "Write it as a Transform, which has each client's id and state, and list that in model.transforms"


class _AsTransform(Transform):
    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme

    def encode(self, rows: Tensor, context: Context) -> Tensor:
        return self.scheme.encode(rows)

    def decode(self, rows: Tensor, context: Context) -> Tensor:
        return self.scheme.decode(rows[0])[None]


class Coding:
    """It runs inside the uplink, after clipping, so the error that it makes counts as the radio's.

    A scheme is told neither the round nor whose rows it has. One that remembers, or that looks across rows, is
    therefore right only while every call brings all K clients.

    Attributes:
        needs_all_clients: Why its ``encode`` does, if that is so.
    """

    def __init__(self, scheme: Scheme, seed: int, link: Link) -> None:
        start = Context(round_index=0, size=link.dimension, seed=seed, position=0)
        self.runner = Runner(_AsTransform(scheme), f"model.scheme = {type(scheme).__name__}", start)
        findings = Findings([], [], set())
        if type(scheme) not in BUILT_IN:
            findings = probe(self.runner, link.clients_per_round, link.dimension, torch.zeros(0))
        self.runner.one_by_one = findings.one_by_one
        self._remembers = next((f"its `{method}` remembers earlier calls" for method in findings.remembering), None)
        self.needs_all_clients = self._remembers if "encode" in findings.remembering else None
        if findings.mixing and not self.needs_all_clients:
            self.needs_all_clients = "its `encode` depends on which rows come together"
        if link.federation is not None and link.federation.leaves_clients_out:
            self.check_grouping("each round draws other clients")
        if reason := self.needs_all_clients or self._remembers:
            message = f"{self.runner.label}: {reason}, which is right only in a run that is never split. {_CURE}."
            warnings.warn(message, ResultWarning, stacklevel=1)

    def check_grouping(self, how_split: str) -> None:
        if self.needs_all_clients:
            raise self.runner.refusal(f"{self.needs_all_clients}, and {how_split}. {_CURE}")

    def check_resuming(self) -> None:
        if self._remembers:
            raise self.runner.refusal(f"{self._remembers}, which no checkpoint holds, so it cannot resume. {_CURE}")
