"""Which engine a network gets, what the user is told, and what the proof leaves behind."""

import copy
import re

import pytest
import torch
import torch.nn.functional as F
from generated_networks import (
    BLOCKS,
    ENGINES,
    FACTORABLE,
    WIDTH,
    Apply,
    Batches,
    assert_exact,
    build,
    engine_rows,
    linear,
    options_for,
    select_engine,
)
from support import fit, summary
from torch import nn

from airfl_lightning import InputError
from airfl_lightning.gradients.layers import LAYERS
from airfl_lightning.networks import CNN, MLP, ResNet


@pytest.mark.parametrize("local_steps", [1, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", BLOCKS)
def test_factored_serves_what_it_can_and_refuses_the_rest(name, local_steps, gpu):
    network, batches = build(BLOCKS[name]), Batches(4, 4)
    automatic = select_engine("auto", network, batches, 4, "cuda", **options_for(name, local_steps=local_steps))
    assert (automatic.name == "factored") == (automatic.remark is None) == (name in FACTORABLE), automatic.remark
    assert name not in FACTORABLE or automatic.clients_per_chunk >= 4
    assert_exact(automatic, batches)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("PReLU", r"the parameter 2.weight \(PReLU\) is used outside"),
        ("tied", r"the parameter 2.0.weight \(Linear\) is used more than once"),
        ("centred by hand", r"in the layer '2' \(Apply\), samples interact"),
        ("embedding scaled by frequency", r"in the layer '2.layers.0' \(Embedding\), max_norm or scale_grad_by_freq"),
        ("samples on the second axis", r"the gradients of the parameter 2.layers.0.bias \(Linear\) differ"),
    ],
)
def test_the_cause_is_named_in_a_refusal_and_in_the_remark_of_auto(name, reason):
    with pytest.raises(InputError, match=f"engine factored is refused for this network: {reason}"):
        select_engine("factored", build(BLOCKS[name]), Batches(4, 4), 4)
    remark = select_engine("auto", build(BLOCKS[name]), Batches(4, 4), 4).remark
    assert re.match(f"model.gradients = auto leaves the fast path for the vmap engine, because {reason}", remark)


def test_other_random_layers_run_one_client_at_a_time():
    network, batches = build(BLOCKS["alpha dropout"], BLOCKS["dropout"]), Batches(4, 4)
    for name, chosen in (("auto", "loop"), ("factored", "factored")):
        engine = select_engine(name, network, batches, 4, is_random=True)
        assert (engine.name, engine.clients_per_chunk) == (chosen, 1)
        assert "in the layer '2' (AlphaDropout), it draws random numbers" in engine.remark
        assert_exact(engine, batches)


def _unless_a_weight_is_zero(part, weights, total):
    if weights.all():
        total += weights @ part.rows()


@pytest.mark.parametrize(
    ("target", "fault", "block"),
    [
        ("layers.linear.FactoredWeight.plus", lambda self, other: other, "linear"),
        ("layers.linear.FactoredWeight.add_block_weighted_sum", lambda *_: None, "linear"),
        ("layers.linear.FactoredWeight.add_weighted_sum", _unless_a_weight_is_zero, "linear"),
        ("layers.linear.FactoredWeight.times", lambda self, factor: self, "linear"),
        ("layers.linear.FactoredWeight.write_entries", lambda *_: None, "linear"),
        ("layers.embedding.LookedUpRows.write_rows", lambda self, clients, out: out.zero_(), "embedding"),
        ("layers.embedding.LookedUpRows.look_up", lambda self, ids: torch.zeros(*ids.shape, 4), "embedding"),
        ("streams.ClientStreams.for_each", lambda *_: None, "dropout"),
        ("joint.JointPass.tracks", lambda *_: False, "batch norm"),
    ],
)
def test_the_proof_notices_a_broken_fast_path(target, fault, block, monkeypatch):
    monkeypatch.setattr(f"airfl_lightning.gradients.{target}", fault)
    options = options_for(block, local_steps=3) | {"proximal": 1e-9}
    engine = select_engine("auto", build(BLOCKS[block]), Batches(3, 2), 3, **options)
    assert "differ from plain autograd's" in engine.remark


@pytest.mark.parametrize("name", ["auto", *ENGINES])
@pytest.mark.parametrize("last", ["dropout", "centred by hand"])
def test_choosing_leaves_the_network_and_the_generator_as_they_were(name, last):
    network = build(*(BLOCKS[block] for block in ("batch norm", "batch norm in evaluation mode", "dropout", last)))
    before, generator_state = copy.deepcopy(network), torch.get_rng_state()
    select_engine(name, network, Batches(3, 4), 3, is_random=True, local_steps=2)
    torch.testing.assert_close(network.state_dict(), before.state_dict(), rtol=0, atol=0)
    assert [layer.training for layer in network.modules()] == [layer.training for layer in before.modules()]
    assert all(parameter.grad is None for parameter in network.parameters())
    assert torch.equal(torch.get_rng_state(), generator_state)


@pytest.mark.parametrize("name", ["auto", *ENGINES])
@pytest.mark.parametrize("place", ["forward", "backward", "loss"])
@pytest.mark.parametrize("error", [RuntimeError("my own mistake"), InputError("my own refusal")])
def test_an_error_in_the_users_code_reaches_them_unchanged(name, place, error):
    def fail(*_):
        raise error

    blocks = {"forward": fail, "backward": lambda x: (x.register_hook(fail), x)[1], "loss": torch.tanh}
    options = {"loss": fail} if place == "loss" else {}
    with pytest.raises(type(error)) as caught:
        select_engine(name, build(lambda: Apply(blocks[place])), Batches(3, 4), 3, **options)
    assert caught.value is error


class TiedInAList(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = linear()
        self.tied = [self.layer.weight]

    def forward(self, x):
        return self.layer(x).tanh() @ self.tied[0]


def pruned():
    layer = linear().double()
    layer.weight.register_hook(lambda gradient: gradient.tril())
    return layer


@pytest.mark.parametrize("block", [TiedInAList, pruned])
def test_what_only_real_parameters_know_is_left_to_the_loop(block):
    assert select_engine("auto", build(block), Batches(3, 4), 3).name == "loop"


def test_a_probe_that_crashes_the_network_only_rules_out_the_fast_path():
    def lookup():
        return Apply(lambda x, table: table(x.abs().long()).sum(1), nn.Embedding(9, WIDTH).requires_grad_(False))

    network = nn.Sequential(nn.Flatten(), lookup(), nn.Linear(WIDTH, 3)).double()
    assert_exact(select_engine("auto", network, Batches(3, 4), 3), Batches(3, 4))


def test_factored_notices_a_use_that_begins_in_mid_run():
    late = []
    network, batches = build(lambda: Apply(lambda x, a: a(x) + (a.bias if late else 0), linear())), Batches(3, 4)
    engine = select_engine("factored", network, batches, 3)
    late.append(True)
    with pytest.raises(InputError, match=r"used outside.*model.gradients = loop") as caught:
        engine_rows(engine, batches)
    assert "auto" not in str(caught.value)  # which may be what chose this engine


def test_branching_on_values_is_left_to_the_loop():
    network, batches = build(lambda: Apply(lambda x: -x if x.abs().max() > 1e20 else x)), Batches(3, 4)
    for name in ("factored", "vmap"):
        with pytest.raises(InputError, match=f"engine {name} is refused"):
            select_engine(name, network, batches, 3)
    assert select_engine("auto", network, batches, 3).name == "loop"


def test_factored_notices_random_numbers_that_begin_in_mid_run():
    late = []
    network = build(BLOCKS["dropout"], lambda: Apply(lambda x: x + torch.randn_like(x) if late else x))
    engine = select_engine("factored", network, Batches(3, 4), 3, is_random=True)
    late.append(True)
    with pytest.raises(InputError, match="it draws random numbers"):
        engine_rows(engine, Batches(3, 4))


@pytest.mark.parametrize("network", [MLP, CNN])
def test_the_built_in_networks_take_the_fast_path(network):
    engine = select_engine("auto", network().build((1, 4, 4), 3).double(), Batches(2, 4), 2)
    assert engine.name == "factored"
    assert_exact(engine, Batches(2, 4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("normalization", "device_type", "name"),
    [("batch", "cpu", "loop"), ("batch", "cuda", "factored"), ("group", "cpu", "factored")],
)
def test_the_resnet_takes_the_fast_path_where_that_pays(normalization, device_type, name, gpu):
    network, batches = ResNet(8, 4, normalization).build((1, 8, 8), 3).double(), Batches(2, 4, shape=(1, 8, 8))
    engine = select_engine("auto", network, batches, 2, device_type)
    assert (engine.name, "(BatchNorm)" in (engine.remark or "")) == (name, name == "loop")
    assert_exact(engine, batches)


@pytest.mark.slow
def test_a_run_says_once_why_it_leaves_the_fast_path_and_keeps_its_engine_on_resuming(tiny, capsys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.delitem(LAYERS, F.linear)
        fit("run", *tiny, "--trainer.max_steps=2")
    assert "".join(capsys.readouterr()).count("leaves the fast path for the vmap engine, because the parameter") == 1
    assert summary(fit("run", *tiny))["engine"] == "vmap"
    assert summary(fit("fresh", *tiny))["engine"] == "factored"
    assert "fast path" not in "".join(capsys.readouterr())
