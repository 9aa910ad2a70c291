"""What a task of the job array does. It takes the signals over from submitit, which requeues in mid-round."""

import os
import signal
from collections.abc import Sequence
from pathlib import Path

from airfl_lightning.experiments.sweep.attempt import attempt, listen_from_now_on
from airfl_lightning.experiments.sweep.states import ENDED, ERROR_FILE
from airfl_lightning.runs.slurm import job_states, requeue_slurm_job, slurm_job_id

# A trial that never gets as far as a checkpoint must not use up an allocation.
MAX_RESTARTS = 100


def run_task(arguments: Sequence[str], path: Path) -> str:
    stop = listen_from_now_on()
    signal.signal(signal.SIGCONT, signal.SIG_DFL)  # submitit's handler logs, which may interrupt another write
    print(f"Trial {path}", flush=True)
    status = attempt(arguments, path, stop)
    print(f"The trial's status: {status}", flush=True)
    if status in ENDED:
        return status
    if status == "failed" or stop.signal is None:
        raise SystemExit(f"See {path / ERROR_FILE}")
    if stop.signal != signal.SIGINT and _is_ours_to_requeue():
        print(f"Requeueing after {stop.signal.name}.", flush=True)
        requeue_slurm_job()
    raise SystemExit(128 + stop.signal)


def _is_ours_to_requeue() -> bool:
    """Not if SLURM has already requeued the job, nor if it was cancelled: a requeue would bring it back."""
    if int(os.environ.get("SLURM_RESTART_COUNT", 0)) >= MAX_RESTARTS:
        print(f"Not requeued: the job has restarted {MAX_RESTARTS} times. The sweep command submits it again.")
        return False
    return job_states(os.environ["SLURM_JOB_NAME"]).get(slurm_job_id() or "") == "RUNNING"
