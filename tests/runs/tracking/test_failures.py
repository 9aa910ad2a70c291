"""W&B never prompts and never stops training, and what it would refuse is refused at once."""

import os
import pty
import re
import subprocess
from pathlib import Path

import pytest
import support
import wandb
from wandb_support import Handler, logged_rounds, mishap, wandb_pieces

from airfl_lightning.runs import tracking

pytestmark = pytest.mark.slow  # each run starts W&B's helper process


def test_without_credentials_a_run_at_a_terminal_is_offline_and_says_once_how_to_sync(tracked):
    environment = {name: value for name, value in os.environ.items() if name != "WANDB_MODE"}
    master, terminal = pty.openpty()  # W&B prompts only if it sees one
    command = [*support.COMMAND, "fit", *tracked, "--run_dir=run"]
    try:
        result = subprocess.run(
            command, stdin=terminal, stderr=terminal, stdout=subprocess.PIPE, env=environment, timeout=300, check=True
        )
    finally:
        os.close(master)
        os.close(terminal)
    assert result.stdout.count(b"wandb sync run/wandb/offline-run-*") == 1
    assert logged_rounds(wandb_pieces("run")[0]) == list(range(1, 21))


def test_a_second_run_starts_from_the_same_working_folder_which_stays_clean(tracked):
    for name in ("one", "two"):
        support.fit(f"runs/{name}", *tracked, "--trainer.max_steps=2")
        assert Path(f"runs/{name}/config.yaml").is_file()
    assert [path.name for path in Path().iterdir()] == ["runs"]
    assert support.summary("runs/one")["wandb_id"] != support.summary("runs/two")["wandb_id"]


@pytest.mark.parametrize("fault", ["a refused key", "a malformed key", "no answer"])
def test_a_run_that_cannot_go_online_says_so_and_logs_offline(tracked, service, monkeypatch, capsys, fault):
    service.refuses = True
    if fault == "a malformed key":
        monkeypatch.setenv("WANDB_API_KEY", "short")
    if fault == "no answer":
        monkeypatch.setattr(Handler, "do_POST", lambda handler: None)
        monkeypatch.setattr(tracking, "_ONLINE_TIMEOUT_S", 1.0)
    support.fit("run", *tracked)
    assert re.findall(r"W&B failed .*\)\. (.*);", capsys.readouterr().err) == ["The run logs offline"]
    assert logged_rounds(wandb_pieces("run")[0]) == list(range(1, 21))


@pytest.fixture(scope="module")
def untracked_run(tiny, tmp_path_factory):
    return support.fit(tmp_path_factory.mktemp("runs") / "untracked", *tiny)


@pytest.mark.parametrize("broken", ["setup", "init", "Run.log", "plot.line_series", "Run.finish"])
def test_a_wandb_failure_never_stops_training(tracked, untracked_run, monkeypatch, capsys, broken):
    finish = wandb.Run.finish

    def fail(*arguments, **options):
        if broken == "Run.finish":  # no open run is left to later tests
            finish(*arguments, **options)
        raise OSError("no space left")

    monkeypatch.delenv("WANDB_MODE")
    with monkeypatch.context() as patch:
        patch.setattr(f"wandb.{broken}", fail)
        support.fit("run", *tracked)
    assert capsys.readouterr().err.count("W&B failed (no space left)") == 1
    assert support.summary("run")["status"] == "finished"
    support.assert_same_run("run", untracked_run)


def test_the_death_of_wandbs_helper_costs_neither_this_run_nor_the_next_ones_log(tracked, untracked_run, capsys):
    support.fit("run", *tracked, *mishap("helper"))
    assert "W&B failed" in capsys.readouterr().err
    support.assert_same_run("run", untracked_run)
    support.fit("next", *tracked)
    assert logged_rounds(wandb_pieces("next")[0]) == list(range(1, 21))


@pytest.mark.parametrize(
    ("flags", "environment", "message"),
    [
        (["--wandb.project=team/airfl"], {}, "A team goes in wandb.entity"),
        ([], {"WANDB_PROJECT": "50%"}, "WANDB_PROJECT = 50% is refused"),
        ([f"--wandb.tags=[{'x' * 65}]"], {}, "between 1 and 64 characters"),
        ([], {"WANDB_RUN_ID": "a/b"}, "WANDB_RUN_ID = a/b is refused"),
    ],
)
def test_a_name_that_wandb_would_refuse_is_refused_before_training(
    tracked, monkeypatch, capsys, flags, environment, message
):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert message in support.refusal(capsys, *tracked, *flags, "--run_dir=run")
    support.fit("run", *tracked, *flags, "--wandb.mode=disabled", "--trainer.max_steps=1")


def test_a_run_without_loggers_is_not_held_to_wandbs_names(tracked, monkeypatch):
    monkeypatch.setenv("WANDB_PROJECT", "team/airfl")
    run = support.fit("run", *tracked, "--trainer.logger=false", "--trainer.max_steps=1")
    assert support.summary(run)["status"] == "finished"
