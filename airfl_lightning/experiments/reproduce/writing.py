"""Writing one part of the reproduction: its data, its figures and its page."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from airfl_lightning.experiments.results.figures import paper_style, save_figure
from airfl_lightning.experiments.results.files import csv_text
from airfl_lightning.experiments.results.verdicts import Verdict
from airfl_lightning.runs.storage import write_atomically, writing


def write_part(
    page_path: Path, page: str, data: Mapping[str, Any], figures: Mapping[str, Callable[[], Figure]], caveat: str
) -> None:
    """The page is written last, so it exists only beside its own figures. ``data`` holds what ``csv_text`` takes."""
    out = page_path.parent
    with writing(out):
        for folder in ("data", "figures"):
            (out / folder).mkdir(parents=True, exist_ok=True)
        page_path.unlink(missing_ok=True)
    for name, rows in data.items():
        write_atomically(out / "data" / f"{name}.csv", csv_text(rows))
    with paper_style():
        for name, draw in figures.items():
            figure = draw()
            if caveat:
                figure.suptitle(caveat, fontsize=6, color="firebrick")
            save_figure(figure, out / "figures" / name)
    write_atomically(page_path, page)


def check_rows(verdicts: Sequence[Verdict]) -> Iterator[dict[str, Any]]:
    for verdict in verdicts:
        low, high = (end if math.isfinite(end) else None for end in verdict.region)
        claim = {"claim": verdict.claim, "quantity": verdict.quantity, "allowed_low": low, "allowed_high": high}
        for label, sample, interval, widened, outcome in verdict.checks:
            row = claim | {"label": label, **interval._asdict(), "samples": len(sample.values), "outcome": outcome}
            yield row | {"widened_low": widened.low, "widened_high": widened.high, "is_median": sample.needs_median}
