"""A command that replaces its earlier output leaves that whole when the disk fills up."""

import errno
import itertools
import os
from pathlib import Path

import pytest
from report_support import write_run

from airfl_lightning.cli.main import main
from airfl_lightning.errors import StorageError
from airfl_lightning.experiments.reproduce.part import write_part

pytestmark = pytest.mark.slow


def contents():
    return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


def fill_the_disk_after_one_file(monkeypatch):
    written = itertools.count()

    def fsync(descriptor):
        if next(written):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fsync)


def report(rho):
    write_run(f"rho-{rho}", rho=rho, measured=0.0, scheme="Ideal")
    return main(["report", f"runs/rho-{rho}", "--out=out"])


def link(rho):
    Path("sweep.yaml").write_text(f"method: grid\nparameters:\n  model.channel.rho: {{values: [{rho}]}}\n")
    return main(["link", "sweep.yaml", "--rounds=5", "--out=out"])


@pytest.mark.parametrize("command", [report, link])
def test_the_earlier_output_is_intact_as_the_message_says(command, monkeypatch, capsys):
    assert command(0.5) == 0
    before = contents()
    fill_the_disk_after_one_file(monkeypatch)
    assert command(0.9) == 1
    assert "No space left on device. What was saved before is intact" in capsys.readouterr().err
    assert contents() == before


def test_a_reproduction_keeps_its_page_and_the_data_that_belong_to_it(monkeypatch):
    def write(value):
        write_part(Path("out/page.md"), value, {"one": [{"a": value}], "two": [{"a": value}]}, {}, "")

    write("old")
    before = contents()
    fill_the_disk_after_one_file(monkeypatch)
    with pytest.raises(StorageError, match="intact"):
        write("new")
    assert contents() == before
