"""Running the product, and reading what it wrote with none of its own code."""

import csv
import functools
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import forks
import numpy as np
import pytest
import pytorch_lightning as pl
import torch

from airfl_lightning import wireless
from airfl_lightning.cli.main import main

CHECKOUT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "airfl_lightning"]
# One launch serves many runs, because the imports take longer than any of them.
FIT_EACH = "import json, sys; from airfl_lightning.cli.main import main; [main(a) for a in json.loads(sys.argv[1])]"
# Those with a precoder. The ones that send bits or symbols of their own have their own tests.
SCHEMES = [
    name
    for name in wireless.__all__
    for kinds in [getattr(wireless, name).__mro__]
    if wireless.Scheme in kinds[1:] and {wireless.OrthogonalScheme, wireless.SymbolScheme}.isdisjoint(kinds)
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (CHECKOUT / page).read_text(), re.DOTALL | re.MULTILINE)


def docs_code(page, name):
    """The block in which a page of the manual defines a class."""
    (code,) = [code for code in blocks(f"docs/{page}", "python") if f"class {name}(" in code]
    return code


@functools.cache
def docs_class(page, name):
    exec(docs_code(page, name), names := {"__name__": "example"})
    return names[name]


def write_tiny_npz(path):
    """Three noisy classes of 6×6 images: 210 to train on, and a prime number, 1,009, held out."""
    generator = np.random.default_rng(0)
    centres = generator.normal(size=(3, 6, 6))
    arrays = {}
    for split, count in (("train", 210), ("test", 1009)):
        labels = np.arange(count) % 3
        arrays[f"x_{split}"] = (centres[labels] + 2 * generator.normal(size=(count, 6, 6))).astype(np.float32)
        arrays[f"y_{split}"] = labels
    np.savez(path, **arrays)
    return path


def airfl(*arguments, status=0, timeout=300, **options):
    """The real command, in a process of its own."""
    result = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, check=False, **options
    )
    assert result.returncode == status, result.stdout + result.stderr
    return result


def fit(run_dir, *flags, status=0):
    """`fit` in this process, which saves the seconds that the imports take."""
    assert main(["fit", *map(str, flags), f"--run_dir={run_dir}"]) == status
    return Path(run_dir)


def forked(*arguments, status=0, env=None):
    """As `airfl`, but without the seconds of start-up, for a command that starts no further processes."""
    (result,) = forks.run(main, [list(map(str, arguments))], [env or os.environ])
    assert result.returncode == status, result.stdout + result.stderr
    return result


def fit_killed_and_resumed(run_dir, *flags, saved_round=5, killed_round=7):
    """`fit` in a process that SIGKILL ends some logged rounds after a checkpoint, and then again to its end."""
    flags = [*flags, "--trainer.callbacks+=own_classes.Saboteur", f"--checkpoint.every_n_rounds={saved_round}"]
    sabotage = os.environ | {"SABOTAGE": f"flushed:{killed_round}:SIGKILL"}
    forked("fit", *flags, f"--run_dir={run_dir}", status=-signal.SIGKILL, env=sabotage)
    assert (summary(run_dir)["status"], checkpoint(run_dir)["global_step"]) == ("running", saved_round)
    return fit(run_dir, *flags)


def on_ranks(count, function, *arguments):
    """An importable function on each of `count` processes, which have the variables that torchrun would set."""
    shared = {"TORCHELASTIC_RUN_ID": "test", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    shared |= {"WORLD_SIZE": str(count), "LOCAL_WORLD_SIZE": str(count), "GROUP_RANK": "0"}
    environments = [os.environ | shared | {"RANK": str(rank), "LOCAL_RANK": str(rank)} for rank in range(count)]
    results = forks.run(function, arguments, environments)
    assert not any(result.returncode for result in results), "".join(each.stdout + each.stderr for each in results)
    return results


def fit_on_ranks(count, runs):
    """Each run of `{run_dir: flags}` on `count` gloo processes, in one launch."""
    results = on_ranks(count, _fit_each, {str(run_dir): list(map(str, flags)) for run_dir, flags in runs.items()})
    assert [summary(str(run_dir))["processes"] for run_dir in runs] == [count] * len(runs)
    return results


def _fit_each(runs):
    for run_dir, flags in runs.items():
        fit(run_dir, *flags, f"--trainer.devices={os.environ['WORLD_SIZE']}")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def torchrun():
    return [sys.executable, "-m", "torch.distributed.run", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]


def assert_agree(one, other):
    """Two float64 runs differ only by the order of their sums."""
    for ours, theirs in zip(metrics(one), metrics(other), strict=True):
        assert ours == {name: value and pytest.approx(value, rel=1e-9, abs=1e-25) for name, value in theirs.items()}
    torch.testing.assert_close(weights(one).cpu(), weights(other).cpu(), rtol=1e-9, atol=1e-11)


def make_trainer(**options):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return pl.Trainer(**quiet | {"max_steps": 4, "accelerator": "cpu", "precision": "64-true"} | options)


def refusal(capsys, *flags, command="fit"):
    """The one line with which a command refuses, having written nothing."""
    before = sorted(Path().rglob("*"))
    capsys.readouterr()
    assert main([command, *map(str, flags)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert sorted(Path().rglob("*")) == before
    return line


def read_csv(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def metrics(run_dir):
    rows = read_csv(Path(run_dir) / "metrics.csv")
    return [{name: float(cell) if cell else None for name, cell in row.items()} for row in rows]


def summary(run_dir):
    return json.loads((Path(run_dir) / "summary.json").read_text())


def checkpoint(run_dir):
    return torch.load(Path(run_dir) / "checkpoints" / "last.ckpt", map_location="cpu", weights_only=True)


def weights(run_dir):
    return torch.cat([tensor.flatten() for tensor in checkpoint(run_dir)["state_dict"].values()])


def assert_same_run(one, other):
    assert (Path(one) / "metrics.csv").read_text() == (Path(other) / "metrics.csv").read_text()
    assert torch.equal(weights(one), weights(other))


def wait_until(condition, timeout_s=120):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "the awaited condition never held"
        time.sleep(0.02)


def wandb_pieces(run_dir):
    """Each offline W&B file of a run folder, as its run record, its history and its metric definitions."""
    from wandb.proto.wandb_internal_pb2 import Record

    pieces = []
    for path in sorted(Path(run_dir).glob("wandb/offline-run-*/run-*.wandb")):
        records = [Record.FromString(data) for data in _leveldb_records(path.read_bytes())]
        history = [
            {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in record.history.item}
            for record in records
            if record.HasField("history")
        ]
        run = next(record.run for record in records if record.HasField("run"))
        config = {item.key: json.loads(item.value_json) for item in run.config.update}
        definitions = [record.metric for record in records if record.HasField("metric")]
        pieces.append({"run": run, "config": config, "history": history, "metrics": definitions, "records": records})
    return pieces


def _leveldb_records(content, block=32768, header=7):
    """W&B's file is a LevelDB log: fragments of (checksum, length, kind, data) in blocks of 32 KiB."""
    position, fragments = header, b""
    while position + header <= len(content):
        if block - position % block < header:
            position += block - position % block
            continue
        length, kind = int.from_bytes(content[position + 4 : position + 6], "little"), content[position + 6]
        fragments += content[position + header : position + header + length]
        position += header + length
        if kind in (1, 4):  # whole, or the last fragment
            yield fragments
            fragments = b""


def assert_independent_of_chunks_processes_and_a_kill(runs):
    """``runs`` has the flags of each run by its name. Returns the folders of the undisturbed runs."""
    wholes = []
    fit_on_ranks(3, runs)
    for name, flags in runs.items():
        whole = fit(f"whole-{name}", *flags)
        assert_agree(name, whole)
        assert_agree(fit(f"chunks-{name}", *flags, "--model.chunk_memory_mb=0.001"), whole)
        assert_same_run(fit_killed_and_resumed(f"killed-{name}", *flags), whole)
        wholes.append(whole)
    return wholes
