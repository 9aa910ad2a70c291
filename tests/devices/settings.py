"""Small runs that between them reach every stage's built-ins."""

from functools import partial

import torch
from devices.rounds import Setting
from pytorch_lightning.callbacks import EarlyStopping
from torch import nn
from torchvision.transforms import v2

from airfl_lightning import callbacks, clients, selection, transforms
from airfl_lightning import wireless as radio
from airfl_lightning.data import CropAndFlip
from airfl_lightning.networks import CNN, Network
from airfl_lightning.wireless import Channel, PowerBudget


def _model(waits=None, **arguments):
    return Setting(arguments, waits=waits or {})


class DropoutAndBatchNorm(Network):
    def make_layers(self, input_shape, num_classes):
        convolution = nn.Conv2d(1, 2, 3, bias=False), nn.BatchNorm2d(2), nn.Tanh(), nn.Flatten()
        return [*convolution, nn.Dropout(0.3), nn.Linear(32, 4), nn.LayerNorm(4), nn.Linear(4, num_classes)]


_SOME = {"clients_per_round": 3}
_ADAM = {"optimizer": torch.optim.Adam, "lr_scheduler": partial(torch.optim.lr_scheduler.StepLR, step_size=2)}
_PRIVACY = {"callbacks": [callbacks.PrivacyMonitor()]}
_FEDPROX = {"local_steps": 2, "proximal": 0.1}
_WATCHING = [callbacks.ConvergenceMonitor(every_n_rounds=4), callbacks.ClientMonitor(), EarlyStopping("train/loss")]


def _with_feedback(transform, **arguments):
    return {"transforms": [transform], "error_feedback": True, **arguments}


SETTINGS = {
    "default": Setting(),
    "unlogged": Setting(trainer={"log_every_n_steps": 10}),
    "CNN, chunks, Adam": _model(network=CNN([2], [4]), chunk_memory_mb=0.001, **_ADAM),
    "factored, dropout, BatchNorm": _model(gradients="factored", network=DropoutAndBatchNorm()),
    "vmap, dropout, BatchNorm": _model(gradients="vmap", network=DropoutAndBatchNorm()),
    "loop, dropout, BatchNorm": _model(gradients="loop", network=DropoutAndBatchNorm()),
    "local steps, CropAndFlip": Setting({"local_steps": 2}, {"augmentation": CropAndFlip(1)}),
    "FedProx, factored": _model(gradients="factored", **_FEDPROX),
    "FedProx, vmap": _model(gradients="vmap", **_FEDPROX),
    "FedProx, loop": _model(gradients="loop", **_FEDPROX),
    "momentum": _model(local_steps=2, client=clients.LocalSGD(momentum=0.9, weight_decay=0.01)),
    "Scaffold": Setting({"local_steps": 2, "client": clients.Scaffold(decay=0.1)}, _SOME),
    "TopK, AdaptiveDigital": Setting(_with_feedback(transforms.TopK(0.2), scheme=radio.AdaptiveDigital()), _SOME),
    "RandomK, RoundRobin": Setting(_with_feedback(transforms.RandomK(0.5), selection=selection.RoundRobin()), _SOME),
    "Quantize, BestChannel": Setting(
        _with_feedback(transforms.Quantize(4), selection=selection.BestChannel(), scheme=radio.UniformForcing()), _SOME
    ),
    "NormProportional": Setting(
        {"selection": selection.NormProportional(), "scheme": radio.MSEOptimal()}, _SOME, waits={"_norms": 1}
    ),
    "Ideal, torchvision": Setting({"scheme": radio.Ideal()}, {"augmentation": v2.ColorJitter(brightness=0.2)}),
    "tight, Median": _model(power=PowerBudget(scaling="tight"), slots=3, aggregation=radio.Median()),
    "packed, sub-channels, budget": Setting(
        {"channel": Channel(packed=True, subchannels=5)}, trainer={"callbacks": [callbacks.ErrorBudgetMonitor()]}
    ),
    "antennas, Mean": _model(channel=Channel(antennas=2), scheme=radio.UniformForcing(), slots=3),
    "surface": _model(channel=Channel(antennas=2, surface=radio.Surface(4)), scheme=radio.UniformForcing()),
    "Digital, TrimmedMean": _model(scheme=radio.Digital(), slots=3, aggregation=radio.TrimmedMean(0.34)),
    "GeometricMedian": _model(slots=3, aggregation=radio.GeometricMedian(), waits={"combine": 1}),
    "fixed G, privacy": Setting({"power": PowerBudget(gradient_bound=0.5)}, trainer=_PRIVACY),
    "one bit, privacy": Setting({"scheme": radio.OneBitMajorityVote()}, trainer=_PRIVACY, waits={"leak_in_a_round": 1}),
    "EnergyDetection": _model(scheme=radio.EnergyDetection(), waits={"carry": 1}),
    "impairments": _model(channel=Channel(impairments=[radio.Amplifier(3), radio.TimingOffsets(0.2, skip=0.1)])),
    "convergence, clients, EarlyStopping": Setting(trainer={"callbacks": _WATCHING, "val_check_interval": 4}),
}
