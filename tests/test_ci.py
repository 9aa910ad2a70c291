"""The scripts in .ci. Stand-ins for make and the package manager keep the suite out of itself."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from packaging.version import Version
from support import CHECKOUT


def run_ci(make):
    shutil.copytree(CHECKOUT / ".ci", "clone/.ci")
    Path("bin").mkdir()
    for name, script in {"make": f'echo "make $1"; {make}', "apt-get": "exit 100", "dpkg-query": "exit 1"}.items():
        Path("bin", name).write_text(f"#!/bin/sh\n{script}\n")
        Path("bin", name).chmod(0o755)
    environment = {"PATH": os.pathsep.join([str(Path("bin").absolute()), os.environ["PATH"]])}
    return subprocess.run(["clone/.ci/run"], capture_output=True, text=True, env=environment, check=False)


def test_a_lone_clone_lints_and_tests_and_says_what_it_skips():
    result = run_ci('[ "$1" != install-sionna ]')
    assert (result.returncode, result.stdout) == (0, "make lint\nmake install-sionna\nmake test\n")
    for need in ("Sionna", "Fashion-MNIST", "full MNIST", "SLURM"):
        assert f"skipping the tests that need {need}, because" in result.stderr


@pytest.mark.parametrize("target", ["lint", "test"])
def test_a_failure_is_never_skipped(target):
    assert run_ci(f'[ "$1" != {target} ] || exit 7').returncode == 7


def test_every_dependency_has_a_lower_bound_above_the_versions_that_are_known_to_fail():
    script = [sys.executable, CHECKOUT / ".ci" / "lower_bounds.py"]
    bounds = dict(line.split("==") for line in subprocess.check_output(script, text=True).split())
    failing = {
        "matplotlib": "3.9.4",  # no get_figure(root=...)
        "wandb-workspaces": "0.4.3",  # groups by a key that runs do not have; 0.4.0 cannot be imported
        "pandas": "2.2.1",  # needs NumPy 1
        "filelock": "3.29.7",  # no leases
        "scipy": "1.16.0",  # chndtr is wrong in the far tail
    }
    assert [name for name, version in failing.items() if Version(bounds[name]) <= Version(version)] == []
