"""Each final result against each key that varies."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import fmean
from typing import Any

from airfl_lightning.base.keys import is_under
from airfl_lightning.experiments.report.drawing import MAX_FIGURES, Plot, keep_within, seeds_text, spread, with_flaws
from airfl_lightning.experiments.report.quantities import Quantity
from airfl_lightning.experiments.results import figures, plots
from airfl_lightning.experiments.results.groups import Group, Study, is_number, split, varying_keys
from airfl_lightning.experiments.results.labels import ABSENT, DIVERGENCE_NAMES, THRESHOLD
from airfl_lightning.experiments.results.runs import BOUND, BOUND_PAPER, MEASURED, ZERO_DIVERGENCE
from airfl_lightning.experiments.results.statistics import Point


def against_key(study: Study, key: str, quantities: Sequence[Quantity]) -> Iterator[Plot]:
    for quantity in quantities:
        groups = quantity.among(study.groups)
        keys = [other for other in varying_keys(groups) if other in study.keys]
        if key in keys and any(group.mean(quantity.column) for group in groups):
            yield from _figures(replace(study, groups=groups, keys=keys), key, quantity)


def _figures(study: Study, key: str, quantity: Quantity) -> Iterator[Plot]:
    named = [other for other in study.keys if not any(is_number(group.value(other)) for group in study.groups)]
    # A scheme's threshold is a part of its name: as a series, it would split off the schemes that have none.
    row_keys = [other for other in study.keys if is_under(other, key)] if key in named else []
    others = [other for other in study.keys if other not in (key, *row_keys)]
    legend_keys, parts = spread(study.groups, others)
    title_keys = [other for other in others if other not in legend_keys]
    is_grid = len(parts) <= MAX_FIGURES and any(len(line) > 1 for line in split(study.groups, others))
    if not is_grid:  # a random search, or too many lines: every setting is a point of one figure
        legend_keys, parts, title_keys = [other for other in others if other in named], {"": study.groups}, []
        while len(split(study.groups, legend_keys)) > figures.MAX_SERIES:
            legend_keys.pop()
    hidden = [study.names.key(other) for other in others if other not in legend_keys + title_keys]

    for suffix, groups in parts.items():
        figure, ((axes,),) = figures.panels(title=study.describe(groups[0], title_keys))
        labels = study.describe_each(groups, legend_keys)
        points = [quantity.point(group, label, None) for group, label in zip(groups, labels, strict=True)]
        means = [point.y for point in points if ZERO_DIVERGENCE <= point.y < math.inf] if quantity.is_ratio else []
        if figures.is_wide(means):
            points = [Point(point.label, None, math.nan) if point.y < ZERO_DIVERGENCE else point for point in points]
        notes = [seeds_text(groups), _undrawn(groups, points)]
        if row_keys:
            rows = study.names.describe_each((group.values_by_key(row_keys) for group in groups), unnamed=key)
            plots.plot_rows([point._replace(x=row) for point, row in zip(points, rows, strict=True)], ax=axes)
            figures.fit_rows(figure, len(set(labels)))
        else:
            points = [_placed(study, *pair, key, legend_keys) for pair in zip(groups, points, strict=True)]
            points = _with_bounds(groups, points) if quantity.column == MEASURED and is_grid else points
            points = _name_the_fixed(points, study.names.key(key))
            look: dict[str, Any] = {} if is_grid else {"linestyle": "", "markersize": 2.5}
            plots.plot_means(points, ax=axes, **look)
            figures.scale_to_key(axes, [point.x for point in points if point.x is not None], key)
            notes += ["Series are nudged apart sideways." * (is_grid and len(set(labels)) > 1)]
            notes += ["A rule is drawn at its mean threshold, with the range over seeds." * _has_range(points)]
        key_axis, result_axis = (axes.yaxis, axes.xaxis) if row_keys else (axes.xaxis, axes.yaxis)
        key_axis.set_label_text(figures.plain_text(study.names.key(key) if row_keys else study.names.title(key)))
        result_axis.set_label_text(figures.plain_text(quantity.title))
        figures.log_if_wide(result_axis, means)
        keep_within(result_axis, *quantity.limits)
        notes += [f"The points also differ in {', '.join(hidden)}." if hidden else ""]
        name = f"{quantity.stem}-by-{re.sub(r'[^A-Za-z0-9_.]', '_', key)}{suffix}"
        yield Plot(name, figures.legend_below(figure), " ".join(filter(None, notes)))


def _undrawn(groups: Sequence[Group], points: Sequence[Point]) -> str:
    numbers = [str(g.number) for g, p in zip(groups, points, strict=True) if math.isnan(p.y) and not p.y_failures]
    listed = ", ".join(numbers[:8]) + ("…" if numbers[8:] else "")
    return f"Not drawn, having no value, or zero on a logarithmic axis: setting {listed}." if numbers else ""


def _has_range(points: Sequence[Point]) -> bool:
    return any(not math.isnan(point.x_low) for point in points)


def _placed(study: Study, group: Group, point: Point, key: str, legend_keys: Sequence[str]) -> Point:
    """A rule is a point at the thresholds that it chose. Any other value without a number is a level line."""
    if is_number(value := group.value(key)):
        return point._replace(x=value)
    label = study.describe(group, [*legend_keys, key])
    chosen = [run.results["threshold"] for run in group.ended or group.runs if "threshold" in run.results]
    if key == THRESHOLD and value is not ABSENT and chosen:
        return point._replace(label=label, x=fmean(chosen), x_low=min(chosen), x_high=max(chosen))
    return point._replace(label=with_flaws(label, group))


def _name_the_fixed(points: list[Point], name: str) -> list[Point]:
    """Beside a rule or a level, the line of the numbers needs a label too."""
    has_legend = any(point.label for point in points)
    return [point._replace(label=point.label or f"fixed {name}") for point in points] if has_legend else points


def _with_bounds(groups: Sequence[Group], points: list[Point]) -> list[Point]:
    """A single line of Δ² comes with its bounds. They have no bars, which would cover those of the measurement."""
    line = {g: p for g, p in zip(groups, points, strict=True) if p.x is not None and math.isnan(p.x_low)}
    bounds = [
        Point(f"{point.label}, {DIVERGENCE_NAMES[bound]}".lstrip(", "), point.x, mean.mean)
        for bound in (BOUND, BOUND_PAPER)
        for group, point in line.items()
        if (mean := group.mean(bound))
    ]
    if not bounds or len({point.label for point in line.values()}) > 1:
        return points
    return [point._replace(label=point.label or DIVERGENCE_NAMES[MEASURED]) for point in points] + bounds
