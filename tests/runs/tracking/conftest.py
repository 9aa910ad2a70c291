import threading

import pytest
import wandb
from wandb_support import KEY, Service


@pytest.fixture(autouse=True)
def _fresh_wandb():
    """W&B reads its environment once."""
    wandb.teardown()
    yield
    wandb.teardown()


@pytest.fixture
def service(monkeypatch):
    with Service() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.delenv("WANDB_MODE")
        monkeypatch.setenv("WANDB_BASE_URL", server.url)
        monkeypatch.setenv("WANDB_API_KEY", KEY)
        yield server
        wandb.teardown()
        server.shutdown()


@pytest.fixture
def tracked(tiny):
    return [*tiny, "--wandb.mode=auto"]
