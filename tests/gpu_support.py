"""Runs on a GPU, or on the CPU in its place."""

import json
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from unittest import mock

import torch
from support import assert_agree, fit, summary

from airfl_lightning.wireless.uplinks.base import Uplink

CPU_NOISE = "--model.cpu_noise=true"


@contextmanager
def noise_as_on_a_gpu():
    """Uplinks take the CPU for a GPU. So torch's generator draws their noise, and runs record it as cuda's."""
    noise_device = Uplink.noise_device
    with mock.patch.object(Uplink, "noise_device", lambda uplink, _: noise_device(uplink, torch.device("cuda"))):
        yield


class Device:
    """What the tests in `gpu/` run on: cuda, or the cpu that stands in for it."""

    def __init__(self, name):
        self.name, self.is_real = name, name != "cpu"

    def own_noise(self):
        return nullcontext() if self.is_real else noise_as_on_a_gpu()

    def fit(self, run_dir, *flags):
        with self.own_noise():
            run = fit(run_dir, *flags, f"--trainer.accelerator={self.name}")
        assert summary(run)["device"] == self.name
        return run

    def launch(self, runs, launcher=(), status=0, env=None):
        """Each run of `{run_dir: flags}` in one new process, or in several under a launcher.

        They are no forks, because a fork cannot use CUDA once its parent has asked for a GPU.
        """
        command = [*launcher, sys.executable, "-m", "gpu_support", self.name, json.dumps(runs)]
        result = subprocess.run(command, capture_output=True, text=True, timeout=240, env=env, check=False)
        assert result.returncode == status, result.stdout + result.stderr


def assert_alike(one, other):
    """Two float64 runs have finished, and differ only by their devices' rounding."""
    assert_agree(one, other)
    assert summary(one)["status"] == summary(other)["status"] == "finished"


if __name__ == "__main__":
    for run_dir, flags in json.loads(sys.argv[2]).items():
        with Device(sys.argv[1]).own_noise():
            fit(run_dir, *flags, f"--trainer.accelerator={sys.argv[1]}")
