"""The CSV files: every digit, and accuracy from 0 to 1 as in the run folder."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

from airfl_lightning.experiments.report.comparisons import Comparison
from airfl_lightning.experiments.report.groups import ABSENT, Study
from airfl_lightning.experiments.report.labels import tally
from airfl_lightning.experiments.report.runs import ACCURACY, BOUND, BOUND_PAPER, MEASURED, RESULTS
from airfl_lightning.experiments.statistics import Interval

TABLE_FILES = ("settings.csv", "comparisons.csv", "runs.csv")

_RATIOS = {"measured_over_bound": BOUND, "measured_over_bound_paper": BOUND_PAPER}


def format_tables(study: Study, comparisons: Sequence[Comparison]) -> dict[str, str]:
    return dict(zip(TABLE_FILES, (_settings(study), _comparisons(comparisons), _runs(study)), strict=True))


def _settings(study: Study) -> str:
    header = ["setting", *study.keys, "seeds", "left_out", *_columns(*RESULTS, *_RATIOS)]
    rows = (
        [
            group.number,
            *map(_setting_cell, group.values(study.keys)),
            len(group.finished),
            tally(group.left_out),
            *_cells(*map(group.mean, RESULTS), *map(group.measured_over, _RATIOS.values())),
        ]
        for group in study.groups
    )
    return _format(header, rows)


def _comparisons(comparisons: Sequence[Comparison]) -> str:
    header = [
        *("setting_a", "setting_b", "keys", "seeds"),
        *(*_columns(f"{ACCURACY}_difference"), f"{ACCURACY}_verdict"),
        *(*_columns(f"{MEASURED}_ratio"), f"{MEASURED}_verdict"),
        "note",
    ]
    rows = (
        [
            *(pair.a.number, pair.b.number, " ".join(pair.keys), pair.accuracy.count),
            *(*_cells(pair.accuracy), pair.accuracy_verdict),
            *(*_cells(pair.divergence), pair.divergence_verdict),
            pair.caveat,
        ]
        for pair in comparisons
    )
    return _format(header, rows)


def _runs(study: Study) -> str:
    header = ["run", "state", "setting", *study.keys, "seed", "rounds", *RESULTS, "note"]
    rows = (
        [
            *(run.name, run.state, number),
            *(_setting_cell(run.setting.get(key, ABSENT)) for key in study.keys),
            *(run.seed, run.rounds, *map(run.results.get, RESULTS), run.note),
        ]
        for number, run in study.numbered_runs()
    )
    return _format(header, rows)


def _setting_cell(value: Any) -> Any:
    return "null" if value is None else None if value is ABSENT else value


def _columns(*names: str) -> list[str]:
    return [name + end for name in names for end in ("", "_low", "_high")]


def _cells(*intervals: Interval | None) -> list[float | None]:
    return [cell for interval in intervals for cell in (interval[:3] if interval else [None] * 3)]


def _as_text(cell: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _format(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(map(_as_text, row) for row in (header, *rows))
    return text.getvalue()
