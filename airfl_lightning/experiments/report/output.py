"""Writing a report into a folder, where it replaces an earlier report and nothing else."""

import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from tqdm import tqdm

from airfl_lightning.errors import InputError
from airfl_lightning.experiments.figures import paper_style, save_figure
from airfl_lightning.experiments.report.comparisons import compare_settings
from airfl_lightning.experiments.report.curves import accuracy_by_round, divergence_against_bounds
from airfl_lightning.experiments.report.drawing import Plot
from airfl_lightning.experiments.report.groups import Study, group_runs
from airfl_lightning.experiments.report.page import GENERATOR, Picture, render_page
from airfl_lightning.experiments.report.runs import read_runs
from airfl_lightning.experiments.report.tables import TABLE_FILES, format_tables
from airfl_lightning.experiments.report.trends import against_key
from airfl_lightning.runs.storage import write_atomically, writing

PAGE_FILE = "index.html"


def write_report(roots: Sequence[Path], out: Path) -> Study:
    """Compare the runs at or below ``roots``. Nothing is written until all of the report is ready."""
    earlier = _earlier_files(out)
    _refuse_foreign_files(out, [PAGE_FILE, *TABLE_FILES], earlier)
    study = group_runs(read_runs(roots))
    comparisons = compare_settings(study)
    sections, figure_files = _draw(study)
    texts = {PAGE_FILE: render_page(study, comparisons, sections), **format_tables(study, comparisons)}
    # A folder's name need not be valid Unicode.
    files = {name: text.encode(errors="backslashreplace") for name, text in texts.items()} | figure_files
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


def _draw(study: Study) -> tuple[dict[str, list[Picture]], dict[str, bytes]]:
    sections: dict[str, list[Picture]] = {}
    progress = tqdm(desc="drawing", unit=" figures", delay=2, leave=False, disable=None)
    with paper_style(), tempfile.TemporaryDirectory() as name, progress:
        scratch = Path(name)
        for title, plots in _plots(study):
            for plot in plots:
                save_figure(plot.figure, scratch / plot.name)
                png = (scratch / f"{plot.name}.png").read_bytes()
                sections.setdefault(title, []).append(Picture(plot.name, plot.caption, png))
                progress.update()
        return sections, {f"figures/{path.name}": path.read_bytes() for path in scratch.iterdir()}


def _earlier_files(out: Path) -> set[str]:
    """The files of the report that ``out`` holds, if it holds one."""
    try:
        page = (out / PAGE_FILE).read_text(encoding="utf-8", errors="replace")
    except OSError:
        return set()
    if f'<meta name="generator" content="{GENERATOR}">' not in page:
        return set()
    return {PAGE_FILE, *TABLE_FILES, *re.findall(r'<a download href="(figures/[\w.-]+\.(?:pdf|png))">', page)}


def _refuse_foreign_files(out: Path, names: Iterable[str], earlier: set[str]) -> None:
    for folder in (out / "figures", out, *out.parents):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"out = {out} is refused: {folder} is not a folder")
    for name in names:
        if name not in earlier and (out / name).exists():
            raise InputError(f"out = {out} is refused: it has a {name} that is not from a report. Name another folder.")
