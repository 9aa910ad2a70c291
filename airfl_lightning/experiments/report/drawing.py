"""What the report's figures share: how settings spread over them, and how an interval is drawn."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from airfl_lightning.experiments.results.figures import draw_means, panels, plain_text
from airfl_lightning.experiments.results.groups import Group, partition
from airfl_lightning.experiments.results.labels import counted, tally
from airfl_lightning.experiments.results.statistics import Interval

MAX_SERIES = 8
MAX_FIGURES = 6

_LINE_IN = 0.135
_LINE_CHARACTERS = 52


class Plot(NamedTuple):
    """A figure, its file name without a suffix, and what a reader must know about it."""

    name: str
    figure: Figure
    caption: str


class Point(NamedTuple):
    """A setting's mean at ``position``. It is incomplete if a seed diverged or is left out."""

    position: float
    interval: Interval
    is_complete: bool = True


def spread(groups: Sequence[Group], keys: Sequence[str]) -> tuple[list[str], list[list[Group]]]:
    """The keys that legends vary, and the groups of each figure, in which the other keys are fixed."""

    def figures(legend_keys: Sequence[str]) -> list[list[Group]]:
        return partition(groups, lambda group: group.values(key for key in keys if key not in legend_keys))

    legend_keys = list(keys[:1])
    for key in keys[1:]:
        if all(len({group.values(keys) for group in part}) <= MAX_SERIES for part in figures([*legend_keys, key])):
            legend_keys.append(key)
    if len(figures(legend_keys)) > MAX_FIGURES:  # fuller figures, then, though less tidy
        legend_keys = list(keys)
    parts = []
    for part in figures(legend_keys):
        series = partition(part, lambda group: group.values(keys))
        size = math.ceil(len(series) / math.ceil(len(series) / MAX_SERIES))
        parts += [[group for one in series[i : i + size] for group in one] for i in range(0, len(series), size)]
    return legend_keys, parts


def with_flaws(label: str, group: Group) -> str:
    return f"{label} ({tally(group.flaws)})".strip() if group.flaws else label


def numbered(name: str, index: int, count: int) -> str:
    return name if count == 1 else f"{name}-{index + 1}"


def wrapped(text: str, width: int = _LINE_CHARACTERS) -> str:
    lines = textwrap.wrap(text.replace(" = ", "\xa0=\xa0"), width, max_lines=4, placeholder="…")
    return plain_text("\n".join(lines).replace("\xa0", " "))


def seeds_text(groups: Iterable[Group]) -> str:
    counts = sorted({len(group.ended) for group in groups} - {0})
    if not counts:
        return "No run has ended."
    if counts == [1]:
        return "One seed, so no intervals."
    seeds = counted(counts[0], "seed") if len(counts) == 1 else f"{counts[0]} to {counts[-1]} seeds"
    return f"Means of {seeds}, with 95% intervals."


def suits_log_axis(values: Iterable[float]) -> bool:
    positive = [value for value in values if value > 0]
    return bool(positive) and max(positive) >= 20 * min(positive)


def new_axes(x_title: str, y_title: str, title: str = "", height_in: float = 2.3) -> Axes:
    title = wrapped(title)
    figure, ((axes,),) = panels(1, 1, height_in + _LINE_IN * len(title.splitlines()))
    axes.set(xlabel=plain_text(x_title), ylabel=plain_text(y_title))
    if title:
        figure.suptitle(title)
    return axes


def draw_band(axes: Axes, curve: pd.DataFrame, style: dict[str, Any], has_band: bool = True) -> Line2D:
    if has_band and curve["low"].notna().any():
        axes.fill_between(curve.index, curve["low"], curve["high"], color=style["color"], alpha=0.1, linewidth=0)
    stride = max(1, len(curve) // 6)
    return axes.plot(curve["mean"], markevery=((len(curve) - 1) % stride, stride), **style)[0]


def draw_points(
    axes: Axes, points: Sequence[Point], style: dict[str, Any], sideways: bool = False, failures_at_top: bool = False
) -> Line2D:
    """Means with their intervals, joined if ``style`` has a line. Returns the handle for a legend."""

    def mark(places: list[tuple[float, float]], **options: Any) -> None:
        if places:
            options = {**style, "linestyle": "", **options}
            axes.plot(*np.transpose(places)[:: -1 if sideways else 1], **options)

    line = draw_means(axes, [p.position for p in points], [p.interval for p in points], sideways, **style)
    mark([(p.position, p.interval.mean) for p in points if p.interval and not p.is_complete], mfc="white", zorder=3)
    edge = axes.get_yaxis_transform() if sideways else axes.get_xaxis_transform()  # these have no value
    missing = [(p.position, float(failures_at_top)) for p in points if not p.interval]
    mark(missing, transform=edge, marker="x", markersize=5, clip_on=False)
    return line


def shift_apart(axes: Axes, series: Sequence[Iterable[Artist]]) -> None:
    """Move each series by a fraction of a millimetre on the paper. Its data stay as they are."""
    step_in = min(0.03, 0.12 / len(series))
    for index, artists in enumerate(series):
        shift = ScaledTranslation(step_in * (index - (len(series) - 1) / 2), 0, axes.figure.dpi_scale_trans)
        for artist in artists:
            artist.set_transform(artist.get_transform() + shift)


def marks(points: Iterable[Point], is_to_target: bool = False) -> dict[str, Line2D]:
    """Legend entries for the marks of unfinished runs, so that a figure copied into a paper still explains them."""
    kinds = {(bool(point.interval), point.is_complete) for point in points}
    entries = {}
    if (True, False) in kinds:
        entries["seeds diverged or left out"] = Line2D(
            [], [], color="black", marker="o", markerfacecolor="white", linestyle=""
        )
    if any(not has_mean for has_mean, _ in kinds):
        cause = "a seed did not get there" if is_to_target else "a seed has no result"
        entries[f"no mean: {cause}"] = Line2D([], [], color="black", marker="x", linestyle="")
    return entries


def keep_within(axes: Axes, low: float, high: float, sideways: bool = False) -> None:
    """An interval of few seeds can reach beyond what is possible; the axis does not follow it there."""
    start, end = axes.get_xlim() if sideways else axes.get_ylim()
    margin = 0.03 * (min(end, high) - max(start, low))
    (axes.set_xlim if sideways else axes.set_ylim)(max(start, low - margin), min(end, high + margin))


def finish(axes: Axes, entries: Mapping[str, Artist], name: str, caption: str) -> Plot:
    """Put the legend below the axes, where it hides nothing, and make the figure as much taller."""
    figure = axes.get_figure(root=True)
    assert figure is not None
    if labels := [wrapped(label) for label in entries if label]:
        columns = 2 if max(map(len, labels)) <= 22 else 1
        lines = math.ceil(sum(label.count("\n") + 1 for label in labels) / columns)
        figure.legend([entries[label] for label in entries if label], labels, loc="outside lower center", ncols=columns)
        figure.set_figheight(figure.get_figheight() + _LINE_IN * (lines + 0.5))
    return Plot(name, figure, caption)
