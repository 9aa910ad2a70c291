"""A real scheduler: a throw-away cluster on this machine, which SLURM_CONF names."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

PATIENCE_S = 400


def slurm(*command):
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=60, check=True
    ).stdout.strip()


def need_two_cpus():
    if int(slurm("sinfo", "--noheader", "--format=%c")) < 2:
        pytest.skip("needs a SLURM node with two CPUs")


@contextmanager
def local_cluster(monkeypatch, tmp_path):
    """Skip without one. Afterwards, cancel the jobs that were started in this test's folder."""
    # Never a shared cluster: its nodes would not see the temporary folder, and its time is not ours.
    config = Path(os.environ.get("SLURM_CONF", ""))
    if not config.is_file() or not re.search(r"(?m)^SlurmctldHost=.*\(127\.0\.0\.1\)", config.read_text()):
        pytest.skip("needs a SLURM cluster on 127.0.0.1, named by $SLURM_CONF")
    try:
        subprocess.run(["scontrol", "ping"], capture_output=True, timeout=20, check=True)
    except (OSError, subprocess.SubprocessError):
        pytest.skip("the SLURM controller of $SLURM_CONF does not answer")
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("PATH", os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    yield
    for line in slurm("squeue", "--noheader", "--array", "--format=%i %Z").splitlines():
        job, folder = line.split(" ", 1)
        if Path(folder) == tmp_path:
            slurm("scancel", job)
