"""Figures by round."""

import math
from collections.abc import Iterator, Sequence

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from airfl_lightning.experiments.report.drawing import MAX_FIGURES, Plot, keep_within, seeds_text, spread, with_flaws
from airfl_lightning.experiments.report.quantities import Quantity
from airfl_lightning.experiments.results import figures, plots
from airfl_lightning.experiments.results.groups import Study, split
from airfl_lightning.experiments.results.labels import DIVERGENCE_NAMES, tally
from airfl_lightning.experiments.results.runs import ACCURACY, MEASURED, ZERO_DIVERGENCE
from airfl_lightning.experiments.results.statistics import Point

_HIGHLIGHTED = 5


def _draw(axes: Axes, points: Sequence[Point], y_title: str) -> None:
    plots.plot_curves(points, ax=axes).set(xlabel="Round", ylabel=figures.plain_text(y_title))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 2.5, 5, 10]))


def by_round(study: Study, quantity: Quantity) -> Iterator[Plot]:
    groups, column = quantity.among(study.groups), quantity.column
    if not any(group.mean(column) for group in groups):
        return
    keys = [key for key in study.keys if len(split(groups, [key])) > 1]
    legend_keys, parts = spread(groups, keys)
    caption, others = "Held-out accuracy." if column == ACCURACY else f"{quantity.name}.", []
    if len(parts) > MAX_FIGURES:  # then one figure has them all, and names the best
        is_lower_better = any(run.metric == column and not run.is_higher_better for run in study.runs)
        ranked = sorted(
            (g for g in groups if g.mean(column)), key=lambda g: g.mean(column).mean, reverse=not is_lower_better
        )
        legend_keys, parts, others = keys, {"": ranked[:_HIGHLIGHTED]}, ranked[_HIGHLIGHTED:]
        best = "lowest" if is_lower_better else "highest"
        caption += f" The settings with the {best} final means are named; that is no claim that they beat the rest."

    for suffix, part in parts.items():
        figure, ((axes,),) = figures.panels(title=study.describe(part[0], [k for k in keys if k not in legend_keys]))
        points = []
        for group, label in zip(part, study.describe_each(part, [*legend_keys, *study.tuned_keys]), strict=True):
            label = f"#{group.number} {label}" if others else label
            curve = quantity.scale * group.curve(column)
            blank = Point(f"{label} (no curve: {tally(group.flaws) or 'not logged'})", math.nan, math.nan)
            points += [Point(with_flaws(label, group), *row) for row in curve.itertuples()] or [blank]
        running = ", running mean" if column.startswith("divergence/") else ""
        _draw(axes, points, quantity.title.replace("Final accuracy", "Accuracy") + running)
        for group in others:
            look = {"color": "0.8", "linewidth": 0.4, "label": f"the other {len(others)} settings with a mean"}
            axes.plot(quantity.scale * group.curve(column)["mean"], zorder=0.9, **look)
        keep_within(axes.yaxis, *quantity.limits)
        notes = f"{caption} {seeds_text(part + others)}"
        if any(run.state != "finished" for group in part + others for run in group.ended):
            notes += " A run that ended early stays in the mean, at its final score."
        yield Plot(f"{quantity.stem}-by-round{suffix}", figures.legend_below(figure), notes)


def divergence_by_round(study: Study) -> Iterator[Plot]:
    candidates = study.bounded or [group for group in study.groups if group.mean(MEASURED).mean >= ZERO_DIVERGENCE]
    shown = candidates
    if len(candidates) > MAX_FIGURES:
        shown = [candidates[step * (len(candidates) - 1) // (MAX_FIGURES - 1)] for step in range(MAX_FIGURES)]
    for group in shown:
        figure, ((axes,),) = figures.panels(title=with_flaws(study.describe(group, study.shown_keys), group))
        points = [
            Point(DIVERGENCE_NAMES[name], *(row if name == MEASURED else row[:2]))
            for name, curve in group.curves(list(DIVERGENCE_NAMES)).items()
            for row in curve.itertuples()
        ]
        _draw(axes, points, "Divergence Δ², running mean")
        figures.log_if_wide(axes.yaxis, [point.y for point in points if math.isfinite(point.y)])
        if axes.get_yscale() == "linear":
            axes.set_ylim(bottom=0)
        caption = f"Setting {group.number}. {seeds_text([group])}"
        if len(group.ended) > 1:
            caption += " Only the measured curve has its interval drawn."
        if len(shown) < len(candidates):
            caption += f" {len(shown)} of {len(candidates)} settings are drawn; report on fewer runs for others."
        yield Plot(f"divergence-by-round-setting-{group.number}", figures.legend_below(figure), caption)
