"""Each final result against each key that varies."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import fmean

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from airfl_lightning.base.keys import is_under
from airfl_lightning.experiments.report import drawing
from airfl_lightning.experiments.report.drawing import MAX_FIGURES, MAX_SERIES, Plot, Point
from airfl_lightning.experiments.report.quantities import Quantity
from airfl_lightning.experiments.results.figures import is_in_decibels, series_style
from airfl_lightning.experiments.results.groups import (
    ABSENT,
    THRESHOLD,
    Group,
    Study,
    in_order,
    is_number,
    partition,
    varying_keys,
)
from airfl_lightning.experiments.results.labels import AXIS_TITLES, DIVERGENCE_NAMES, describe, short_names, value_text
from airfl_lightning.experiments.results.runs import BOUND, BOUND_PAPER, MEASURED, TO_TARGET, ZERO_DIVERGENCE
from airfl_lightning.experiments.results.statistics import Interval

_NAMED_ROWS = 30


def against_key(study: Study, key: str, quantities: Sequence[Quantity]) -> Iterator[Plot]:
    for quantity in quantities:
        groups = quantity.among(study.groups)
        keys = varying_keys(groups)
        if key in keys and any(group.mean(quantity.column) for group in groups):
            yield from _figures(Study(study.runs, groups, [k for k in keys if k in study.keys]), key, quantity)


def _figures(study: Study, key: str, quantity: Quantity) -> Iterator[Plot]:
    others = [other for other in study.keys if other != key]
    if not any(is_number(group.value(key)) for group in study.groups):
        # A scheme's threshold is a part of its name: as a series, it would split off the schemes that have none.
        others = [other for other in others if not other.startswith(key + ".")]
    legend_keys, parts = drawing.spread(study.groups, others)
    is_grid = len(parts) <= MAX_FIGURES and any(len(line) > 1 for line in _split(study.groups, others))
    title_keys = [other for other in others if other not in legend_keys]
    if not is_grid:  # a random search, or too many lines: every setting is a point of one figure
        named = [other for other in others if not any(is_number(group.value(other)) for group in study.groups)]
        legend_keys = next(
            named[:n] for n in range(len(named), -1, -1) if len(_split(study.groups, named[:n])) <= MAX_SERIES
        )
        parts, title_keys = [study.groups], []
    hidden = [short_names(study.keys)[other] for other in others if other not in legend_keys + title_keys]

    for index, part in enumerate(parts):
        trend = _Trend(study, part, key, quantity, legend_keys, title_keys, is_grid)
        name = drawing.numbered(f"{quantity.stem}-by-{re.sub(r'[^A-Za-z0-9_.]', '_', key)}", index, len(parts))
        yield trend.draw(name, f" The points also differ in {', '.join(hidden)}." if hidden else "")


def _split(groups: Sequence[Group], keys: Sequence[str]) -> list[list[Group]]:
    return partition(groups, lambda group: group.values(keys))


def _thresholds(group: Group) -> list[float]:
    """Under a rule, each seed's geometry gives its own."""
    return [run.results["threshold"] for run in group.ended or group.runs if "threshold" in run.results]


def _can_be_ticks(values: Sequence[float]) -> bool:
    gaps = [high - low for low, high in pairwise(values)]
    return bool(gaps) and min(gaps) > 0.09 * sum(gaps) and max(len(value_text(value)) for value in values) <= 5


class _Trend:
    """One figure of one result against one key."""

    def __init__(
        self,
        study: Study,
        groups: list[Group],
        key: str,
        quantity: Quantity,
        legend_keys: list[str],
        title_keys: list[str],
        is_joined: bool,
    ) -> None:
        self._study, self._key, self._quantity, self._result = study, key, quantity, quantity.column
        self._legend_keys, self._is_joined = legend_keys, is_joined
        self._names = short_names(study.keys)
        self._title = describe(groups[0], title_keys, self._names)
        self._points: list[Point] = []
        self._entries: dict[str, Line2D] = {}
        self._notes = [drawing.seeds_text(groups)]

        means = {group: interval.mean for group in groups if (interval := group.mean(self._result))}
        self._is_log = quantity.is_ratio and drawing.suits_log_axis(m for m in means.values() if m >= ZERO_DIVERGENCE)
        failed = [g for g in groups if g.flaws or any(map(math.isinf, g.by_seed(self._result).values()))]
        unplaced = [group for group in groups if group not in means and group not in failed]
        unplaced += [group for group, mean in means.items() if self._is_log and mean < ZERO_DIVERGENCE]
        if unplaced:
            numbers = ", ".join(str(group.number) for group in unplaced[:8]) + ("…" if unplaced[8:] else "")
            self._notes.append(f"Not drawn, having no value, or zero on a logarithmic axis: setting {numbers}.")
        self._all_groups, self._groups = groups, [group for group in groups if group not in unplaced]

    def draw(self, name: str, remark: str) -> Plot:
        is_numeric = any(is_number(group.value(self._key)) for group in self._study.groups)
        axes = self._draw_numbers() if is_numeric else self._draw_names()
        if self._is_log:
            (axes.set_yscale if is_numeric else axes.set_xscale)("log")
        else:
            drawing.keep_within(axes, *self._quantity.limits, sideways=not is_numeric)
        marks = drawing.marks(self._points, self._result in TO_TARGET)
        return drawing.finish(axes, self._entries | marks, name, " ".join(self._notes) + remark)

    def _lines(self) -> list[list[Group]]:
        """One entry for each series, empty if it is not drawn, so that a series looks the same for every result."""
        return [
            [group for group in line if group in self._groups] for line in _split(self._all_groups, self._legend_keys)
        ]

    def _point(self, position: float, group: Group, result: str | None = None) -> Point:
        self._points.append(
            Point(position, group.mean(result or self._result).scaled(self._quantity.scale), not group.flaws)
        )
        return self._points[-1]

    def _draw_points(self, axes: Axes, points: list[Point], style: dict, sideways: bool = False) -> Line2D:
        return drawing.draw_points(axes, points, style, sideways, failures_at_top=self._result in TO_TARGET)

    def _draw_names(self) -> Axes:
        keys = [key for key in self._study.keys if is_under(key, self._key)]
        rows, lines = _split(self._groups, keys), self._lines()
        labels = [
            drawing.wrapped(
                ", ".join(filter(None, [value_text(first.value(self._key)), describe(first, keys[1:], self._names)])),
                26,
            )
            for first, *_ in rows
        ]
        row_in = max(0.07 * len(lines) + 0.1, *(0.13 * label.count("\n") + 0.2 for label in labels), 0.2)
        height_in = 0.8 + row_in * len(rows) if len(rows) <= _NAMED_ROWS else 4
        axes = drawing.new_axes(self._quantity.title, self._names[self._key], self._title, height_in)
        row_of = {group: index for index, row in enumerate(rows) for group in row}
        for index, line in enumerate(lines):
            if points := [self._point(row_of[g] + 0.7 * ((index + 0.5) / len(lines) - 0.5), g) for g in line]:
                handle = self._draw_points(axes, points, series_style(index, linestyle=""), sideways=True)
                self._entries[describe(line[0], self._legend_keys, self._names)] = handle
        stride = len(rows) // (_NAMED_ROWS + 1) * 4 or 1
        axes.set_yticks(range(0, len(rows), stride), labels[::stride])
        axes.set_ylim(max(len(rows), 1) - 0.5, -0.5)
        return axes

    def _draw_numbers(self) -> Axes:
        key = self._key
        axes = drawing.new_axes(AXIS_TITLES.get(key, key), self._quantity.title, self._title)
        lines, numeric_lines = self._lines(), []
        index, artists = len(lines), []
        for line_index, line in enumerate(lines):
            numeric = sorted((g for g in line if is_number(g.value(key))), key=lambda g: in_order(g.value(key)))
            if numeric:
                numeric_lines.append(numeric)
                before = set(axes.get_children())
                self._draw_line(
                    axes, numeric, self._result, describe(line[0], self._legend_keys, self._names), line_index
                )
                artists.append(set(axes.get_children()) - before)
            for position, same in enumerate(_split([group for group in line if group not in numeric], [key])):
                is_first = position == 0 and not numeric
                self._draw_named_value(axes, same, line_index if is_first else index)
                index += not is_first
        if self._result == MEASURED and self._is_joined and len(numeric_lines) == 1:
            self._draw_bounds(axes, numeric_lines[0], index)

        if self._is_joined and len(artists) > 1:
            drawing.shift_apart(axes, artists)
            self._notes.append("Series are nudged apart sideways.")

        values = sorted({point.position for point in self._points})
        if values and values[0] > 0 and not is_in_decibels(key) and drawing.suits_log_axis(values):
            axes.set_xscale("log")
        elif key != THRESHOLD and _can_be_ticks(values):
            axes.set_xticks(values, map(value_text, values))
        return axes

    def _draw_line(self, axes: Axes, groups: list[Group], result: str, label: str, index: int) -> None:
        points = [self._point(group.value(self._key), group, result) for group in groups]
        if result != self._result:  # a bound: its bars would cover those of the measurement
            points = [point._replace(interval=Interval(point.interval.mean)) for point in points]
        style = series_style(index) | ({} if self._is_joined else {"linestyle": "", "markersize": 2.5})
        if not label and len({is_number(group.value(self._key)) for group in self._groups}) > 1:
            label = f"fixed {self._names[self._key]}"
        self._entries[label] = self._draw_points(axes, points, style)

    def _draw_bounds(self, axes: Axes, groups: list[Group], index: int) -> None:
        for offset, bound in enumerate((BOUND, BOUND_PAPER)):
            if having := [group for group in groups if group.mean(bound)]:
                if "" in self._entries:
                    self._entries[DIVERGENCE_NAMES[MEASURED]] = self._entries.pop("")
                owner = describe(groups[0], self._legend_keys, self._names)
                label = ", ".join(filter(None, [owner, DIVERGENCE_NAMES[bound]]))
                self._draw_line(axes, having, bound, label, index + offset)

    def _draw_named_value(self, axes: Axes, groups: list[Group], index: int) -> None:
        """A rule is a point at the threshold that it chose. Any other value without a number is a level line."""
        label, style = describe(groups[0], [*self._legend_keys, self._key], self._names), series_style(index)
        is_rule = self._key == THRESHOLD and groups[0].value(THRESHOLD) is not ABSENT
        self._entries[f"{label} (no mean)"] = Line2D([], [], linestyle="")
        for group in groups:
            interval, chosen = group.mean(self._result).scaled(self._quantity.scale), _thresholds(group)
            if is_rule and chosen:
                points = [self._point(fmean(chosen), group)]
                handle = self._draw_points(axes, points, style | {"linestyle": "", "markersize": 5})
                if interval:
                    axes.plot([min(chosen), max(chosen)], [interval.mean] * 2, color=style["color"], linewidth=0.7)
                if (note := "A rule is drawn at its mean threshold, with the range over seeds.") not in self._notes:
                    self._notes.append(note)
            elif interval:
                handle = axes.axhline(interval.mean, color=style["color"], linestyle=style["linestyle"])
                bar = {"color": style["color"], "linewidth": 0.7, "marker": "_", "scalex": False}  # a band hides more
                axes.plot([0.01 + 0.012 * (index % 8)] * 2, interval[1:], transform=axes.get_yaxis_transform(), **bar)
            else:
                continue
            self._entries.pop(f"{label} (no mean)", None)
            self._entries[label if is_rule else drawing.with_flaws(label, group)] = handle
