"""The benchmark runs, and its references do the work that they claim. No time is judged here."""

import importlib
import runpy
import sys

import pytest
import pytorch_lightning as pl
import torch
from generated_networks import Batches, train_clients
from support import CHECKOUT

from airfl_lightning.gradients import products
from airfl_lightning.networks import MLP


@pytest.fixture(autouse=True)
def _on_the_path(monkeypatch):
    monkeypatch.syspath_prepend(CHECKOUT)


def test_the_round_by_hand_has_the_true_norms_and_sums():
    by_hand = importlib.import_module("benchmarks.by_hand")
    network, batches, weights = MLP([5, 4]).build((1, 4, 4), 3).double(), Batches(3, 4), torch.randn(3).double()
    pairs = by_hand.factors(list(network.layers[1::2]), *batches.take(slice(3)))
    rows = train_clients(network, batches)[0]
    torch.testing.assert_close(by_hand.squared_norms(pairs), rows.square().sum(1))
    torch.testing.assert_close(by_hand.weighted_sum(pairs, weights), weights @ rows)


@pytest.mark.slow
def test_one_case_runs_alone(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmarks", "tight", "--device=cpu", "--blocks=1", "--runs=1"])
    monkeypatch.setattr(torch, "set_num_threads", lambda count: None)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # so that it is put back
    runpy.run_module("benchmarks", run_name="__main__")
    header, _, row = (line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("|"))
    cells = dict(zip(header, row, strict=True))
    assert (cells["name"], cells["its engine"]) == ("`tight`", "`factored`")
    assert float(cells["`auto`"].strip("*")) > 0


@pytest.mark.slow
@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="needs a torch with oneDNN")
def test_the_kernel_that_the_floor_lacks_is_off_unless_asked_for(monkeypatch, tiny):
    speed, calls, kernel = importlib.import_module("benchmarks.speed"), [], products.onednn_product
    monkeypatch.setattr(products, "_FEWEST_MULTIPLICATIONS", 1)
    monkeypatch.setattr(products, "prove_onednn", lambda: True)
    monkeypatch.setattr(products, "onednn_product", lambda *pair: calls.append(1) or kernel(*pair))
    flags = dict(flag.removeprefix("--").split("=") for flag in [*tiny, "--trainer.max_steps=1"])
    speed.fit(pl.Callback(), flags)
    assert not calls
    speed.fit(pl.Callback(), flags, amd_kernel=True)
    assert calls
