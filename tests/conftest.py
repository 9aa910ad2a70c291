import gc
import json
import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

# Before anything imports torch or wandb. Child processes inherit all of it.
_SCRATCH = tempfile.TemporaryDirectory(prefix="airfl-tests-")
for _name in [name for name in os.environ if name.startswith("WANDB_")]:
    del os.environ[_name]
os.environ |= {
    "WANDB_MODE": "offline",
    "WANDB_ERROR_REPORTING": "false",
    "WANDB_BASE_URL": "http://127.0.0.1:9",
    "HF_ENDPOINT": "http://127.0.0.1:9",
    "WANDB_CONFIG_DIR": _SCRATCH.name,
    "WANDB_CACHE_DIR": _SCRATCH.name,
    "WANDB_DATA_DIR": _SCRATCH.name,
    "NETRC": f"{_SCRATCH.name}/netrc",
    "GLOO_SOCKET_IFNAME": "lo" if os.uname().sysname == "Linux" else "lo0",
    # Two test processes share the cores, and equal thread counts give equal bits.
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONPATH": os.pathsep.join(filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])),
}

import pytest  # noqa: E402
import sitecustomize  # noqa: E402, F401

if find_spec("hypothesis"):  # the tests in gpu/ also run where it is not installed
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
    settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Each test works in an empty folder, and leaves behind neither a seed nor that folder on the import path."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delenv("PL_GLOBAL_SEED", raising=False)


@pytest.fixture(scope="session")
def tiny_npz(tmp_path_factory):
    from support import write_tiny_npz

    return write_tiny_npz(tmp_path_factory.mktemp("data") / "tiny.npz")


@pytest.fixture(scope="session")
def tiny(tiny_npz):
    """Flags of a `fit` that takes a fraction of a second. Later flags override them."""
    return [
        f"--data.dataset={tiny_npz}",
        "--data.num_clients=7",
        "--data.batch_size=4",
        "--model.network.hidden_sizes=[8]",
        "--model.learning_rate=0.05",
        "--trainer.max_steps=20",
        "--trainer.val_check_interval=10",
        "--trainer.accelerator=cpu",
        "--trainer.enable_progress_bar=false",
        "--wandb.mode=disabled",
    ]


@pytest.fixture
def forked_workers(monkeypatch):
    """A local sweep's workers start at once, for a test that is not about how they start."""
    from forks import SweepWorker

    launcher = SimpleNamespace(Popen=SweepWorker, DEVNULL=subprocess.DEVNULL)
    monkeypatch.setattr("airfl_lightning.experiments.sweep.local.subprocess", launcher)


@pytest.fixture
def no_result_warning(tmp_path):
    """Fails a test in which this process gives a ResultWarning, or a run of any process keeps one."""
    from airfl_lightning.errors import collecting_warnings

    with collecting_warnings(texts := []):
        yield
    for summary in tmp_path.rglob("summary.json"):
        texts += json.loads(summary.read_text())["warnings"]
    assert texts == []


@pytest.fixture
def mnist_root():
    root = os.environ.get("AIRFL_DATA_ROOT")
    if not root or not (Path(root) / "MNIST" / "raw").is_dir():
        pytest.skip("needs full MNIST in $AIRFL_DATA_ROOT/MNIST/raw")
    return root


def pytest_addoption(parser):
    parser.addoption("--device", choices=["cuda", "cpu"], default="cuda", help="for tests/gpu; cpu stands in for a GPU")


def pytest_configure(config):
    """The commands hide this too. To show a warning of Lightning's own class, xdist's controller would import torch."""
    config.addinivalue_line("filterwarnings", r"ignore:.*module\(s\) in eval mode")


def pytest_collection_finish():
    """What the imports made is never garbage, so later collections need not look at it."""
    gc.freeze()


def pytest_runtest_setup(item):
    """Python's own thresholds, which the tests of memory are about, but fewer full collections where the data are tiny.

    Python spaces those by the number of old objects, and does not count the frozen ones.
    """
    gc.set_threshold(700, 10, 10 if item.get_closest_marker("slow") else 100)
