"""What the tests of sweeps and of SLURM share."""

import json
import os
import select
import signal
from pathlib import Path

import pytorch_lightning as pl
import yaml

PROBE = "--trainer.callbacks=[sweep_support.Probe]"


def write_sweep(flags, parameters, path="sweep.yaml", **keys):
    """A grid in which a list is a parameter's values."""
    entries = {key: {"values": value} if isinstance(value, list) else value for key, value in parameters.items()}
    command = ["${env}", "${interpreter}", "-m", "airfl_lightning", "fit", *flags, "${args}"]
    definition = {"method": "grid", "parameters": entries, "command": command, **keys}
    Path(path).write_text(yaml.safe_dump(definition, sort_keys=False))
    return definition


def folder_of(out, seed):
    (folder,) = Path(out).glob(f"*,seed={seed},*")
    return folder


def order(action, seed, round_index):
    """Tell the probe to `hold`, `raise` or `die` in a round."""
    path = Path(f"{action}-{seed}-{round_index}")
    path.touch()
    return path


def journal(event, seed=None):
    path = Path("journal.jsonl")
    entries = [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []
    return [entry for entry in entries if entry["event"] == event and seed in (None, entry["seed"])]


def rounds_of(event, seed):
    return [entry["round"] for entry in journal(event, seed) if entry["rank"] == 0]


class Probe(pl.Callback):
    """Keeps a journal in the working folder, and follows orders in the middle of a round."""

    def __init__(self):
        self._is_in_round = False

    def _write(self, event, trainer):
        entry = {
            "event": event,
            "seed": trainer.datamodule.seed,
            "round": trainer.global_step,
            "rank": trainer.global_rank,
            "is_in_round": self._is_in_round,
            "pid": os.getpid(),
        }
        with Path("journal.jsonl").open("a") as file:
            file.write(json.dumps(entry) + "\n")

    def on_train_start(self, trainer, pl_module):
        self._write("start", trainer)

    def on_save_checkpoint(self, trainer, pl_module, checkpoint):
        self._write("save", trainer)

    def on_train_batch_end(self, trainer, *args):
        self._is_in_round = True
        suffix = f"{trainer.datamodule.seed}-{trainer.global_step}"
        if Path(f"raise-{suffix}").exists():
            raise RuntimeError("a fault in the user's callback")
        if Path(f"die-{suffix}").exists():
            os.kill(os.getpid(), signal.SIGKILL)
        if Path(f"hold-{suffix}").exists():
            self._wait_for_a_signal(trainer)
        self._is_in_round = False

    def _wait_for_a_signal(self, trainer):
        """Without a handler of its own, so the product's handlers are the ones that run."""
        reader, writer = os.pipe()
        os.set_blocking(writer, False)
        before = signal.set_wakeup_fd(writer)
        self._write("hold", trainer)
        select.select([reader], [], [], 300)
        signal.set_wakeup_fd(before)
        os.close(reader)
        os.close(writer)
