"""Figures by round, and the divergence as a share of its bounds."""

from collections.abc import Iterator, Sequence

from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from airfl_lightning.experiments.report import drawing
from airfl_lightning.experiments.report.drawing import MAX_FIGURES, Plot, Point
from airfl_lightning.experiments.results.figures import series_style
from airfl_lightning.experiments.results.groups import Group, Study
from airfl_lightning.experiments.results.labels import DIVERGENCE_NAMES, describe, short_names, tally
from airfl_lightning.experiments.results.runs import ACCURACY, BOUND, BOUND_PAPER, MEASURED, ZERO_DIVERGENCE

_HIGHLIGHTED = 5
_NAMED_ROWS = 20


def _round_axes(y_title: str, title: str = "") -> Axes:
    axes = drawing.new_axes("Round", y_title, title)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 2.5, 5, 10]))
    return axes


def _with_left_out(label: str, group: Group) -> str:
    return f"{label} (without {tally(group.left_out)})".strip() if group.left_out else label


def accuracy_by_round(study: Study) -> Iterator[Plot]:
    if not any(group.finished for group in study.groups):
        return
    names = short_names(study.keys)
    legend_keys, parts = drawing.spread(study.groups, study.keys)
    if len(parts) > MAX_FIGURES:
        yield _accuracy_overview(study)
        return
    for index, part in enumerate(parts):
        title = describe(part[0], [key for key in study.keys if key not in legend_keys], names)
        axes, entries = _round_axes("Accuracy (%)", title), {}
        for position, group in enumerate(part):
            label = describe(group, legend_keys, names)
            if group.finished:
                line = drawing.draw_band(axes, 100 * group.curve(ACCURACY), series_style(position))
                entries[_with_left_out(label, group)] = line
            else:
                entries[f"{label} (no curve: {tally(group.left_out)})"] = Line2D([], [], linestyle="")
        drawing.keep_within(axes, 0, 100)
        name = drawing.numbered("accuracy-by-round", index, len(parts))
        yield drawing.finish(axes, entries, name, f"Held-out accuracy. {drawing.seeds_text(part)}")


def _accuracy_overview(study: Study) -> Plot:
    curves = {group: 100 * group.curve(ACCURACY) for group in study.groups if group.finished}
    ranked = sorted(curves, key=lambda group: -group.mean(ACCURACY).mean)
    axes, entries, names = _round_axes("Accuracy (%)"), {}, short_names(study.keys)
    for position, group in enumerate(ranked[:_HIGHLIGHTED]):
        label = _with_left_out(f"#{group.number} {describe(group, study.keys, names)}", group)
        entries[label] = drawing.draw_band(axes, curves[group], series_style(position))
    for group in ranked[_HIGHLIGHTED:]:
        (line,) = axes.plot(curves[group]["mean"], color="0.8", linewidth=0.4, zorder=0.9)
        entries[f"the other {len(ranked) - _HIGHLIGHTED} settings with a finished run"] = line
    drawing.keep_within(axes, 0, 100)
    caption = (
        "Held-out accuracy. The settings with the highest final means are named; that is no claim that they beat "
        f"the rest. {drawing.seeds_text(ranked)}"
    )
    return drawing.finish(axes, entries, "accuracy-by-round", caption)


def divergence_against_bounds(study: Study) -> Iterator[Plot]:
    bounded = [group for group in study.groups if group.measured_over(BOUND) or group.measured_over(BOUND_PAPER)]
    if len(bounded) > 1:
        yield _shares_of_bounds(study, bounded)
    candidates = bounded or [group for group in study.groups if group.mean(MEASURED).mean >= ZERO_DIVERGENCE]
    shown = candidates
    if len(candidates) > MAX_FIGURES:
        shown = [candidates[step * (len(candidates) - 1) // (MAX_FIGURES - 1)] for step in range(MAX_FIGURES)]
    for group in shown:
        title = _with_left_out(describe(group, study.keys, short_names(study.keys)), group)
        axes = _round_axes("Divergence Δ², running mean", title)
        curves = {label: group.curve(name) for name, label in DIVERGENCE_NAMES.items()}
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
        if len(group.finished) > 1:
            caption += " Only the measured curve's is drawn."
        if len(shown) < len(candidates):
            caption += (
                f" {len(shown)} of {len(candidates)} settings are drawn by round; report on fewer runs for others."
            )
        yield drawing.finish(axes, entries, f"divergence-by-round-setting-{group.number}", caption)


def _shares_of_bounds(study: Study, groups: Sequence[Group]) -> Plot:
    is_named = len(groups) <= _NAMED_ROWS
    rows = {group: index if is_named else group.number for index, group in enumerate(groups)}
    labels = [drawing.wrapped(describe(group, study.keys, short_names(study.keys)), 30) for group in groups]
    height_in = 0.7 + len(groups) * (0.06 + 0.12 * max(label.count("\n") + 1 for label in labels))
    axes = drawing.new_axes(
        "Measured Δ² ÷ bound", "" if is_named else "Setting", height_in=height_in if is_named else 3
    )
    entries, drawn = {}, []
    for index, (name, offset) in enumerate({BOUND: -0.12, BOUND_PAPER: 0.12}.items()):
        shares = {group: group.measured_over(name) for group in groups}
        if points := [Point(rows[g] + offset, share, not g.left_out) for g, share in shares.items() if share]:
            style = series_style(index, linestyle="", markersize=3.5 if is_named else 2)
            entries[DIVERGENCE_NAMES[name]] = drawing.draw_points(axes, points, style, sideways=True)
            drawn += points
    axes.axvline(1, color="black", linewidth=0.6)
    if drawing.suits_log_axis(point.interval.mean for point in drawn if point.interval):
        axes.set_xscale("log")
    else:
        axes.set_xlim(left=0)
    if is_named:
        axes.set_yticks(range(len(groups)), labels)
    axes.set_ylim(max(rows.values()) + 0.5, min(rows.values()) - 0.5)
    caption = f"A bound holds to the left of the line. The ratio is taken seed by seed. {drawing.seeds_text(groups)}"
    return drawing.finish(axes, entries | drawing.marks(drawn), "divergence-over-bounds", caption)
