"""The tests that need a GPU. They need no package but pytest and the product's own dependencies."""

import os
from pathlib import Path

import pytest
import torch
from gpu_support import Device
from support import CHECKOUT

HERE = Path(__file__).parent


def pytest_itemcollected(item):
    item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def device(request):
    """Without a GPU these tests are skipped among the others. If they are all that was asked for, that is an error."""
    name = request.config.getoption("--device")
    if name == "cuda" and not torch.cuda.is_available():
        if all(item.path.is_relative_to(HERE) for item in request.session.items):
            pytest.exit(f"torch {torch.__version__} finds no CUDA GPU. With --device cpu, the CPU stands in.", 1)
        pytest.skip("needs a CUDA GPU")
    return Device(name)


@pytest.fixture
def two_devices(device):
    if device.is_real and torch.cuda.device_count() < 2:
        pytest.skip("needs two CUDA GPUs")


@pytest.fixture(autouse=True)
def _for_new_processes(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(CHECKOUT), prepend=os.pathsep)  # the package need not be installed
    monkeypatch.setenv("NCCL_SOCKET_IFNAME", "lo")


@pytest.fixture(scope="session")
def exact(tiny):
    """Flags of a short run in float64, in which two devices differ only far behind the point."""
    return [*tiny, "--trainer.precision=64-true", "--trainer.max_steps=8", "--trainer.val_check_interval=4"]
