"""What the figures of the reproduction share."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from numpy.typing import ArrayLike

from airfl_lightning.experiments.figures import COLUMN_WIDTH_IN, series_style
from airfl_lightning.experiments.reproduce.decision import estimate

PAGE_WIDTH_IN = 2 * COLUMN_WIDTH_IN + 0.16
DIVERGENCE_LABEL = r"Weight divergence $\Delta^2/G^2$"
RHO_LABEL = r"CSI accuracy $\rho$"
THRESHOLD_LABEL = r"Truncation threshold $\gamma$"


def panels(rows: int, columns: int, height_in: float, **sharing: Any) -> tuple[Figure, np.ndarray]:
    """One column wide for a single panel, and a page wide for more. The axes are [rows, columns]."""
    figure = Figure(figsize=(COLUMN_WIDTH_IN if columns == 1 else PAGE_WIDTH_IN, height_in))
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def line_style(index: int, **changes: Any) -> dict[str, Any]:
    return series_style(index) | {"marker": ""} | changes


def marker_style(index: int, **changes: Any) -> dict[str, Any]:
    return series_style(index) | {"linestyle": ""} | changes


def draw_means(
    axes: Axes, places: ArrayLike, samples: Iterable[ArrayLike], horizontal: bool = False, **style: Any
) -> np.ndarray:
    """Each sample's mean with its own 95% interval. Returns the means."""
    means, highs = np.array([(check.mean, check.high) for check in (estimate("", sample) for sample in samples)]).T
    style = {"elinewidth": 0.7, "capthick": 0.7, "capsize": 1.5} | style
    if horizontal:
        axes.errorbar(means, places, xerr=highs - means, **style)
    else:
        axes.errorbar(places, means, yerr=highs - means, **style)
    return means


def log_x_with_ticks(axes: Axes, ticks: Sequence[float]) -> None:
    axes.set_xscale("log")
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.xaxis.set_minor_locator(NullLocator())


def legend_below(figure: Figure, axes: Axes, columns: int) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns)
