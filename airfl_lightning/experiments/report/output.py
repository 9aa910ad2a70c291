"""Writing a report into a folder, where it replaces an earlier report and nothing else."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

from tqdm import tqdm

from airfl_lightning import __version__
from airfl_lightning.experiments.report.comparisons import compare_settings
from airfl_lightning.experiments.report.curves import by_round, divergence_by_round
from airfl_lightning.experiments.report.drawing import Plot
from airfl_lightning.experiments.report.quantities import Quantity, list_quantities
from airfl_lightning.experiments.report.shares import error_budget, shares_of_bounds
from airfl_lightning.experiments.report.tables import TABLE_FILES, format_tables
from airfl_lightning.experiments.report.trends import against_key
from airfl_lightning.experiments.results import labels, runs
from airfl_lightning.experiments.results.figures import figure_files, paper_style
from airfl_lightning.experiments.results.files import render
from airfl_lightning.experiments.results.groups import Study, group_runs, partition
from airfl_lightning.experiments.results.tuning import Choice, tune
from airfl_lightning.runs.storage import refuse_files_as_folders, refuse_foreign_files, replace_output

PAGE_FILE = "index.html"
_GENERATOR = "airfl report"


def write_report(
    roots: Sequence[Path],
    out: Path,
    columns: Sequence[str] = (),
    target_accuracy: float | None = None,
    tuned_key: str | None = None,
) -> tuple[Study, list[Choice]]:
    """Compare the runs at or below ``roots``. Nothing is written until all of the report is ready."""
    earlier = _earlier_files(out)
    refuse_files_as_folders(out, "figures")
    refuse_foreign_files(out, [PAGE_FILE, *TABLE_FILES], earlier, "report")
    untuned = group_runs(runs.read_runs(roots))
    quantities = list_quantities(untuned.runs, columns, target_accuracy)
    if target_accuracy is not None:
        for run in (run for group in untuned.groups for run in group.ended):
            run.measure_target(target_accuracy)
    study, choices = (untuned, []) if tuned_key is None else tune(untuned, tuned_key)
    comparisons = compare_settings(study, quantities)
    tables = format_tables(study, quantities, comparisons, choices)
    sections, figures = _draw(_plots(study, untuned, quantities))
    page = render(
        "report/index.html.jinja",
        generator=_GENERATOR,
        version=__version__,
        study=study,
        comparisons=partition(comparisons, lambda pair: pair.keys),
        sections=sections,
        figures=figures,
        quantities=quantities,
        choices=choices,
        table_files=list(tables),
        labels=labels,
        runs=runs,
    )
    texts = {PAGE_FILE: page, **tables}
    # A folder's name need not be valid Unicode.
    files = {name: text.encode(errors="backslashreplace") for name, text in texts.items()} | figures
    refuse_foreign_files(out, files, earlier, "report")
    replace_output(out, files, earlier)  # the page first: it tells the next report which files are its own
    return study, choices


def _plots(study: Study, untuned: Study, quantities: Sequence[Quantity]) -> Iterator[tuple[str, Iterable[Plot]]]:
    for quantity in quantities:
        if quantity.column not in (runs.MEASURED, *runs.TO_TARGET):
            yield "By round", by_round(study, quantity)
    for key in study.keys:
        yield f"By {key}", against_key(study, key, quantities)
    for key in study.tuned_keys:
        yield f"By {key}, on all seeds", against_key(untuned, key, quantities)
    yield "Error budget", error_budget(study)
    yield "Divergence and its bounds", chain(shares_of_bounds(study), divergence_by_round(study))


def _draw(titled: Iterable[tuple[str, Iterable[Plot]]]) -> tuple[dict[str, dict[str, str]], dict[str, bytes]]:
    """Each section's captions by the name of their figure, and the figures' files."""
    sections: dict[str, dict[str, str]] = {}
    files: dict[str, bytes] = {}
    plots = ((title, plot) for title, plots in titled for plot in plots)
    with paper_style():
        for title, plot in tqdm(plots, desc="drawing", unit=" figures", delay=2, leave=False, disable=None):
            sections.setdefault(title, {})[plot.name] = plot.caption
            files |= figure_files(plot.figure, f"figures/{plot.name}")
    return sections, files


def _earlier_files(out: Path) -> set[str]:
    """The files of the report that ``out`` holds, if it holds one."""
    try:
        page = (out / PAGE_FILE).read_text(encoding="utf-8", errors="replace")
    except OSError:
        return set()
    if f'<meta name="generator" content="{_GENERATOR}">' not in page:
        return set()
    return {
        PAGE_FILE,
        *TABLE_FILES,
        *re.findall(r'<a download href="(figures/[\w.-]+\.(?:pdf|png)|tuning\.csv)">', page),
    }
