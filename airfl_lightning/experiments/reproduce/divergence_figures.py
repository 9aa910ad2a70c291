"""The figures of experiment 3: the divergence on real gradients, beside both bounds."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from airfl_lightning.experiments.reproduce import design, slopes
from airfl_lightning.experiments.reproduce.design import Setting
from airfl_lightning.experiments.reproduce.drawing import (
    DIVERGENCE_LABEL,
    RHO_LABEL,
    draw_means,
    line_style,
    log_x_with_ticks,
    marker_style,
    panels,
)
from airfl_lightning.experiments.reproduce.results import Results

_MEASURED, _CORRECTED, _PRINTED, _PERFECT = range(4)


def _slope_text(fit: slopes.Fit) -> str:
    return f"slope {fit.slopes.mean():.2f}".replace("-", "−")


def _draw_axis(axes: Axes, results: Results, xs: Sequence[float], settings: Sequence[Setting], label: str) -> None:
    samples = [results.values(setting, "measured") for setting in settings]
    draw_means(axes, xs, samples, label=label, zorder=3, **marker_style(_MEASURED, linestyle="-"))
    for index, name, text in ((_CORRECTED, "bound", "Corrected bound"), (_PRINTED, "bound_paper", "Printed bound")):
        axes.plot(xs, [results.values(setting, name).mean() for setting in settings], label=text, **line_style(index))
    axes.set(yscale="log", ylabel=DIVERGENCE_LABEL)


def against_clients(results: Results) -> Figure:
    figure, ((axes,),) = panels(1, 1, 2.7)
    counts, settings, fit = results.form.client_counts, results.form.against_clients(), slopes.in_clients(results)
    _draw_axis(axes, results, counts, settings, f"Measured ({_slope_text(fit)} for $K \\geq {fit.xs[0]:g}$)")
    log_x_with_ticks(axes, counts)
    axes.set_xlabel("Number of clients $K$")
    measured, printed = (results.values(settings[-1], name).mean() for name in ("measured", "bound_paper"))
    arrow = {"arrowstyle": "<->", "linewidth": 0.7, "shrinkA": 3, "shrinkB": 1}
    axes.annotate("", (counts[-1], printed), (counts[-1], measured), arrowprops=arrow)
    middle, ratio = (counts[-1], np.sqrt(measured * printed)), f"{measured / printed:.3g}×"
    axes.annotate(ratio, middle, (-3, 3), textcoords="offset points", ha="right", va="center")
    (corrected, paper, points), (*_, label) = axes.get_legend_handles_labels()
    labels = ["Corrected bound, $V/K + N/K^2$", label, "Theorem 1 as printed, $(V + N)/K^2$"]
    axes.legend([corrected, points, paper], labels, loc="lower left", handlelength=2.2)
    return figure


def against_rho_and_noise(results: Results) -> Figure:
    figure, ((by_rho, by_noise),) = panels(1, 2, 2.6)
    form, fit = results.form, slopes.in_rho(results)
    label = f"Measured ({_slope_text(fit)} for $\\rho \\leq {fit.xs[-1]:g}$)"
    _draw_axis(by_rho, results, form.divergence_rhos, form.against_rho(), label)
    log_x_with_ticks(by_rho, (0.05, 0.1, 0.2, 0.5, 1))
    by_rho.set_xlabel(RHO_LABEL)
    by_rho.legend(loc="upper right", reverse=True)

    noises, floor, falling = form.floor_noises_dbm, slopes.in_snr(results, design.RHO), slopes.in_snr(results, 1.0)
    label = f"Measured, $\\rho$ = {design.RHO:g} ({_slope_text(floor)})"
    _draw_axis(by_noise, results, noises, form.against_noise(design.RHO), label)
    samples = [results.values(setting, "measured") for setting in form.against_noise(1.0)]
    label = f"Measured, $\\rho$ = 1 ({_slope_text(falling)})"
    draw_means(by_noise, noises, samples, label=label, markerfacecolor="white", **marker_style(_PERFECT))
    by_noise.set_xlabel(r"Noise power $\sigma^2$ (dBm); the SNR rises to the right")
    by_noise.invert_xaxis()
    handles, labels = by_noise.get_legend_handles_labels()
    by_noise.legend(handles[2:], labels[2:], loc="upper right")
    return figure
