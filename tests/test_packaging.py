"""The installed package works without the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import CHECKOUT, summary

PACKAGE = CHECKOUT / "airfl_lightning"


def run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True, **options).stdout


def shipped_files(root):
    return {path.relative_to(root) for path in root.rglob("*") if path.is_file() and "__pycache__" not in path.parts}


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_trains_in_an_empty_folder(source):
    copy, site, pip = Path("copy").absolute(), Path("site").absolute(), [sys.executable, "-m", "pip"]
    shutil.copytree(PACKAGE, copy / PACKAGE.name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(CHECKOUT / name, copy)
    offline = ["--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir", "--disable-pip-version-check"]
    if source == "wheel":
        run(*pip, "wheel", *offline, "--wheel-dir=dist", copy)
        (requirement,) = Path("dist").iterdir()
    else:
        for arguments in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "copy"]):
            run("git", "-c", "user.name=test", "-c", "user.email=test@localhost", *arguments, cwd=copy)
        requirement = f"git+{copy.as_uri()}"
    run(*pip, "install", *offline, f"--target={site}", requirement)
    shutil.rmtree(copy)
    assert shipped_files(site / PACKAGE.name) == shipped_files(PACKAGE)
    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {"airfl_lightning", "bin"}

    Path("empty").mkdir()
    options = {"cwd": "empty", "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in run(sys.executable, "-c", "import airfl_lightning; print(airfl_lightning.__file__)", **options)
    command = [sys.executable, "-m", "airfl_lightning"] if source == "wheel" else [site / "bin/airfl"]
    run(*command, "fit", "--trainer.max_steps=3", **options)
    (folder,) = Path("empty/runs").iterdir()
    assert summary(folder)["status"] == "finished"
