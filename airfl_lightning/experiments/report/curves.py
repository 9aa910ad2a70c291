"""Figures by round."""

from collections.abc import Iterator, Sequence

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from airfl_lightning.experiments.report import drawing
from airfl_lightning.experiments.report.drawing import MAX_FIGURES, Plot, with_flaws
from airfl_lightning.experiments.report.quantities import FINAL_ACCURACY, Quantity
from airfl_lightning.experiments.results.figures import series_style
from airfl_lightning.experiments.results.groups import Group, Study
from airfl_lightning.experiments.results.labels import DIVERGENCE_NAMES, describe, short_names, tally
from airfl_lightning.experiments.results.runs import BOUND, BOUND_PAPER, MEASURED, ZERO_DIVERGENCE

_HIGHLIGHTED = 5


def _round_axes(y_title: str, title: str = "") -> Axes:
    axes = drawing.new_axes("Round", y_title, title)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 2.5, 5, 10]))
    return axes


def by_round(study: Study, quantity: Quantity) -> Iterator[Plot]:
    groups, names = quantity.among(study.groups), short_names(study.shown_keys)
    if not any(group.mean(quantity.column) for group in groups):
        return
    keys = [key for key in study.keys if len({group.value(key) for group in groups}) > 1]
    legend_keys, parts = drawing.spread(groups, keys)
    if len(parts) > MAX_FIGURES:
        yield _overview(groups, [*keys, *study.tuned_keys], quantity)
        return
    for index, part in enumerate(parts):
        axes, entries = (
            _axes_of(quantity, describe(part[0], [key for key in keys if key not in legend_keys], names)),
            {},
        )
        for position, group in enumerate(part):
            label = describe(group, [*legend_keys, *study.tuned_keys], names)
            if len(curve := quantity.scale * group.curve(quantity.column)):
                entries[with_flaws(label, group)] = drawing.draw_band(axes, curve, series_style(position))
            else:
                entries[f"{label} (no curve: {tally(group.flaws) or 'not logged'})"] = Line2D([], [], linestyle="")
        name = drawing.numbered(f"{quantity.stem}-by-round", index, len(parts))
        yield _finish(axes, entries, name, quantity, part)


def _axes_of(quantity: Quantity, title: str = "") -> Axes:
    suffix = ", running mean" if quantity.column.startswith("divergence/") else ""
    return _round_axes("Accuracy (%)" if quantity is FINAL_ACCURACY else quantity.title + suffix, title)


def _finish(
    axes: Axes, entries: dict[str, Line2D], name: str, quantity: Quantity, groups: Sequence[Group], remark: str = ""
) -> Plot:
    drawing.keep_within(axes, *quantity.limits)
    caption = "Held-out accuracy." if quantity is FINAL_ACCURACY else f"{quantity.name}."
    if any(run.state != "finished" for group in groups for run in group.ended):
        remark += " A run that ended early stays in the mean, at its final score."
    return drawing.finish(axes, entries, name, f"{caption} {drawing.seeds_text(groups)}{remark}")


def _overview(groups: Sequence[Group], keys: Sequence[str], quantity: Quantity) -> Plot:
    column = quantity.column
    is_lower_better = any(run.metric == column and not run.is_higher_better for group in groups for run in group.runs)
    ranked = sorted(
        (g for g in groups if g.mean(column)), key=lambda g: g.mean(column).mean, reverse=not is_lower_better
    )
    axes, entries = _axes_of(quantity), {}
    for position, group in enumerate(ranked):
        curve = quantity.scale * group.curve(column)
        if position < _HIGHLIGHTED:
            label = with_flaws(f"#{group.number} {describe(group, keys, short_names(keys))}", group)
            entries[label] = drawing.draw_band(axes, curve, series_style(position))
        else:
            (line,) = axes.plot(curve["mean"], color="0.8", linewidth=0.4, zorder=0.9)
            entries[f"the other {len(ranked) - _HIGHLIGHTED} settings with a mean"] = line
    remark = (
        f" The settings with the {'lowest' if is_lower_better else 'highest'} final means are named; "
        "that is no claim that they beat the rest."
    )
    return _finish(axes, entries, f"{quantity.stem}-by-round", quantity, ranked, remark)


def divergence_by_round(study: Study) -> Iterator[Plot]:
    bounded = [group for group in study.groups if group.measured_over(BOUND) or group.measured_over(BOUND_PAPER)]
    candidates = bounded or [group for group in study.groups if group.mean(MEASURED).mean >= ZERO_DIVERGENCE]
    shown = candidates
    if len(candidates) > MAX_FIGURES:
        shown = [candidates[step * (len(candidates) - 1) // (MAX_FIGURES - 1)] for step in range(MAX_FIGURES)]
    for group in shown:
        title = with_flaws(describe(group, study.shown_keys, short_names(study.shown_keys)), group)
        axes = _round_axes("Divergence Δ², running mean", title)
        curves = {DIVERGENCE_NAMES[name]: curve for name, curve in group.curves(list(DIVERGENCE_NAMES)).items()}
        entries = {
            label: drawing.draw_band(axes, curve, series_style(index), has_band=index == 0)
            for index, (label, curve) in enumerate(curves.items())
            if len(curve)
        }
        if drawing.suits_log_axis(mean for curve in curves.values() for mean in curve["mean"]):
            axes.set_yscale("log")
        else:
            axes.set_ylim(bottom=0)
        caption = f"Setting {group.number}. {drawing.seeds_text([group])}"
        if len(group.ended) > 1:
            caption += " Only the measured curve has its interval drawn."
        if len(shown) < len(candidates):
            caption += (
                f" {len(shown)} of {len(candidates)} settings are drawn by round; report on fewer runs for others."
            )
        yield drawing.finish(axes, entries, f"divergence-by-round-setting-{group.number}", caption)
