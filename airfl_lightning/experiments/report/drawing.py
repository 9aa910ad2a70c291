"""What the report's figures share: how settings spread over them, and how an interval is drawn."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from airfl_lightning.experiments.figures import COLUMN_WIDTH_IN, plain_text
from airfl_lightning.experiments.report.groups import Group, partition
from airfl_lightning.experiments.report.labels import counted
from airfl_lightning.experiments.statistics import Interval

MAX_SERIES = 8
MAX_FIGURES = 6

_LINE_IN = 0.135
_LINE_CHARACTERS = 52


@dataclass(frozen=True)
class Plot:
    """A figure, its file name without a suffix, and what a reader must know about it."""

    name: str
    figure: Figure
    caption: str


@dataclass(frozen=True)
class Point:
    """A setting's mean at ``position``. It is incomplete if seeds are left out, and None if all are."""

    position: float
    interval: Interval | None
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


def numbered(name: str, index: int, count: int) -> str:
    return name if count == 1 else f"{name}-{index + 1}"


def wrapped(text: str, width: int = _LINE_CHARACTERS) -> str:
    lines = textwrap.wrap(text.replace(" = ", "\xa0=\xa0"), width, max_lines=4, placeholder="…")
    return plain_text("\n".join(lines).replace("\xa0", " "))


def seeds_text(groups: Iterable[Group]) -> str:
    counts = sorted({len(group.finished) for group in groups} - {0})
    if not counts:
        return "No finished run."
    if counts == [1]:
        return "One seed, so no intervals."
    seeds = counted(counts[0], "seed") if len(counts) == 1 else f"{counts[0]} to {counts[-1]} seeds"
    return f"Means of {seeds}, with 95% intervals."


def suits_log_axis(values: Iterable[float]) -> bool:
    positive = [value for value in values if value > 0]
    return bool(positive) and max(positive) >= 20 * min(positive)


def new_axes(x_title: str, y_title: str, title: str = "", height_in: float = 2.3) -> Axes:
    title = wrapped(title)
    axes = Figure(figsize=(COLUMN_WIDTH_IN, height_in + _LINE_IN * len(title.splitlines()))).subplots()
    axes.set(xlabel=plain_text(x_title), ylabel=plain_text(y_title))
    if title:
        axes.figure.suptitle(title)
    return axes


def draw_band(
    axes: Axes, curve: Mapping[float, Interval], style: dict[str, Any], scale: float = 1, has_band: bool = True
) -> Line2D:
    rounds = list(curve)
    bounded = {index: (low, high) for index, (_, low, high, _) in curve.items() if low is not None and high is not None}
    if bounded and has_band:
        lows, highs = ([scale * ends[side] for ends in bounded.values()] for side in (0, 1))
        axes.fill_between(list(bounded), lows, highs, color=style["color"], alpha=0.1, linewidth=0)
    means = [scale * interval.mean for interval in curve.values()]
    stride = max(1, len(rounds) // 6)
    return axes.plot(rounds, means, markevery=((len(rounds) - 1) % stride, stride), **style)[0]


def draw_points(
    axes: Axes, points: Sequence[Point], style: dict[str, Any], scale: float = 1, sideways: bool = False
) -> Line2D:
    """Means with their intervals, joined if ``style`` has a line. Returns the handle for a legend."""

    def plot(positions: list[float], values: list[float], /, **options: Any) -> None:
        axes.plot(*((values, positions) if sideways else (positions, values)), **options)

    def means(chosen: Sequence[Point]) -> tuple[list[float], list[float]]:
        return [p.position for p in chosen], [scale * p.interval.mean if p.interval else math.nan for p in chosen]

    bars = [
        (p.position, i.low, i.high) for p in points if (i := p.interval) and i.low is not None and i.high is not None
    ]
    if bars:
        positions = [end for position, _, _ in bars for end in (position, position, math.nan)]
        ends = [scale * end for _, low, high in bars for end in (low, high, math.nan)]
        plot(positions, ends, color=style["color"], linewidth=0.7, marker="|" if sideways else "_", markeredgewidth=0.7)
    plot(*means(points), **style | {"marker": ""})
    for is_complete, face in ((True, style["color"]), (False, "white")):
        chosen = [point for point in points if point.interval and point.is_complete == is_complete]
        plot(*means(chosen), **style | {"linestyle": "", "markerfacecolor": face, "zorder": 3})
    if missing := [point.position for point in points if point.interval is None]:
        edge = axes.get_yaxis_transform() if sideways else axes.get_xaxis_transform()
        cross = {"color": style["color"], "marker": "x", "markersize": 5, "linestyle": "", "clip_on": False}
        plot(missing, [0.0] * len(missing), transform=edge, **cross)  # on the axis itself: it has no value
    return Line2D([], [], **style)


def shift_apart(axes: Axes, series: Sequence[Sequence[Line2D]]) -> None:
    """Move each series by a fraction of a millimetre on the paper. Its data stay as they are."""
    step_in = min(0.03, 0.12 / len(series))
    for index, lines in enumerate(series):
        shift = ScaledTranslation(step_in * (index - (len(series) - 1) / 2), 0, axes.figure.dpi_scale_trans)
        for line in lines:
            line.set_transform(line.get_transform() + shift)


def marks(points: Iterable[Point]) -> dict[str, Line2D]:
    """Legend entries for the marks of unfinished runs, so that a figure copied into a paper still explains them."""
    kinds = {(point.interval is not None, point.is_complete) for point in points}
    entries = {}
    if (True, False) in kinds:
        entries["seeds left out"] = Line2D([], [], color="black", marker="o", markerfacecolor="white", linestyle="")
    if any(not has_mean for has_mean, _ in kinds):
        entries["no finished run"] = Line2D([], [], color="black", marker="x", linestyle="")
    return entries


def keep_within(axes: Axes, low: float, high: float, sideways: bool = False) -> None:
    """An interval of few seeds can reach beyond what is possible; the axis does not follow it there."""
    start, end = axes.get_xlim() if sideways else axes.get_ylim()
    margin = 0.03 * (min(end, high) - max(start, low))
    (axes.set_xlim if sideways else axes.set_ylim)(max(start, low - margin), min(end, high + margin))


def finish(axes: Axes, entries: Mapping[str, Line2D], name: str, caption: str) -> Plot:
    """Put the legend below the axes, where it hides nothing, and make the figure as much taller."""
    figure = axes.get_figure(root=True)
    assert figure is not None
    if labels := [wrapped(label) for label in entries if label]:
        columns = 2 if max(map(len, labels)) <= 22 else 1
        lines = math.ceil(sum(label.count("\n") + 1 for label in labels) / columns)
        figure.legend([entries[label] for label in entries if label], labels, loc="outside lower center", ncols=columns)
        figure.set_figheight(figure.get_figheight() + _LINE_IN * (lines + 0.5))
    return Plot(name, figure, caption)
