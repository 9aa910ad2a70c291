"""Every engine against plain autograd, client by client."""

import copy
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SCHEMES
from torch import nn
from torch.utils.checkpoint import checkpoint

from airfl_lightning import InputError, wireless
from airfl_lightning.gradients import engine as engine_module
from airfl_lightning.gradients import selection
from airfl_lightning.gradients.chunk import DensePart
from airfl_lightning.gradients.linear import weight_gradients
from airfl_lightning.gradients.work import ClientWork
from airfl_lightning.networks import CNN, MLP
from airfl_lightning.tasks import Classification
from airfl_lightning.wireless import AirComp, Channel, Ideal, PowerBudget

WIDTH = 16
select_engine = partial(selection.select_engine, loss=Classification().loss)


class Batches:
    def __init__(self, num_clients, batch_size, round_index=1, seed=0):
        source = torch.Generator().manual_seed(seed)
        self.inputs = torch.randn(num_clients, batch_size, 1, 4, 4, generator=source, dtype=torch.float64)
        self.labels = torch.randint(3, (num_clients, batch_size), generator=source)
        self.num_clients, self.batch_size, self.round_index = num_clients, batch_size, round_index
        self.clients, self.weights = np.arange(num_clients), np.full(num_clients, 1 / num_clients)

    def take(self, clients, step=0):
        return self.inputs[clients].clone(), self.labels[clients]


class Apply(nn.Module):
    """A function of the activations [N, 16] and of this block's own layers."""

    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers)


def linear(width=WIDTH, **options):
    return nn.Linear(width, width, **options)


def convolution(*layers):
    return nn.Sequential(nn.Unflatten(1, (4, 2, 2)), *layers, nn.Flatten())


def partly_frozen(name):
    layer = linear()
    getattr(layer, name).requires_grad_(False)
    return layer


def tied():
    first, second = linear(), linear()
    second.weight = first.weight
    return nn.Sequential(first, nn.Tanh(), second)


def registered_twice():
    layer = linear()
    return nn.Sequential(layer, nn.Tanh(), layer)


def doubled_by_a_hook():
    layer = linear()
    layer.register_forward_hook(lambda module, inputs, output: 2 * output)
    return layer


def zero_linear():
    layer = linear()
    nn.init.zeros_(layer.weight)
    return layer


FACTORABLE = {
    "linear": linear,
    "no bias": lambda: linear(bias=False),
    "frozen": lambda: linear().requires_grad_(False),
    "frozen weight": lambda: partly_frozen("weight"),
    "frozen bias": lambda: partly_frozen("bias"),
    "unused": lambda: Apply(lambda x, a: x, linear()),
    "discarded output": lambda: Apply(lambda x, a: (a(x), x)[1], linear()),
    "in-place activation": lambda: nn.Sequential(linear(), nn.LeakyReLU(inplace=True), nn.Tanh()),
    "in-place residual": lambda: Apply(lambda x, a: a(x).add_(x).mul_(0.5), linear()),
    "functional": lambda: Apply(lambda x, a: F.gelu(F.linear(x, weight=a.weight, bias=a.bias)), linear()),
    "hook": doubled_by_a_hook,
    "extra axis": lambda: Apply(lambda x, a: a(x.view(-1, 2, 8)).mul_(2).flatten(1), linear(8)),
    "folded axis": lambda: Apply(lambda x, a: a(x.reshape(-1, 4)).view(-1, WIDTH), linear(4)),
    "convolution": lambda: convolution(nn.Conv2d(4, 4, 3, padding=1), nn.ReLU(inplace=True)),
    "grouped convolution": lambda: convolution(
        nn.Conv2d(4, 4, 2, stride=2, padding=2, dilation=3, groups=2, bias=False)
    ),
    "circular convolution": lambda: convolution(nn.Conv2d(4, 4, 3, padding=1, padding_mode="circular")),
    "plain layer norm": lambda: nn.LayerNorm(WIDTH, elementwise_affine=False),
}
OTHERS = {
    "same padding": lambda: convolution(nn.Conv2d(4, 4, 3, padding="same")),
    "transposed convolution": lambda: convolution(nn.ConvTranspose2d(4, 4, 1)),
    "layer norm": lambda: nn.LayerNorm(WIDTH),
    "group norm": lambda: nn.GroupNorm(2, WIDTH),
    "batch statistics": lambda: nn.BatchNorm1d(WIDTH, affine=False, track_running_stats=False),
    "called twice": lambda: Apply(lambda x, a: a(a(x).tanh()), linear()),
    "tied": tied,
    "registered twice": registered_twice,
    "used outside": lambda: Apply(lambda x, a: a(x) @ a.weight, linear()),
    "weight norm": lambda: nn.utils.parametrizations.weight_norm(linear()),
    "samples on the second axis": lambda: Apply(
        lambda x, a: a(x.view(-1, 4, 4).transpose(0, 1)).transpose(0, 1).flatten(1), linear(4)
    ),
    "scaled by the batch size": lambda: Apply(lambda x: x / len(x)),
    "interaction behind zeros": lambda: Apply(
        lambda x, a, b: x + a(b(x.mean(0).expand_as(x))), zero_linear(), zero_linear()
    ),
    "dormant interaction": lambda: Apply(lambda x: 1e3 * x / x.abs().max().clamp(min=1e3)),
    "dormant branch": lambda: Apply(lambda x: torch.where(x.abs().max() > 1e3, -x, x)),
}
BLOCKS = FACTORABLE | OTHERS


def build(*blocks):
    torch.manual_seed(0)
    return nn.Sequential(nn.Flatten(), linear(), *(make() for make in blocks), nn.Linear(WIDTH, 3)).double()


def autograd_rows(network, batches):
    rows = []
    for inputs, labels in zip(batches.inputs, batches.labels, strict=True):
        client = copy.deepcopy(network)
        F.cross_entropy(client(inputs.clone()), labels).backward()
        trainable = [parameter for parameter in client.parameters() if parameter.requires_grad]
        rows.append(torch.cat([(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in trainable]))
    return torch.stack(rows)


def engine_rows(engine, batches, clients=None):
    return torch.cat([chunk.rows() for chunk in ClientWork(engine, batches, clients or range(batches.num_clients))])


def assert_exact(engine, batches):
    expected = autograd_rows(engine.network, batches)
    weights = torch.linspace(-1, 2, batches.num_clients, dtype=torch.float64)
    total, norms = torch.zeros(engine.dimension, dtype=torch.float64), []
    for chunk in ClientWork(engine, batches, range(batches.num_clients)):
        chunk.add_weighted_sum(weights[chunk.clients], total)
        norms.append(chunk.squared_norms())
    torch.testing.assert_close(torch.cat(norms), expected.square().sum(1), rtol=1e-9, atol=1e-11)
    torch.testing.assert_close(total, weights @ expected, rtol=1e-9, atol=1e-10)
    torch.testing.assert_close(engine_rows(engine, batches), expected, rtol=1e-9, atol=1e-10)
    for count in (1, 2, 7, 60, engine.dimension):
        blocks = torch.arange(engine.dimension) * count // engine.dimension
        weights, total, norms = torch.randn(batches.num_clients, count).double(), torch.zeros_like(total), []
        for chunk in ClientWork(engine, batches, range(batches.num_clients)):
            chunk.add_weighted_sum(weights[chunk.clients], total)
            norms.append(chunk.block_squared_norms(count))
        torch.testing.assert_close(torch.cat(norms), torch.zeros_like(weights).index_add(1, blocks, expected**2))
        torch.testing.assert_close(total, (weights[:, blocks] * expected).sum(0))


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from(list(FACTORABLE)), max_size=4) | st.lists(st.sampled_from(list(BLOCKS)), max_size=4),
    st.integers(1, 5),
    st.sampled_from([3, 4, 9]),
    st.sampled_from([10, 4096]),
)
def test_every_engine_equals_autograd_on_generated_networks(names, num_clients, batch_size, chunk_samples):
    network, probe = build(*(BLOCKS[name] for name in names)), Batches(num_clients, batch_size)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(engine_module._SAMPLES_PER_CHUNK, "cpu", chunk_samples)
        for engine_name in ("auto", "factored", "vmap", "loop"):
            try:
                engine = select_engine(engine_name, network, probe, num_clients)
            except InputError:
                assert engine_name == "factored"
                assert set(names) & set(OTHERS)
            else:
                assert_exact(engine, Batches(num_clients, batch_size, seed=1))


@pytest.mark.parametrize("name", BLOCKS)
def test_factored_serves_what_it_can_and_refuses_the_rest(name):
    network, batches = build(BLOCKS[name]), Batches(4, 4)
    automatic = select_engine("auto", network, batches, 4)
    assert (automatic.name == "factored") == (name in FACTORABLE)
    assert_exact(automatic, batches)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("layer norm", "2.weight is used outside a linear or Conv2d layer"),
        ("tied", "2.0.weight is used more than once"),
        ("batch statistics", "samples interact"),
        ("samples on the second axis", "differ from plain autograd"),
    ],
)
def test_factored_says_why_it_refuses(name, reason):
    with pytest.raises(InputError, match=reason):
        select_engine("factored", build(BLOCKS[name]), Batches(4, 4), 4)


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


@pytest.mark.parametrize(("block", "plain"), [(registered_twice, "called twice"), ("checkpointed", "linear")])
@pytest.mark.parametrize("name", ["auto", "loop"])
def test_local_steps_reach_aliased_and_recomputed_layers(name, block, plain):
    def checkpointed():
        return Apply(lambda x, a: checkpoint(a, x, use_reentrant=False), linear())

    networks, batches = [build(checkpointed if block == "checkpointed" else block), build(BLOCKS[plain])], Batches(3, 4)
    before = copy.deepcopy(networks[0].state_dict())
    engines = [select_engine(name, network, batches, 3, local_steps=3) for network in networks]
    torch.testing.assert_close(*(next(iter(ClientWork(engine, batches, range(3), 0.5))).rows() for engine in engines))
    torch.testing.assert_close(networks[0].state_dict(), before, rtol=0, atol=0)


def test_a_probe_that_crashes_the_network_only_rules_out_the_fast_path():
    def lookup():
        return Apply(lambda x, table: table(x.abs().long()).sum(1), nn.Embedding(9, WIDTH).requires_grad_(False))

    network = nn.Sequential(nn.Flatten(), lookup(), nn.Linear(WIDTH, 3)).double()
    assert_exact(select_engine("auto", network, Batches(3, 4), 3), Batches(3, 4))


def test_large_batches_do_not_make_factored_build_every_gradient():
    wide = weight_gradients(torch.empty(64, 64, 1000), torch.empty(64, 64, 1000))
    assert not isinstance(wide, DensePart)


def test_factored_notices_a_use_that_begins_in_mid_run():
    late = []
    network, batches = build(lambda: Apply(lambda x, a: a(x) + (a.bias if late else 0), linear())), Batches(3, 4)
    engine = select_engine("factored", network, batches, 3)
    late.append(True)
    with pytest.raises(InputError, match="used outside"):
        engine_rows(engine, batches)


def test_branching_on_values_is_left_to_the_loop():
    network, batches = build(lambda: Apply(lambda x: -x if x.abs().max() > 1e20 else x)), Batches(3, 4)
    for name in ("factored", "vmap"):
        with pytest.raises(InputError, match=f"model.gradients = {name} is refused"):
            select_engine(name, network, batches, 3)
    assert select_engine("auto", network, batches, 3).name == "loop"


@pytest.mark.parametrize("name", ["factored", "vmap", "loop"])
def test_a_network_may_change_its_input_in_place(name):
    network = nn.Sequential(nn.ReLU(inplace=True), *build())
    assert_exact(select_engine(name, network, Batches(3, 4), 3), Batches(3, 4))


@pytest.mark.parametrize("name", ["factored", "vmap", "loop"])
def test_dropout_depends_on_the_seed_the_round_and_the_client_alone(name):
    network, batches = build(lambda: nn.Dropout(0.5)), Batches(3, 4)
    batches.inputs[:], batches.labels[:] = batches.inputs[0].clone(), batches.labels[0].clone()
    engine, state = select_engine(name, network, batches, 3, is_random=True), torch.get_rng_state()
    rows = engine_rows(engine, batches)
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.allclose(rows[0], rows[1])
    assert torch.equal(rows[1:], engine_rows(engine, batches, range(1, 3)))
    torch.testing.assert_close(rows, engine_rows(select_engine("loop", network, batches, 3, is_random=True), batches))
    batches.round_index += 1
    assert not torch.allclose(rows, engine_rows(engine, batches))


@pytest.mark.parametrize("name", ["factored", "vmap", "loop"])
def test_under_bfloat16_norms_and_sums_stay_in_float32(name):
    batches, network = Batches(4, 4), build().float()
    batches.inputs = batches.inputs.float()
    engine, layer = select_engine(name, network, batches, 4), AirComp(scheme=Ideal())
    layer.prepare(4, engine.dimension)
    with torch.autocast("cpu", torch.bfloat16):
        chunks = list(ClientWork(engine, batches, range(4)))
        reception = layer.aggregate(chunks, layer.plan(1, engine.like))
    rows = chunks[0].rows()
    torch.testing.assert_close(reception.estimate, rows.mean(0), rtol=1e-5, atol=1e-7)
    torch.testing.assert_close(reception.squared_norms.float(), rows.square().sum(1), rtol=1e-5, atol=0)
    assert 1e-4 < (rows - autograd_rows(network, batches)).norm() / rows.norm() < 0.03


@pytest.mark.parametrize("network", [MLP, CNN])
def test_the_built_in_networks_take_the_fast_path(network):
    engine = select_engine("auto", network().build((1, 4, 4), 3).double(), Batches(2, 4), 2)
    assert engine.name == "factored"
    assert_exact(engine, Batches(2, 4))


@pytest.mark.parametrize("name", ["factored", "vmap", "loop"])
def test_chunks_are_bounded(name, monkeypatch):
    monkeypatch.setitem(engine_module._ROW_ENTRIES_PER_CHUNK, "cpu", 1000)
    batches = Batches(20, 4)
    engine = select_engine(name, build(), batches, 20, needs_rows=True)
    assert max(chunk.rows().numel() for chunk in ClientWork(engine, batches, range(20))) <= 1000


@pytest.mark.parametrize("name", ["factored", "vmap", "loop"])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("subchannels", [1, 2])
def test_a_round_stays_on_its_device_and_never_reads_a_value(name, scheme, subchannels, monkeypatch):
    """Meta tensors hold no values, so anything that would make the host wait for a GPU fails on them."""
    batches, network = Batches(3, 4), build()
    engine = select_engine(name, network, batches, 3)
    engine = type(engine)(network.to("meta"), loss=engine.loss)
    batches.inputs, batches.labels = batches.inputs.to("meta"), batches.labels.to("meta")
    monkeypatch.setattr(torch, "is_autocast_enabled", lambda *device: False)  # it knows no meta device
    power = PowerBudget(gradient_bound=1.0 if subchannels == 2 else None)
    layer = AirComp(Channel(subchannels=subchannels), power, getattr(wireless, scheme)())
    layer.prepare(3, engine.dimension)
    reception = layer.aggregate(ClientWork(engine, batches, range(3)), layer.plan(1, engine.like))
    assert {value.device.type for value in vars(reception).values() if isinstance(value, torch.Tensor)} == {"meta"}
