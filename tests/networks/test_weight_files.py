"""Weights as people save them."""

import math
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file
from support import assert_same_run, fit
from torch import nn
from torchvision.models import mnasnet0_5

from airfl_lightning.errors import InputError
from airfl_lightning.networks import MLP
from airfl_lightning.networks.finetuning import load_weights


def network():
    return nn.Sequential(nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4)), nn.Linear(4, 2))


def prefixed(prefix, net):
    return {prefix + name: value for name, value in net.state_dict().items()}


def with_compiled_body(net):
    return {name.replace("0.", "0._orig_mod.", 1): value for name, value in net.state_dict().items()}


SAVED = {
    "compiled": lambda net: prefixed("_orig_mod.", net),
    "a compiled part": with_compiled_body,
    "parallel": lambda net: nn.DataParallel(net).state_dict(),
    "beside the epoch": lambda net: {"model": net.state_dict(), "epoch": 3, "loss": torch.tensor(0.1)},
    "all at once": lambda net: {"best": {"net": prefixed("module._orig_mod.", net)}, "critic": {"w": torch.ones(1)}},
    "another project's checkpoint": lambda net: {"state_dict": prefixed("model.", net), "ema": network().state_dict()},
    "with a copy inside": lambda net: {**net.state_dict(), "ema": network().state_dict()},
}


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.filterwarnings("error")
def test_weights_are_found_however_they_were_saved(how):
    trained, fresh = network(), network()
    torch.save(SAVED[how](trained), "saved.pt")
    load_weights(fresh, "saved.pt")
    torch.testing.assert_close(fresh.state_dict(), trained.state_dict(), rtol=0, atol=0)


@pytest.mark.filterwarnings("error")
def test_the_wrapper_may_be_on_the_networks_side_and_a_layer_may_be_called_module():
    trained, wrapped = network(), nn.ModuleDict({"body": nn.DataParallel(network())})
    torch.save(trained.state_dict(), "plain.pt")
    load_weights(wrapped, "plain.pt")
    assert wrapped.body.module[1].weight.equal(trained[1].weight)

    trained, fresh = (nn.ModuleDict({"module": network(), "1": nn.Linear(4, 2)}) for _ in range(2))
    torch.save(trained.state_dict(), "named.pt")
    load_weights(fresh, "named.pt")
    torch.testing.assert_close(fresh.state_dict(), trained.state_dict(), rtol=0, atol=0)


@pytest.mark.slow
def test_a_run_from_wrapped_weights_equals_one_from_plain_weights(tiny):
    trained = MLP([8]).build([1, 6, 6], 3)
    torch.save(trained.state_dict(), "plain.pt")
    torch.save({"model": prefixed("_orig_mod.", trained), "epoch": 3}, "wrapped.pt")
    assert_same_run(*(fit(name, *tiny, f"--model.initial_weights={name}.pt") for name in ("plain", "wrapped")))


def test_two_sets_of_weights_that_fit_are_listed():
    torch.save({"model": network().state_dict(), "ema": prefixed("module.", network()), "epoch": 3}, "both.pt")
    with pytest.raises(InputError, match=r"several sets of weights that fit, under \['model'\], \['ema'\]"):
        load_weights(network(), "both.pt")


def test_a_network_that_asks_for_the_version_of_its_weights_gets_them():
    trained, fresh = mnasnet0_5(num_classes=2), mnasnet0_5(num_classes=2)
    torch.save(trained.state_dict(), "mnasnet.pt")
    load_weights(fresh, "mnasnet.pt")
    torch.testing.assert_close(fresh.state_dict(), trained.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("name", "value", "is_refused"),
    [
        ("mask", -math.inf, False),
        ("mask", math.nan, True),
        ("1.bias", -math.inf, True),
        ("0.1.running_var", math.inf, True),
    ],
)
def test_only_a_mask_may_hold_infinity(name, value, is_refused):
    net = network()
    net.register_buffer("mask", torch.zeros(2))
    torch.save(net.state_dict() | {name: torch.full_like(net.state_dict()[name], value)}, "masked.pt")
    if is_refused:
        with pytest.raises(InputError, match=f"NaN or infinity in {name}"):
            load_weights(net, "masked.pt")
    else:
        load_weights(net, "masked.pt")
        assert net.mask.tolist() == [value, value]


def test_safetensors_load_and_a_truncated_file_is_refused():
    trained, fresh, path = network(), network(), Path("net.safetensors")
    save_file(trained.state_dict(), path)
    load_weights(fresh, str(path))
    assert fresh[1].weight.equal(trained[1].weight)
    Path("cut.safetensors").write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="it is damaged"):
        load_weights(fresh, "cut.safetensors")


def test_a_layer_called_module_keeps_its_weights_when_the_file_has_more():
    trained, fresh = (nn.ModuleDict({"module": network(), "1": nn.Linear(4, 2)}) for _ in range(2))
    torch.save(trained.state_dict() | {"extra": torch.ones(1)}, "named.pt")
    with pytest.warns(UserWarning, match="also has extra,"):
        load_weights(fresh, "named.pt")
    torch.testing.assert_close(fresh.state_dict(), trained.state_dict(), rtol=0, atol=0)
