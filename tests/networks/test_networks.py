"""One contract for every network, builders by import path, and fine-tuning."""

import copy
import inspect
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from own_classes import Small
from support import assert_same_run, checkpoint, docs_class, fit, make_trainer, refusal, summary

from airfl_lightning import networks
from airfl_lightning.cli.main import main
from airfl_lightning.data import FederatedDataModule
from airfl_lightning.module import AirFLModule
from airfl_lightning.networks import MLP
from airfl_lightning.networks.finetuning import load_weights
from airfl_lightning.wireless import Ideal

# test_pretrained.py holds those that load weights to the same contract.
KINDS = {name: getattr(networks, name) for name in networks.__all__}
BUILT_IN = {name: kind for name, kind in KINDS.items() if not inspect.isabstract(kind) and not kind.loads_weights}
MAKERS = BUILT_IN | {
    "ResNet": lambda: networks.ResNet(8, 4),
    "ResNet with groups": lambda: networks.ResNet(14, 3, "group"),
    "the docs' example": lambda: docs_class("networks.md", "TanhMLP")(),
}


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.slow
def test_one_ideal_client_trains_a_network_as_plain_pytorch_does(name, tiny_npz):
    network = MAKERS[name]().build([1, 6, 6], 3).double()
    plain, data = copy.deepcopy(network), FederatedDataModule(tiny_npz, num_clients=1, batch_size=8)
    make_trainer().fit(AirFLModule(network, scheme=Ideal(), learning_rate=0.1), data)
    optimizer = torch.optim.SGD(plain.parameters(), 0.1)
    for round_index in range(1, 5):
        inputs, labels = data.sampler.draw(round_index).take(slice(1))
        optimizer.zero_grad()
        F.cross_entropy(plain(inputs[0]), labels[0]).backward()
        optimizer.step()
    torch.testing.assert_close(network.state_dict(), plain.state_dict(), rtol=1e-9, atol=1e-11)


def test_the_resnet_has_the_depth_that_it_is_named_for():
    layers = list(networks.ResNet(32).build([3, 32, 32], 10).modules())
    assert sum(getattr(layer, "kernel_size", None) == (3, 3) for layer in layers) + 1 == 32


@pytest.mark.slow
def test_a_builder_without_annotations_trains_resumes_and_loads(tiny):
    flags = [*tiny, "--model.network=own_networks.build", "--model.network.width=7"]
    fit("staged", *flags, "--trainer.max_steps=10")
    assert_same_run(fit("staged", "--trainer.max_steps=20"), fit("straight", *flags))
    vars(__import__("own_networks"))["build"].__annotations__.clear()  # as in a new process
    assert AirFLModule.load_from_checkpoint("staged/checkpoints/last.ckpt").network[1].out_features == 7


@pytest.mark.slow
def test_torchvisions_resnet_is_fine_tuned_with_a_new_head(tiny):
    from torchvision.models import resnet18

    torch.save((trained := resnet18()).state_dict(), "trained.pt")
    images, labels = np.random.default_rng(0).normal(size=(24, 8, 8, 3)), np.arange(24) % 3
    np.savez("colour.npz", x_train=images, y_train=labels, x_test=images, y_test=labels)
    flags = [*tiny, "--data.dataset=colour.npz", "--data.num_clients=2", "--trainer.max_steps=2"]
    flags += ["--model.network=torchvision.models.resnet18", "--model.network.num_classes=3"]
    with pytest.warns(UserWarning, match="fits fc.weight, fc.bias, so these start anew"):
        run = fit("run", *flags, "--model.initial_weights=trained.pt", "--model.frozen=[conv1, bn1, layer*]")
    assert summary(run)["dimension"] == 3 * 513
    found = AirFLModule.load_from_checkpoint(run / "checkpoints/last.ckpt").network.state_dict()
    assert [name for name, value in trained.state_dict().items() if not torch.equal(value, found[name])] == [
        "fc.weight",
        "fc.bias",
    ]


@pytest.mark.slow
def test_a_run_starts_from_another_runs_weights_and_then_needs_the_file_no_more(tiny):
    flags = [*tiny, "--model.network=own_classes.Small", "--model.network.middle=batch_norm"]
    first = checkpoint(fit("first", *flags, "--trainer.max_steps=10"))["state_dict"]
    flags += ["--model.initial_weights=first/checkpoints/last.ckpt", "--model.frozen=['1', '2']"]
    straight = fit("straight", *flags)
    fit("staged", *flags, "--trainer.max_steps=10")
    Path("first/checkpoints/last.ckpt").unlink()
    assert_same_run(fit("staged", *flags), straight)
    assert main(["validate", "--run_dir=staged"]) == 0
    changed = [
        name for name, value in checkpoint(straight)["state_dict"].items() if not torch.equal(value, first[name])
    ]
    assert changed == ["network.4.weight", "network.4.bias"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("initial_weights=absent.pt", "no such file"),
        ("initial_weights=text.pt", "torch.save(network.state_dict(), path)"),
        ("initial_weights=whole.pt", "torch.save(network.state_dict(), path)"),
        ("initial_weights=other.pt", "it has head.weight, and the network has 1.weight"),
        ("initial_weights=wide.pt frozen=['4']", "4.weight, 4.bias, which would stay random"),
        ("frozen=[head]", "it names no layer with weights. The network has 1, 4"),
        ("frozen=['*']", "no trainable parameter"),
    ],
)
def test_weights_and_names_that_do_not_fit_are_refused(tiny, flags, cause, capsys):
    Path("text.pt").write_text("weights")
    torch.save(Small(), "whole.pt")
    torch.save({"head.weight": torch.ones(1)}, "other.pt")
    torch.save(Small(classes=9).state_dict(), "wide.pt")
    assert cause in refusal(
        capsys, *tiny, "--model.network=own_classes.Small", *(f"--model.{flag}" for flag in flags.split())
    )


def test_weights_of_a_deeper_network_get_a_warning():
    deep, shallow = (MLP(sizes).build([3], 3) for sizes in ([3, 3], [3]))
    torch.save(deep.state_dict(), "deep.pt")
    with pytest.warns(UserWarning, match=r"also has layers\.5\.weight"):
        load_weights(shallow, "deep.pt")
