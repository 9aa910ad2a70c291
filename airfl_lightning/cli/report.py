"""``report``: tables and figures that compare runs."""

import sys
from collections.abc import Sequence
from pathlib import Path

from airfl_lightning.base.checks import Range
from airfl_lightning.cli.flags import Parser
from airfl_lightning.errors import InputError


def main(arguments: Sequence[str]) -> int:
    parser = Parser("report", "Compare runs: means over seeds, paired comparisons and figures, in one HTML page.")
    parser.add_argument("folders", nargs="+", metavar="DIR", help="a run folder, or a folder with runs below it")
    parser.add_argument("--out", required=True, metavar="DIR", help="gets index.html, CSV files and figures/")
    parser.add_argument(
        "--metric",
        action="append",
        default=[],
        metavar="COLUMN",
        help="also tabulate, draw and compare this column of metrics.csv; may be repeated",
    )
    parser.add_argument(
        "--target_accuracy", type=float, metavar="0.9", help="give the rounds and the energy to reach this accuracy"
    )
    parser.add_argument(
        "--tune",
        action="append",
        default=[],
        metavar="KEY",
        help="compare settings at their own best value of this key, such as model.learning_rate",
    )
    given = parser.parse_intermixed_args(arguments)
    if not all(name.strip() for name in (*given.folders, given.out)):
        raise InputError("a folder's name is empty; write . for the working folder")
    if given.target_accuracy is not None:
        Range(0, 1, "90% is 0.9").check("target_accuracy", given.target_accuracy)
    if len(given.tune) > 1:
        raise InputError(f"tune = {', '.join(given.tune)} is refused: one key can be tuned")

    # Imported here, so that --help does not wait for pandas and matplotlib.
    from airfl_lightning.experiments.report.output import PAGE_FILE, write_report
    from airfl_lightning.experiments.results.labels import counted, tally, value_text

    roots, out = [Path(name).expanduser() for name in given.folders], Path(given.out).expanduser()
    study, choices = write_report(roots, out, given.metric, given.target_accuracy, *given.tune)
    print(
        f"{counted(len(study.runs), 'run')} of {counted(len(study.groups), 'setting')}: {tally(study.count_states())}."
    )
    for choice in (choice for choice in choices if choice.is_at_edge):
        print(
            f"warning: the best {choice.key} of setting {choice.best.number}, {value_text(choice.value)}, lies at the "
            "edge of the grid. A wider grid may hold a better one.",
            file=sys.stderr,
        )
    print(out / PAGE_FILE)
    return 0
