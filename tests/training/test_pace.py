"""When a run writes its logs."""

from types import SimpleNamespace

import pytest
import torch

from airfl_lightning.training import pace


@pytest.mark.parametrize(
    ("processes", "round_s", "due_rounds"),
    [
        (1, 1 / 8, [8, 16, 24, 32]),
        (2, 1 / 8, [1, 3, 7, 15, 23, 31]),  # the gaps double until they last a second
        (2, 3.0, list(range(1, 33))),
    ],
)
def test_a_round_is_due_about_once_a_second(processes, round_s, due_rounds, monkeypatch):
    index = 0
    monkeypatch.setattr(pace, "time", SimpleNamespace(monotonic=lambda: index * round_s))
    ranks = SimpleNamespace(count=processes, sum=lambda tensor: tensor * processes)
    clock, found = pace.Pace(ranks, torch.device("cpu")), []
    for index in range(1, 33):
        if clock.is_due():
            found.append(index)
    assert found == due_rounds
