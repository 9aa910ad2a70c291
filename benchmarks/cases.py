"""The settings whose rounds are timed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import nn

from airfl_lightning import networks
from airfl_lightning.data import FederatedDataModule
from benchmarks import interleave, lora

SHAPE, CLASSES = (1, 28, 28), 10


class MLPWith(nn.Sequential):
    """The default MLP with one more layer after its first ReLU: Dropout, LayerNorm, GroupNorm or BatchNorm."""

    def __init__(self, layer: str) -> None:
        choices = {
            "Dropout": nn.Dropout(0.2),
            "LayerNorm": nn.LayerNorm(200),
            "GroupNorm": nn.GroupNorm(4, 200),
            "BatchNorm": nn.BatchNorm1d(200),
        }
        layers = list(networks.MLP().build(SHAPE, CLASSES).layers)
        super().__init__(*layers[:3], choices[layer], *layers[3:])


class Case(NamedTuple):
    """One row of the table.

    Attributes:
        clients: Those in one round.
        rivals: What is timed beside ``auto``.
        network: A built-in network, LoRA, or the layer for ``MLPWith``.
        flags: Further flags of ``fit``.
        rounds_per_block: By default, as many as make 500 clients' steps.
        blocks: The most that a run takes, for a slow case.
    """

    title: str
    clients: int
    rivals: tuple[str, ...] = ()
    network: str = "MLP"
    local_steps: int = 1
    flags: dict[str, Any] = {}  # noqa: RUF012
    rounds_per_block: int | None = None
    blocks: int | None = None

    def make_network(self) -> nn.Module:
        if hasattr(networks, self.network):
            return getattr(networks, self.network)().build(SHAPE, CLASSES)
        return MLPWith(self.network)

    def make_data(self) -> FederatedDataModule:
        """The clients' data as ``fit`` would have it, for a rival."""
        flags = self.fit_flags()
        data = FederatedDataModule(flags.get("data.dataset", "mnist5k"), num_clients=flags["data.num_clients"])
        data.setup()
        return data

    def floor(self, device: torch.device = interleave.CPU) -> Callable[[], None]:
        if self.network == "LoRA":
            return lora.bare_sgd_step(self.clients, device)
        return interleave.bare_sgd_step(self.make_network(), self.clients, device)

    def fit_flags(self) -> dict[str, Any]:
        network = {"model.network": self.network}
        if self.network == "LoRA":
            network = lora.fit_flags()
        elif not hasattr(networks, self.network):
            network = {"model.network": f"{__name__}.MLPWith", "model.network.layer": self.network}
        return {**network, "data.num_clients": self.clients, "model.local_steps": self.local_steps, **self.flags}


def _sampled(num_clients: int) -> dict[str, Any]:
    return {"data.dataset": "mnist", "data.num_clients": num_clients, "data.clients_per_round": 50}


_ANTENNAS = {"model.channel.antennas": 8, "model.scheme": "UniformForcing"}
_PRIVACY = {"trainer.callbacks+": "PrivacyMonitor", "model.power.gradient_bound": 1.0}
_SCAFFOLD = {"model.client": "Scaffold", "model.client.decay": 0.1}
_BEST_CHANNEL = {
    "data.num_clients": 500,
    "data.clients_per_round": 50,
    "model.selection": "BestChannel",
    "model.scheme": "UniformForcing",
}
TOP_K_WITH_FEEDBACK = {"model.scheme": "Digital", "model.transforms": "TopK", "model.error_feedback": True}

CASES = {
    "k10": Case("K = 10", 10, ("by hand", "vmap", "loop", "pfl")),
    "k100": Case("K = 100", 100, ("by hand", "vmap", "loop", "pfl")),
    "tenth": Case(
        "K = 100, every tenth round logged",
        100,
        ("by hand", "pfl"),
        flags={"trainer.log_every_n_steps": 10},
        rounds_per_block=10,
    ),
    "k1000": Case("K = 1,000", 1000, ("by hand", "pfl"), blocks=3),
    "dropout": Case("K = 50, dropout", 50, ("loop", "pfl"), "Dropout"),
    "layernorm": Case("K = 50, LayerNorm", 50, ("vmap", "pfl"), "LayerNorm"),
    "groupnorm": Case("K = 50, GroupNorm", 50, ("pfl",), "GroupNorm"),
    "batchnorm": Case("K = 50, BatchNorm", 50, ("pfl",), "BatchNorm"),
    "subchannels": Case("K = 50, 64 sub-channels", 50, flags={"model.channel.subchannels": 64}),
    "steps": Case("K = 50, 5 local steps, per step", 50, ("vmap", "loop", "pfl"), local_steps=5),
    "antennas": Case("K = 50, 8 antennas", 50, flags=_ANTENNAS),
    "fedprox": Case(
        "K = 50, FedProx with 5 steps, per step", 50, ("pfl",), local_steps=5, flags={"model.proximal": 0.1}
    ),
    "digital": Case("K = 50, `Digital`", 50, flags={"model.scheme": "Digital"}),
    "privacy": Case("K = 50, `PrivacyMonitor`", 50, ("pfl",), flags=_PRIVACY),
    "bestchannel": Case("`BestChannel`, 50 of 500", 50, flags=_BEST_CHANNEL),
    "tight": Case("K = 50, tight scaling", 50, flags={"model.power.scaling": "tight"}),
    "adaptive": Case("K = 50, `AdaptiveDigital`", 50, flags={"model.scheme": "AdaptiveDigital"}),
    "packed": Case("K = 50, packed symbols", 50, flags={"model.channel.packed": True}),
    "slots": Case("K = 50, 5 slots with `Median`", 50, flags={"model.slots": 5, "model.aggregation": "Median"}),
    "scaffold": Case("K = 50, `Scaffold` with 5 steps, per step", 50, ("pfl",), local_steps=5, flags=_SCAFFOLD),
    "energy": Case("K = 50, `EnergyDetection`", 50, flags={"model.scheme": "EnergyDetection"}, rounds_per_block=3),
    "randomk": Case("K = 50, `RandomK` at 10%", 50, flags={"model.transforms": "RandomK"}),
    "topk": Case("K = 50, `TopK` at 1%, error feedback", 50, flags=TOP_K_WITH_FEEDBACK),
    "k50": Case("K = 50, full MNIST", 50, ("by hand", "pfl"), flags={"data.dataset": "mnist"}),
    "of5000": Case("50 of 5,000 clients, full MNIST", 50, ("pfl",), flags=_sampled(5000)),
    "of10000": Case("50 of 10,000 clients, full MNIST", 50, ("pfl",), flags=_sampled(10_000)),
    "lora": Case("K = 10, DistilBERT with LoRA", 10, network="LoRA", rounds_per_block=1, blocks=3),
    "cnn": Case("K = 10, the CNN", 10, ("vmap", "loop", "pfl"), "CNN", rounds_per_block=3),
    "resnet": Case(
        "K = 10, the ResNet with BatchNorm", 10, ("factored", "pfl"), "ResNet", rounds_per_block=1, blocks=3
    ),
}
