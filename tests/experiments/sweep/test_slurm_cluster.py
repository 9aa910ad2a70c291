"""Against a real scheduler: a throw-away cluster on this machine, which SLURM_CONF names."""

import json
import re
from pathlib import Path

import pytest
import torch
from slurm_support import PATIENCE_S, local_cluster, need_two_cpus, slurm
from support import CHECKOUT, assert_same_run, fit, metrics, summary, wait_until, weights
from sweep_support import PROBE, folder_of, journal, order, rounds_of, write_sweep

from airfl_lightning.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("slurm")]

OUT = Path("""it's a "sweep" $HOME; #1""")


def job_field(job, name):
    return re.search(rf"\b{name}=(\S+)", slurm("scontrol", "show", "job", job))[1]


def wait_for_the_end(job):
    wait_until(lambda: job not in slurm("squeue", "--noheader", "--array", "--format=%i").split(), PATIENCE_S)


def wait_for_hold(seed, rounds):
    wait_until(lambda: rounds_of("hold", seed) == rounds, PATIENCE_S)


def sweep(*flags):
    return main(["sweep", "sweep.yaml", f"--out={OUT}", "--executor=slurm", "--profile=profile.yaml", *flags])


def job_of(seed):
    jobs = json.loads((OUT / "sweep.json").read_text())["jobs"]
    return next(job for name, job in jobs.items() if f",seed={seed}," in name)


@pytest.fixture(autouse=True)
def _cluster(monkeypatch, tmp_path):
    with local_cluster(monkeypatch, tmp_path):
        yield


def test_an_array_survives_warnings_preemption_and_cancelling_with_the_numbers_of_undisturbed_runs(tiny, capsys):
    write_sweep([*tiny, PROBE], {"seed_everything": [0, 1]})
    Path("profile.yaml").write_text("memory_gb: 2\nsetup: ['echo $SLURM_JOB_ID >> starts']\nsbatch: {comment: a b}")
    holds = [order("hold", 0, 5), order("hold", 0, 13), order("hold", 1, 8)]
    assert sweep() == 0
    warned, cancelled = job_of(0), job_of(1)
    assert (warned[-2:], cancelled) == ("_0", warned[:-1] + "1")
    assert "Comment=a b" in slurm("scontrol", "show", "job", warned)

    # A warning while the task is still starting.
    log = OUT / "slurm" / f"{warned}_0_log.out"
    wait_until(lambda: log.exists() and "submitit" in log.read_text(), PATIENCE_S)
    slurm("scancel", "--signal=USR2", warned)
    capsys.readouterr()
    assert sweep() == 0
    assert "nothing to submit" in capsys.readouterr().out

    # A cancelled trial saves, does not come back, and does not count as finished.
    wait_for_hold(1, [8])
    slurm("scancel", cancelled)
    wait_for_the_end(cancelled)
    assert (job_field(cancelled, "JobState"), job_field(cancelled, "Restarts")) == ("CANCELLED", "0")
    assert "exit code 143" in (OUT / "slurm" / f"{cancelled}_0_log.out").read_text()
    assert (summary(folder_of(OUT, 1))["status"], rounds_of("save", 1)) == ("interrupted", [8])
    assert sweep() == 0
    assert "Submitted 1 of the trials" in capsys.readouterr().out
    assert job_of(0) == warned

    # The warning before the time limit, in the middle of a round. Meanwhile the folder is taken.
    wait_for_hold(0, [5])
    assert main(["fit", f"--run_dir={folder_of(OUT, 0)}"]) == 2
    assert "another process is using it" in capsys.readouterr().err
    slurm("scancel", "--signal=USR2", warned)

    # Pre-emption: SLURM requeues the job itself, and sends SIGCONT and SIGTERM.
    wait_for_hold(0, [5, 13])
    slurm("scontrol", "requeue", warned)

    wait_for_the_end(warned)
    wait_for_the_end(job_of(1))
    assert [job_field(warned, name) for name in ("JobState", "Restarts")] == ["COMPLETED", "3"]
    assert log.read_text().count("Requeueing after SIGUSR2") == log.read_text().count("Requeueing") == 2
    assert len(Path("starts").read_text().split()) == 6
    assert [rounds_of("save", seed) for seed in (0, 1)] == [[5, 13, 20], [8, 20]]
    assert not any(entry["is_in_round"] for entry in journal("save"))
    assert main(["sweep", f"--out={OUT}", "--status"]) == 0
    assert capsys.readouterr().out.endswith(": 2 finished\n")
    for hold in holds:
        hold.unlink()
    for seed in (0, 1):
        assert_same_run(folder_of(OUT, seed), fit(f"lone-{seed}", *tiny, f"--seed_everything={seed}"))


def test_a_job_that_slurm_refuses_is_reported_and_leaves_nothing_queued(tiny, capsys):
    write_sweep(tiny, {"seed_everything": [0, 1]})
    Path("profile.yaml").write_text("partition: nowhere")
    assert sweep() == 2
    assert "SLURM refuses the job: sbatch: error: invalid partition specified: nowhere" in capsys.readouterr().err
    assert not list((OUT / "slurm").iterdir())
    assert sweep("--status") == 0
    assert capsys.readouterr().out.endswith(": 2 pending\n")


def test_a_failing_setup_line_ends_the_job_before_the_trial(tiny, capsys):
    write_sweep(tiny, {"seed_everything": [0]})
    Path("profile.yaml").write_text("setup: ['false']")
    assert sweep() == 0
    wait_for_the_end(job_of(0))
    assert job_field(job_of(0), "JobState") == "FAILED"
    assert sweep("--status") == 0
    assert capsys.readouterr().out.endswith(": 1 interrupted\n")


def test_the_batch_script_trains_on_two_tasks_and_resumes_after_one_signal(tiny):
    need_two_cpus()
    order("hold", 0, 6)
    sizes = ["--nodes=1", "--ntasks-per-node=2", "--cpus-per-task=1", "--gres=none"]
    job = slurm("sbatch", "--parsable", *sizes, CHECKOUT / "slurm" / "fit.sbatch", *tiny, PROBE)
    wait_until(lambda: len(journal("hold")) == 2, PATIENCE_S)
    slurm("scancel", "--signal=USR2", job)
    wait_for_the_end(job)

    assert [job_field(job, name) for name in ("JobState", "Restarts")] == ["COMPLETED", "1"]
    assert (rounds_of("start", 0), rounds_of("save", 0)) == ([0, 6], [6, 20])
    assert not any(entry["is_in_round"] for entry in journal("save"))
    folder, lone = Path(f"runs/slurm-{job}"), fit("lone", *tiny)
    assert (summary(folder)["status"], summary(folder)["processes"]) == ("finished", 2)
    assert [row["round"] for row in metrics(folder)] == list(range(1, 21))
    torch.testing.assert_close(weights(folder), weights(lone))
