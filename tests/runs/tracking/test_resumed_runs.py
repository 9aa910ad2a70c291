"""A run that starts several times is one run in W&B."""

import os
import signal
import subprocess
from pathlib import Path

import forks
import pytest
import support
import sweep_support
import wandb
from wandb_support import KEY, final_summary, mishap, sync, wandb_pieces

from airfl_lightning.cli.main import main
from airfl_lightning.experiments.sweep.profile import WARNING_S

pytestmark = pytest.mark.slow  # each run starts W&B's helper process


def test_a_requeued_run_is_one_run_and_the_printed_command_joins_its_pieces(tracked, service, capsys):
    flags = [*tracked, "--wandb.mode=offline", *mishap("SIGTERM")]
    support.fit("my run", *flags, status=128 + signal.SIGTERM)
    support.fit("my run", *flags)
    pieces, run_id = wandb_pieces("my run"), support.summary("my run")["wandb_id"]
    assert [piece["run"].run_id for piece in pieces] == [run_id, run_id]
    ends = sorted((final_summary(piece)["status"], final_summary(piece)["final/accuracy"]) for piece in pieces)
    assert ends == [("finished", support.summary("my run")["val/accuracy"]), ("interrupted", None)]
    assert [row["round"] for row in support.metrics("my run")] == list(range(1, 21))
    assert not service.histories

    sync(capsys.readouterr().out)
    assert service.rounds() == {run_id: list(range(1, 21))}


def test_rounds_replayed_after_a_crash_reach_the_same_online_run(tracked, service, monkeypatch, capsys):
    # As `wandb login` leaves the key.
    monkeypatch.delenv("WANDB_API_KEY")
    monkeypatch.setenv("NETRC", str(Path("netrc").absolute()))
    Path("netrc").write_text(f"machine 127.0.0.1:{service.server_port}\n  login user\n  password {KEY}\n")
    with pytest.raises(RuntimeError, match="the node is gone"):
        support.fit("run", *tracked, *mishap("crash"))
    support.fit("run", *tracked, *mishap("crash"))
    run_id = support.summary("run")["wandb_id"]
    assert service.rounds() == {run_id: [*range(1, 15), *range(11, 21)]}
    assert [row["round"] for row in support.metrics("run")] == list(range(1, 21))
    assert f"{service.url}/team/airfl/runs/{run_id}" in capsys.readouterr().out


def test_wandb_sync_gets_through_every_piece_of_a_run_that_was_killed(tracked, service, capsys):
    flags = [*tracked, "--wandb.mode=offline", "--trainer.max_steps=300", "--checkpoint.every_n_rounds=100"]
    flags.append(sweep_support.PROBE)
    for held_round, least_bytes in ((3, 0), (250, 65536)):  # before W&B has written a record, and in mid-record
        hold = sweep_support.order("hold", 0, held_round)
        process = forks.start(main, [["fit", *flags, "--run_dir=run"]], os.environ)
        try:
            support.wait_until(lambda: held_round in sweep_support.rounds_of("hold", 0))  # noqa: B023
            piece = max(Path("run").glob("wandb/offline-run-*/*.wandb"))
            support.wait_until(lambda: piece.stat().st_size >= least_bytes)  # noqa: B023
            listed = subprocess.run(["pgrep", "-P", str(process.pid)], capture_output=True, check=True).stdout
            for pid in [*map(int, listed.split()), process.pid]:  # W&B's helper dies too, as at a time limit
                os.kill(pid, signal.SIGKILL)
        finally:
            process.kill()
            process.join()
        hold.unlink()
    os.truncate(piece, piece.stat().st_size - 1)  # in case the kill fell between two records
    support.fit("run", *flags)
    wandb.teardown()
    assert "ERROR" not in sync(capsys.readouterr().out)
    (rounds,) = service.rounds().values()
    kept = len(rounds) - 100
    assert kept > 0
    assert rounds == [*range(1, kept + 1), *range(201, 301)]
    assert len(list(Path("run").glob("wandb/offline-run-*/*.wandb.killed"))) == 2


def test_a_stalled_upload_leaves_a_warned_job_the_time_to_requeue(tracked, service, monkeypatch, capsys):
    Path("scontrol").write_text('#!/bin/sh\necho "$@" > asked')
    Path("scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", str(Path.cwd()), prepend=os.pathsep)
    monkeypatch.setenv("SLURM_JOB_ID", "17")
    init, waits_s = wandb.init, []

    def init_with_little_patience(settings, **arguments):
        waits_s.append(settings.init_timeout + settings.finish_timeout)
        settings.finish_timeout = 1
        return init(settings=settings, **arguments)

    monkeypatch.setattr(wandb, "init", init_with_little_patience)
    service.stalls = True
    support.fit("run", *tracked, *mishap("SIGUSR1"), status=128 + signal.SIGUSR1)
    assert max(waits_s) < WARNING_S
    assert Path("asked").read_text() == "requeue 17\n"
    assert not service.histories
    service.stalls = False
    sync(capsys.readouterr().err)
    assert list(service.rounds().values()) == [[row["round"] for row in support.metrics("run")]]
