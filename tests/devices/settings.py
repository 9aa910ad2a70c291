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
_FIXED_G = PowerBudget(gradient_bound=0.5)
_PRIVACY = {"callbacks": [callbacks.PrivacyMonitor()]}
_ADAM = {"optimizer": torch.optim.Adam, "lr_scheduler": partial(torch.optim.lr_scheduler.StepLR, step_size=2)}

SETTINGS = {
    "default": Setting(),
    "unlogged": Setting(trainer={"log_every_n_steps": 10}),
    "chunks and Adam": _model(chunk_memory_mb=0.001, **_ADAM),
    "CNN": _model(network=CNN([2], [4])),
    "factored, dropout, BatchNorm": _model(gradients="factored", network=DropoutAndBatchNorm()),
    "vmap, dropout, BatchNorm": _model(gradients="vmap", network=DropoutAndBatchNorm()),
    "loop, dropout, BatchNorm": _model(gradients="loop", network=DropoutAndBatchNorm()),
    "local steps": _model(local_steps=2),
    "FedProx, factored": _model(local_steps=2, proximal=0.1, gradients="factored"),
    "FedProx, vmap": _model(local_steps=2, proximal=0.1, gradients="vmap"),
    "FedProx, loop": _model(local_steps=2, proximal=0.1, gradients="loop"),
    "momentum": _model(local_steps=2, client=clients.LocalSGD(momentum=0.9, weight_decay=0.01)),
    "Scaffold": Setting({"local_steps": 2, "client": clients.Scaffold(decay=0.1)}, _SOME),
    "TopK": Setting({"transforms": [transforms.TopK(0.2)], "error_feedback": True}, _SOME),
    "RandomK": _model(transforms=[transforms.RandomK(0.5)], error_feedback=True),
    "Quantize": _model(transforms=[transforms.Quantize(4)], error_feedback=True),
    "RoundRobin": Setting({"selection": selection.RoundRobin()}, _SOME),
    "BestChannel": Setting({"selection": selection.BestChannel()}, _SOME),
    "NormProportional": Setting(
        {"selection": selection.NormProportional(), "scheme": radio.MSEOptimal()}, _SOME, waits={"_norms": 1}
    ),
    "CropAndFlip": Setting(data={"augmentation": CropAndFlip(1)}),
    "torchvision's augmentation": Setting(data={"augmentation": v2.ColorJitter(brightness=0.2)}),
    "tight": _model(power=PowerBudget(scaling="tight")),
    "packed": _model(channel=Channel(packed=True)),
    "sub-channels": _model(channel=Channel(subchannels=5)),
    "antennas": _model(channel=Channel(antennas=2), scheme=radio.UniformForcing()),
    "fixed G": _model(power=_FIXED_G),
    "Digital": _model(scheme=radio.Digital()),
    "AdaptiveDigital": _model(scheme=radio.AdaptiveDigital()),
    "Ideal": _model(scheme=radio.Ideal()),
    "EnergyDetection": _model(scheme=radio.EnergyDetection(), waits={"carry": 1}),
    "impairments": _model(channel=Channel(impairments=[radio.Amplifier(3), radio.TimingOffsets(0.2, skip=0.1)])),
    "Mean": _model(slots=3, aggregation=radio.Mean()),
    "Median": _model(slots=3, aggregation=radio.Median()),
    "TrimmedMean": _model(slots=3, aggregation=radio.TrimmedMean(0.34)),
    "GeometricMedian": _model(slots=3, aggregation=radio.GeometricMedian(), waits={"combine": 1}),
    "privacy": Setting({"power": _FIXED_G}, trainer=_PRIVACY),
    "one bit, privacy": Setting({"scheme": radio.OneBitMajorityVote()}, trainer=_PRIVACY, waits={"leak_in_a_round": 1}),
    "convergence": Setting(trainer={"callbacks": [callbacks.ConvergenceMonitor(every_n_rounds=4)]}),
    "clients": Setting(trainer={"callbacks": [callbacks.ClientMonitor()]}),
    "budget": Setting(trainer={"callbacks": [callbacks.ErrorBudgetMonitor()]}),
    "EarlyStopping": Setting(trainer={"callbacks": [EarlyStopping("train/loss")], "val_check_interval": 4}),
}
