"""What a sweep's trial costs besides its rounds: checking, set-up, W&B, one validation and the checkpoint."""

import io
import tempfile
import time
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path

from airfl_lightning.experiments.sweep import expand, run_local

_TRIALS = 21


def overhead() -> Iterator[tuple[str, str]]:
    parameters = {
        "seed_everything": {"values": list(range(_TRIALS))},
        "trainer.max_steps": {"value": 1},
        "trainer.accelerator": {"value": "cpu"},
        "wandb.mode": {"value": "offline"},
    }
    trials = expand({"method": "grid", "parameters": parameters}, Path.cwd())
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        started_s = time.time()
        states = run_local(trials, Path(folder), workers=1)
        if set(states.values()) != {"finished"}:
            raise RuntimeError(f"Not every trial finished: {states}")
        ends_s = sorted(path.stat().st_mtime for path in Path(folder).glob("*/summary.json"))
    overhead_s, first_s = (ends_s[-1] - ends_s[0]) / (_TRIALS - 1), ends_s[0] - started_s
    yield "a one-round trial in a sweep's worker", f"{overhead_s:.2f} s; the first, with the imports, {first_s:.0f} s"
