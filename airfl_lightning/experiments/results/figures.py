"""One look for every figure: legible at a journal's column width, and in grey."""

import io
from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator
from numpy.typing import ArrayLike

from airfl_lightning.experiments.results.statistics import Interval
from airfl_lightning.runs.storage import write_atomically

COLUMN_WIDTH_IN = 3.5
PAGE_WIDTH_IN = 2 * COLUMN_WIDTH_IN + 0.16

# Paul Tol's colours, which colour-blind readers can tell apart, ordered so that neighbours differ in lightness.
_COLOURS = ("#004488", "#DDAA33", "#BB5566", "#000000", "#66AADD", "#117733", "#999999", "#882255")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), (0, (2, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (8, 2)))
_MARKERS = "os^Dv<P>X"


def paper_style() -> AbstractContextManager[None]:
    """Build and save figures inside this. It ignores the user's matplotlibrc, and restores it afterwards."""
    return matplotlib.style.context(["default", Path(__file__).with_name("paper.mplstyle")])


def series_style(index: int, **changes: Any) -> dict[str, Any]:
    """Keywords for ``plot`` or ``draw_means``. The three cycles are coprime, so 504 series all differ."""
    cycles: dict[str, Any] = {"color": _COLOURS, "linestyle": _DASHES, "marker": _MARKERS}
    return {name: cycle[index % len(cycle)] for name, cycle in cycles.items()} | changes


def plain_text(text: str) -> str:
    """A user's words as a label: matplotlib reads what is between two dollar signs as a formula."""
    return text.replace("$", r"\$")


def panels(rows: int, columns: int, height_in: float, **sharing: Any) -> tuple[Figure, np.ndarray]:
    """One column wide for a single panel, and a page wide for more. The axes are [rows, columns]."""
    figure = Figure(figsize=(COLUMN_WIDTH_IN if columns == 1 else PAGE_WIDTH_IN, height_in))
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def draw_means(
    axes: Axes, positions: ArrayLike, intervals: Iterable[Interval], sideways: bool = False, **style: Any
) -> Line2D:
    """Each mean with its error bar, where it has one. Returns the line of the means."""
    means, lows, highs = np.array(list(intervals), dtype=float).reshape(-1, 3).T
    style = {"elinewidth": 0.7, "capthick": 0.7, "capsize": 1.5} | style
    style["xerr" if sideways else "yerr"] = np.abs([means - lows, highs - means])
    return axes.errorbar(*((means, positions) if sideways else (positions, means)), **style).lines[0]


def is_in_decibels(key: str) -> bool:
    """Such a key is logarithmic already, so its axis stays linear."""
    return key.endswith(("_dbm", "_db"))


def set_x_ticks(axes: Axes, ticks: Iterable[float], scale: str = "log", **options: Any) -> None:
    """Label these values in plain digits, and no others."""
    axes.set_xscale(scale, **options)
    axes.set_xticks(ticks := list(ticks), [f"{tick:g}".replace("-", "−") for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())


def legend_below(figure: Figure, axes: Axes, columns: int) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns)


def figure_files(figure: Figure, stem: str) -> dict[str, bytes]:
    """A PDF with embedded TrueType fonts, as publishers ask, and a PNG. Equal figures give equal files."""
    undated: dict[str, dict[str, Any]] = {"pdf": {"CreationDate": None}, "png": {}}
    files = {}
    with paper_style():
        for suffix, metadata in undated.items():
            figure.savefig(content := io.BytesIO(), format=suffix, metadata=metadata)
            files[f"{stem}.{suffix}"] = content.getvalue()
    return files


def save_figure(figure: Figure, path_without_suffix: Path) -> None:
    for name, content in figure_files(figure, str(path_without_suffix)).items():
        write_atomically(Path(name), content)
