"""``reproduce``: the paper's figures, and a verdict on each of its claims."""

import argparse
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from airfl_lightning.cli.execution import add_execution_flags, check_execution_flags
from airfl_lightning.cli.flags import Parser
from airfl_lightning.errors import InputError
from airfl_lightning.experiments import sweep
from airfl_lightning.experiments.reproduce.design import FULL, QUICK
from airfl_lightning.experiments.reproduce.plan import RUNS_FOLDER, Plan, make_plan
from airfl_lightning.experiments.sweep.slurm import check_cluster
from airfl_lightning.experiments.sweep.states import ERROR_FILE

_MAX_ERRORS_SHOWN = 10


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    parser = Parser(
        "reproduce",
        "The paper's figures, their data, and a verdict on each of its claims. The same command again resumes.",
    )
    parser.add_argument("--out", required=True, metavar="DIR", help="gets verdicts.md, figures/, data/ and runs/")
    parser.add_argument("--quick", action="store_true", help="a small form on the embedded data; not for citing")
    add_execution_flags(parser)
    parser.add_argument(
        "--data.root",
        dest="data_root",
        metavar="DIR",
        help="where MNIST is kept; default: AIRFL_DATA_ROOT, else the user's cache folder",
    )
    given = parser.parse_args(arguments)

    check_execution_flags(given)
    given.out = Path(given.out).expanduser()
    for folder in (*given.out.parents, given.out, *(given.out / name for name in (RUNS_FOLDER, "figures", "data"))):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"out = {given.out} is refused: {folder} is a file")
    return given


def main(arguments: Sequence[str]) -> int:
    given = _parse(arguments)
    form, runs_dir, on_slurm = QUICK if given.quick else FULL, given.out / RUNS_FOLDER, given.executor == "slurm"
    profile = sweep.Profile() if given.profile is None else sweep.read_profile(given.profile)
    if on_slurm:
        check_cluster(runs_dir)
    print(form.caveat or "Full form: on two cores, expect up to an hour.", flush=True)
    plan = make_plan(form, given.data_root)
    if on_slurm:
        if jobs := sweep.submit(plan.trials, runs_dir, profile):
            print(f"Submitted {len(jobs)} of the trials as job {next(iter(jobs.values())).partition('_')[0]}.")
    else:
        try:
            sweep.run_local(plan.trials, runs_dir, given.workers)
        except sweep.SweepInterrupted as interruption:
            print("Interrupted. The same command resumes.")
            return 128 + interruption.signal

    states = sweep.trial_states(plan.trials, runs_dir)
    _print_states(states, runs_dir)
    if unended := set(states.values()) - set(sweep.ENDED):
        print("There are no verdicts until every trial has ended. Run the same command again to get them.")
        return 0 if on_slurm and unended <= {"queued", "running"} else 1
    _conclude(plan, given.out)
    return 0


def _print_states(states: Mapping[str, str], runs_dir: Path) -> None:
    counts = Counter(states.values())
    tally = ", ".join(f"{counts[state]} {state}" for state in sweep.STATES if counts[state])
    print(f"{len(states)} trials in {runs_dir}: {tally}", flush=True)
    for name in [name for name, state in states.items() if state == "failed"][:_MAX_ERRORS_SHOWN]:
        print(f"  failed: {runs_dir / name / ERROR_FILE}")


def _conclude(plan: Plan, out: Path) -> None:
    from airfl_lightning.experiments.reproduce.outputs import PAGE, write_outputs  # matplotlib is slow to import

    verdicts = write_outputs(plan.collect(out / RUNS_FOLDER), out)
    for verdict in verdicts:
        print(f"  {verdict.outcome:<22}{verdict.claim}")
    print(f"The numbers, intervals and figures are in {out / PAGE}. {plan.form.caveat}".rstrip())
