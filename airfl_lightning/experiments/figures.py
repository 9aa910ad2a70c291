"""One look for every figure: legible at a journal's column width, and in grey."""

import io
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from airfl_lightning.runs.storage import write_atomically

COLUMN_WIDTH_IN = 3.5

# Paul Tol's colours, which colour-blind readers can tell apart, ordered so that neighbours differ in lightness.
_COLOURS = ("#004488", "#DDAA33", "#BB5566", "#000000", "#66AADD", "#117733", "#999999", "#882255")
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.2, 1, 1.2)), (0, (2, 2)), (0, (4, 1, 1, 1, 1, 1)), (0, (8, 2)))
_MARKERS = "os^Dv<P>X"


def paper_style() -> AbstractContextManager[None]:
    """Build and save figures inside this. It ignores the user's matplotlibrc, and restores it afterwards."""
    return matplotlib.style.context(["default", Path(__file__).with_name("paper.mplstyle")])


def series_style(index: int) -> dict[str, Any]:
    """Keywords for ``plot`` or ``errorbar``. The three cycles are coprime, so 504 series all differ."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
    }


def plain_text(text: str) -> str:
    """A user's words as a label: matplotlib reads what is between two dollar signs as a formula."""
    return text.replace("$", r"\$")


def save_figure(figure: Figure, path_without_suffix: Path) -> None:
    """Write a PDF with embedded TrueType fonts, as publishers ask, and a PNG. Equal figures give equal files."""
    undated: dict[str, dict[str, Any]] = {"pdf": {"CreationDate": None}, "png": {}}
    with paper_style():
        for suffix, metadata in undated.items():
            content = io.BytesIO()
            figure.savefig(content, format=suffix, metadata=metadata)
            # Not with_suffix: a name such as accuracy-rho0.9 has a dot of its own.
            write_atomically(Path(f"{path_without_suffix}.{suffix}"), content.getvalue())
