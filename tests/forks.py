"""Processes that start at once, as forks of one that has done the imports, which take longer than most runs.

Forks share their hash seed and skip Python's start, so a test of how processes are launched needs real ones.
"""

import atexit
import multiprocessing
import os
import subprocess
import tempfile
import time
from multiprocessing.connection import Connection, wait
from pathlib import Path

import numpy as np
import torch
from pytorch_lightning.utilities import rank_zero_only

from airfl_lightning.experiments.sweep.worker import serve

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["fork_server"])


def _as_a_new_process(function, arguments, environment, output):
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, name in ((1, "out"), (2, "err")) if output else ():
        os.dup2(os.open(f"{output}.{name}", os.O_WRONLY | os.O_CREAT), descriptor)
    np.random.seed()
    torch.seed()
    rank_zero_only.rank = int(environment.get("RANK", 0))  # as Lightning reads it when it is imported
    try:
        raise SystemExit(function(*arguments))
    finally:
        atexit._run_exitfuncs()  # multiprocessing leaves without them


def start(function, arguments, environment, output=None):
    """`function(*arguments)` in the working folder. What it returns is the exit status."""
    process = CONTEXT.Process(target=_as_a_new_process, args=(function, arguments, dict(environment), output))
    process.start()
    return process


def run(function, arguments, environments, timeout_s=300):
    """One process for each environment, and how each has ended. When one fails, the others are killed."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = [f"{folder}/{number}" for number in range(len(environments))]
        processes = [start(function, arguments, *each) for each in zip(environments, outputs, strict=True)]
        deadline = time.monotonic() + timeout_s
        try:
            while running := [process.sentinel for process in processes if process.is_alive()]:
                if any(process.exitcode for process in processes):
                    break
                assert wait(running, deadline - time.monotonic()), f"no end after {timeout_s} s"
        finally:
            for process in processes:
                process.kill()
                process.join()
        return [
            subprocess.CompletedProcess(arguments, process.exitcode, _read(f"{output}.out"), _read(f"{output}.err"))
            for process, output in zip(processes, outputs, strict=True)
        ]


class SweepWorker:
    """What `subprocess.Popen` would give a local sweep for the command that starts a worker."""

    def __init__(self, command, env, stdin, pass_fds):
        with Connection(os.dup(*pass_fds)) as connection:
            self._process = start(serve, [connection], env)
        self.kill = self._process.kill

    def poll(self):
        return self._process.exitcode

    def wait(self):
        self._process.join()
        return self._process.exitcode


def _read(path):
    return Path(path).read_text() if Path(path).exists() else ""
