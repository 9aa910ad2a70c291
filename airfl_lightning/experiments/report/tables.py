"""The CSV files: every digit, and accuracy from 0 to 1 as in the run folder."""

from collections.abc import Iterable, Sequence
from typing import Any

from airfl_lightning.experiments.report.comparisons import Comparison
from airfl_lightning.experiments.results.files import csv_text, interval_columns
from airfl_lightning.experiments.results.groups import ABSENT, Study
from airfl_lightning.experiments.results.labels import tally
from airfl_lightning.experiments.results.runs import ACCURACY, BOUND, BOUND_PAPER, MEASURED, RESULTS, Run

TABLE_FILES = ("settings.csv", "comparisons.csv", "runs.csv")

_RATIOS = {"measured_over_bound": BOUND, "measured_over_bound_paper": BOUND_PAPER}


def format_tables(study: Study, comparisons: Sequence[Comparison]) -> dict[str, str]:
    return dict(zip(TABLE_FILES, (_settings(study), _comparisons(comparisons), _runs(study)), strict=True))


def _settings(study: Study) -> str:
    rows = (
        [group.number, *_key_cells(group.runs[0], study), len(group.finished), tally(group.left_out)]
        + [
            end
            for interval in (*map(group.mean, RESULTS), *map(group.measured_over, _RATIOS.values()))
            for end in interval
        ]
        for group in study.groups
    )
    return _table(["setting", *study.keys, "seeds", "left_out", *interval_columns(*RESULTS, *_RATIOS)], rows)


def _comparisons(comparisons: Sequence[Comparison]) -> str:
    header = ["setting_a", "setting_b", "keys", "seeds"]
    header += [*interval_columns(f"{ACCURACY}_difference"), f"{ACCURACY}_verdict"]
    header += [*interval_columns(f"{MEASURED}_ratio"), f"{MEASURED}_verdict", "note"]
    rows = (
        [
            pair.a.number,
            pair.b.number,
            " ".join(pair.keys),
            pair.seeds,
            *pair.accuracy,
            pair.accuracy_verdict,
            *pair.divergence,
            pair.divergence_verdict,
            pair.caveat,
        ]
        for pair in comparisons
    )
    return _table(header, rows)


def _runs(study: Study) -> str:
    rows = (
        [
            run.name,
            run.state,
            number,
            *_key_cells(run, study),
            run.seed,
            run.rounds,
            *map(run.results.get, RESULTS),
            run.note,
        ]
        for number, run in study.numbered_runs()
    )
    return _table(["run", "state", "setting", *study.keys, "seed", "rounds", *RESULTS, "note"], rows)


def _key_cells(run: Run, study: Study) -> list[Any]:
    values = (run.setting.get(key, ABSENT) for key in study.keys)
    return ["null" if value is None else None if value is ABSENT else value for value in values]


def _table(header: list[str], rows: Iterable[list[Any]]) -> str:
    return csv_text((dict(zip(header, row, strict=True)) for row in rows), header)
