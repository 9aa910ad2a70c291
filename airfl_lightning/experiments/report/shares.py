"""Figures with a row for each setting: the divergence as a share of its bounds, and the shares of its causes."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from airfl_lightning.experiments.report import drawing
from airfl_lightning.experiments.report.drawing import Plot, Point
from airfl_lightning.experiments.results.figures import series_style
from airfl_lightning.experiments.results.groups import Group, Study
from airfl_lightning.experiments.results.labels import BUDGET_NAMES, DIVERGENCE_NAMES, describe, short_names
from airfl_lightning.experiments.results.runs import BOUND, BOUND_PAPER, BUDGET, ZERO_DIVERGENCE

_NAMED_ROWS = 20
_HATCHES = ("", "////", "....")


def _setting_rows(study: Study, groups: Sequence[Group], x_title: str) -> tuple[Axes, dict[Group, int]]:
    """Axes, and each setting's place on them. Too many settings to name go by their numbers."""
    if len(groups) > _NAMED_ROWS:
        axes, rows = drawing.new_axes(x_title, "Setting", height_in=3), {group: group.number for group in groups}
    else:
        names = short_names(study.shown_keys)
        labels = [drawing.wrapped(describe(group, study.shown_keys, names), 30) for group in groups]
        height_in = 0.7 + len(groups) * (0.06 + 0.12 * max(label.count("\n") + 1 for label in labels))
        axes, rows = drawing.new_axes(x_title, "", height_in=height_in), {g: row for row, g in enumerate(groups)}
        axes.set_yticks(range(len(groups)), labels)
    axes.set_ylim(max(rows.values()) + 0.5, min(rows.values()) - 0.5)
    return axes, rows


def shares_of_bounds(study: Study) -> Iterator[Plot]:
    groups = [group for group in study.groups if group.measured_over(BOUND) or group.measured_over(BOUND_PAPER)]
    if len(groups) < 2:
        return
    axes, rows = _setting_rows(study, groups, "Measured Δ² ÷ bound")
    entries, drawn = {}, []
    for index, (name, offset) in enumerate({BOUND: -0.12, BOUND_PAPER: 0.12}.items()):
        if points := [Point(rows[g] + offset, share, not g.flaws) for g in groups if (share := g.measured_over(name))]:
            style = series_style(index, linestyle="", markersize=3.5 if len(groups) <= _NAMED_ROWS else 2)
            entries[DIVERGENCE_NAMES[name]] = drawing.draw_points(axes, points, style, sideways=True)
            drawn += points
    axes.axvline(1, color="black", linewidth=0.6)
    if drawing.suits_log_axis(point.interval.mean for point in drawn):
        axes.set_xscale("log")
    else:
        axes.set_xlim(left=0)
    caption = f"A bound holds to the left of the line. The ratio is taken seed by seed. {drawing.seeds_text(groups)}"
    yield drawing.finish(axes, entries | drawing.marks(drawn), "divergence-over-bounds", caption)


def error_budget(study: Study) -> Iterator[Plot]:
    parts = {group: np.array([group.mean(name).mean for name in BUDGET]) for group in study.groups}
    groups = [group for group in parts if parts[group].sum() >= ZERO_DIVERGENCE]
    if not groups:
        return
    axes, rows = _setting_rows(study, groups, "Share of Δ² (%)")
    shares = np.array([100 * parts[group] / parts[group].sum() for group in groups]).T
    entries = {}
    for index, (label, share, end) in enumerate(zip(BUDGET_NAMES.values(), shares, shares.cumsum(0), strict=True)):
        look = {"color": series_style(index)["color"], "hatch": _HATCHES[index], "edgecolor": "white", "linewidth": 0}
        entries[label] = axes.barh(list(rows.values()), share, left=end - share, height=0.7, **look)[0]
    if len(groups) <= _NAMED_ROWS:
        totals = axes.secondary_yaxis("right")
        totals.set_ticks(list(rows.values()), [f"{parts[group].sum():.3g}" for group in groups])
        totals.set_ylabel("Sum")
    axes.set_xlim(0, 100)
    axes.grid(visible=False, axis="y")
    caption = (
        "What the divergence comes from, as means over the rounds and the seeds. More power lessens the noise, more "
        "pilots the CSI error, and a lower threshold the misalignment. settings.csv has each part with its interval."
    )
    yield drawing.finish(axes, entries, "error-budget", caption)
