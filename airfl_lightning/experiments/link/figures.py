"""A sweep's figures: the divergence against each numeric key, and the error budget of every setting."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from airfl_lightning.experiments.link.study import Setting, Study
from airfl_lightning.experiments.results import figures
from airfl_lightning.experiments.results.groups import is_number, partition
from airfl_lightning.experiments.results.labels import AXIS_TITLES, BUDGET_NAMES, short_names
from airfl_lightning.wireless.diagnostics import BUDGET_PARTS

T = TypeVar("T")

_CURVES_PER_FIGURE = 8
_BARS_PER_FIGURE = 30
_MAX_TICKS = 10
_DIVERGENCE = "Weight divergence Δ²/G²"
_PART_NAMES = dict(zip(BUDGET_PARTS, BUDGET_NAMES.values(), strict=True))


def draw(study: Study) -> dict[str, bytes]:
    """The figures' files by name."""
    files: dict[str, bytes] = {}
    with figures.paper_style():
        for key, name in short_names(study.keys).items():
            for suffix, curves in _pages(_curves(study, key), _CURVES_PER_FIGURE):
                stem = f"link-{re.sub(r'[^A-Za-z0-9_.]', '-', name)}{suffix}"
                files |= figures.figure_files(_against(study, key, curves), stem)
        for suffix, settings in _pages(study.settings, _BARS_PER_FIGURE):
            files |= figures.figure_files(_budget(study, settings), f"link-error-budget{suffix}")
    return files


def _pages(items: Sequence[T], size: int) -> Iterator[tuple[str, Sequence[T]]]:
    for first in range(0, len(items), size):
        yield f"-{first // size + 1}" if first else "", items[first : first + size]


def _curves(study: Study, key: str) -> list[list[Setting]]:
    """The settings that differ in this key alone. One without a number for it stands alone, as a level."""

    def others(setting: Setting) -> str:
        return repr({name: value for name, value in setting.values.items() if name != key or not is_number(value)})

    curves = [sorted(curve, key=lambda each: each.values.get(key, 0)) for curve in partition(study.settings, others)]
    return curves if any(len(curve) > 1 for curve in curves) else []


def _against(study: Study, key: str, curves: Sequence[list[Setting]]) -> Figure:
    figure, ((axes,),) = figures.panels(1, 1, 2.6 + 0.17 * len(curves))
    handles, ticks = [], set()
    for index, curve in enumerate(curves):
        style = figures.series_style(index)
        if is_number(curve[0].values.get(key)):
            ticks.update(positions := [setting.values[key] for setting in curve])
            closed_forms = [setting.means["expected"] for setting in curve]
            axes.plot(positions, closed_forms, **style | {"marker": ""})
            drawn = style | {"linestyle": ""}
            figures.draw_means(axes, positions, [setting.divergence for setting in curve], sideways=False, **drawn)
            label = study.describe(curve[0], without=key) or "simulated"
            (handle,) = axes.plot([], [], **(drawn if np.isnan(closed_forms).all() else style))
        else:
            label = f"{study.describe(curve[0])} (simulated)"
            handle = axes.axhline(curve[0].divergence.mean, **style | {"marker": "", "linewidth": 0.6})
        if not any(setting.divergence.mean for setting in curve):  # a logarithmic axis cannot show it
            label += ": no error"
        handles.append((handle, _label(label, 55)))
    _scale(axes, key, sorted(ticks), [setting.divergence.mean for curve in curves for setting in curve])
    axes.set(xlabel=AXIS_TITLES.get(key, figures.plain_text(key)), ylabel=_DIVERGENCE)
    over = "seeds" if study.has_several_seeds else "rounds"
    axes.set_title(f"Marks: simulated, 95% over {over}. Curves: closed form.", fontsize="small")
    figure.legend(*zip(*handles, strict=True), loc="outside lower center")
    return figure


def _scale(axes: Axes, key: str, ticks: Sequence[float], divergences: Sequence[float]) -> None:
    """Logarithmic where the values span a wide range."""
    is_wide = ticks and ticks[0] > 0 and ticks[-1] >= 8 * ticks[0]
    scale = "log" if is_wide and not figures.is_in_decibels(key) else "linear"
    if len(ticks) <= _MAX_TICKS:
        figures.set_x_ticks(axes, ticks, scale)
    else:
        axes.set_xscale(scale)
    positive = [value for value in divergences if value > 0]
    if positive and (span := max(positive) / min(positive)) >= 5:
        axes.set_yscale("log")
        if span < 1000:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())


def _budget(study: Study, settings: Sequence[Setting]) -> Figure:
    figure = Figure(figsize=(figures.PAGE_WIDTH_IN, 1 + 0.24 * len(settings)))
    axes, rows, left = figure.subplots(), np.arange(len(settings)), np.zeros(len(settings))
    for index, (part, name) in enumerate(_PART_NAMES.items()):
        widths = [setting.means[part] for setting in settings]
        axes.barh(rows, widths, left=left, label=name, color=figures.series_style(index)["color"])
        left = left + widths
    style = figures.series_style(0, color="black", linestyle="", marker=".", label="divergence, with its 95% interval")
    figures.draw_means(axes, rows, [setting.divergence for setting in settings], sideways=True, **style)
    axes.set_yticks(rows, [_label(study.describe(setting), 80) for setting in settings])
    axes.set(xlabel=f"{_DIVERGENCE}, simulated", xlim=(0, None), ylim=(len(settings) - 0.4, -0.6))
    figures.legend_below(figure, axes, 4)
    return figure


def _label(text: str, width: int) -> str:
    return figures.plain_text(textwrap.fill(text, width, max_lines=3, placeholder=" …"))
