"""Writing a report into a folder, where it replaces an earlier report and nothing else."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from tqdm import tqdm

from airfl_lightning import __version__
from airfl_lightning.errors import InputError
from airfl_lightning.experiments.report.comparisons import compare_settings
from airfl_lightning.experiments.report.curves import accuracy_by_round, divergence_against_bounds
from airfl_lightning.experiments.report.drawing import Plot
from airfl_lightning.experiments.report.tables import TABLE_FILES, format_tables
from airfl_lightning.experiments.report.trends import against_key
from airfl_lightning.experiments.results import labels, runs
from airfl_lightning.experiments.results.figures import figure_files, paper_style
from airfl_lightning.experiments.results.files import render
from airfl_lightning.experiments.results.groups import Study, group_runs, partition
from airfl_lightning.runs.storage import write_atomically, writing

PAGE_FILE = "index.html"
_GENERATOR = "airfl report"


def write_report(roots: Sequence[Path], out: Path) -> Study:
    """Compare the runs at or below ``roots``. Nothing is written until all of the report is ready."""
    earlier = _earlier_files(out)
    _refuse_foreign_files(out, [PAGE_FILE, *TABLE_FILES], earlier)
    study = group_runs(runs.read_runs(roots))
    comparisons = compare_settings(study)
    sections, figures = _draw(study)
    page = render(
        "report/index.html.jinja",
        generator=_GENERATOR,
        version=__version__,
        study=study,
        comparisons=partition(comparisons, lambda pair: pair.keys),
        sections=sections,
        figures=figures,
        table_files=TABLE_FILES,
        labels=labels,
        runs=runs,
    )
    texts = {PAGE_FILE: page, **format_tables(study, comparisons)}
    # A folder's name need not be valid Unicode.
    files = {name: text.encode(errors="backslashreplace") for name, text in texts.items()} | figures
    _refuse_foreign_files(out, files, earlier)

    with writing(out):
        (out / "figures").mkdir(parents=True, exist_ok=True)
        for name in earlier - {PAGE_FILE}:
            (out / name).unlink(missing_ok=True)
    for name, content in files.items():  # the page first: it tells the next report which files are its own
        write_atomically(out / name, content)
    return study


def _plots(study: Study) -> Iterator[tuple[str, Iterator[Plot]]]:
    yield "Accuracy by round", accuracy_by_round(study)
    for key in study.keys:
        yield f"By {key}", against_key(study, key)
    yield "Divergence and its bounds", divergence_against_bounds(study)


def _draw(study: Study) -> tuple[dict[str, dict[str, str]], dict[str, bytes]]:
    """Each section's captions by the name of their figure, and the figures' files."""
    sections: dict[str, dict[str, str]] = {}
    files: dict[str, bytes] = {}
    plots = ((title, plot) for title, plots in _plots(study) for plot in plots)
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
    return {PAGE_FILE, *TABLE_FILES, *re.findall(r'<a download href="(figures/[\w.-]+\.(?:pdf|png))">', page)}


def _refuse_foreign_files(out: Path, names: Iterable[str], earlier: set[str]) -> None:
    for folder in (out / "figures", out, *out.parents):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"out = {out} is refused: {folder} is not a folder")
    for name in names:
        if name not in earlier and (out / name).exists():
            raise InputError(f"out = {out} is refused: it has a {name} that is not from a report. Name another folder.")
