"""``report``: tables and figures that compare runs."""

from collections.abc import Sequence
from pathlib import Path

from airfl_lightning.cli.flags import Parser
from airfl_lightning.errors import InputError


def main(arguments: Sequence[str]) -> int:
    parser = Parser("report", "Compare runs: means over seeds, paired comparisons and figures, in one HTML page.")
    parser.add_argument("folders", nargs="+", metavar="DIR", help="a run folder, or a folder with runs below it")
    parser.add_argument("--out", required=True, metavar="DIR", help="gets index.html, three CSV files and figures/")
    given = parser.parse_intermixed_args(arguments)
    if not all(name.strip() for name in (*given.folders, given.out)):
        raise InputError("a folder's name is empty; write . for the working folder")

    # Imported here, so that --help does not wait for pandas and matplotlib.
    from airfl_lightning.experiments.report.output import PAGE_FILE, write_report
    from airfl_lightning.experiments.results.labels import counted, tally

    out = Path(given.out).expanduser()
    study = write_report([Path(name).expanduser() for name in given.folders], out)
    print(
        f"{counted(len(study.runs), 'run')} of {counted(len(study.groups), 'setting')}: {tally(study.count_states())}."
    )
    print(out / PAGE_FILE)
    return 0
