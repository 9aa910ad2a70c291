"""The figures of experiment 3: the divergence on real gradients, beside both bounds."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from airfl_lightning.experiments.reproduce import design
from airfl_lightning.experiments.reproduce.design import DIVERGENCE_LABEL, RHO_LABEL, Setting
from airfl_lightning.experiments.reproduce.results import BOUND, BOUND_PAPER, MEASURED, Results
from airfl_lightning.experiments.results.figures import draw_means, legend_below, panels, series_style, set_x_ticks
from airfl_lightning.experiments.results.statistics import mean_interval

_MEASURED, _CORRECTED, _PRINTED = range(3)


def _slope_text(slopes: np.ndarray, where: str) -> str:
    return f"slope {slopes.mean():.2f} {where}".replace("-", "−")


def _means(results: Results, settings: Sequence[Setting], name: str) -> list[float]:
    return [results.values(setting, name).mean() for setting in settings]


def _draw_axis(axes: Axes, results: Results, xs: Sequence[float], settings: Sequence[Setting]) -> None:
    axes.plot(xs, _means(results, settings, BOUND), label="Corrected bound", **series_style(_CORRECTED, marker=""))
    axes.plot(
        xs, _means(results, settings, BOUND_PAPER), label="The paper's bound", **series_style(_PRINTED, marker="")
    )
    means = [mean_interval(results.values(setting, MEASURED)) for setting in settings]
    draw_means(axes, xs, means, label="Measured", zorder=3, **series_style(_MEASURED))
    axes.set_yscale("log")


def against_clients(results: Results) -> Figure:
    figure, ((axes,),) = panels(1, 1, 2.7)
    counts, settings = results.form.client_counts, results.form.against_clients()
    _draw_axis(axes, results, counts, settings)
    set_x_ticks(axes, counts)
    axes.set(xlabel="Number of clients $K$", ylabel=DIVERGENCE_LABEL)

    measured, printed = _means(results, settings, MEASURED), _means(results, settings, BOUND_PAPER)
    axes.fill_between(counts, printed, measured, color=series_style(_PRINTED)["color"], alpha=0.1, linewidth=0)
    arrow = {"arrowstyle": "<->", "linewidth": 0.7, "shrinkA": 3, "shrinkB": 1}
    axes.annotate("", (counts[-1], printed[-1]), (counts[-1], measured[-1]), arrowprops=arrow)
    middle, ratio = (counts[-1], np.sqrt(measured[-1] * printed[-1])), f"{measured[-1] / printed[-1]:.1f}×"
    axes.annotate(ratio, middle, (-3, 6), textcoords="offset points", ha="right", va="center")

    (corrected, paper, points), _ = axes.get_legend_handles_labels()
    slope = _slope_text(results.slopes(results.form.fit_in_clients()), rf"for $K \geq {design.FIT_FROM_NUM_CLIENTS}$")
    labels = ["Corrected bound, $O(1/K)$", f"Measured on MNIST,\n{slope}", "The paper's bound, $O(1/K^2)$"]
    axes.legend([corrected, points, paper], labels, loc="upper right", handlelength=2.2, borderaxespad=0)
    return figure


def against_rho_and_noise(results: Results) -> Figure:
    figure, ((by_rho, *by_noise),) = panels(1, 3, 2.7)
    form = results.form
    _draw_axis(by_rho, results, form.divergence_rhos, form.against_rho())
    set_x_ticks(by_rho, (0.05, 0.1, 0.2, 0.5, 1))
    slope = _slope_text(results.slopes(form.fit_in_rho()), rf"for $\rho \leq {design.FIT_UP_TO_RHO:g}$")
    by_rho.set(title=f"The paper's noise:\n{slope}", xlabel=RHO_LABEL, ylabel=DIVERGENCE_LABEL)

    by_noise[1].sharey(by_noise[0])
    for axes, rho in zip(by_noise, (design.RHO, 1.0), strict=True):
        _draw_axis(axes, results, form.floor_noises_dbm, form.against_noise(rho))
        slope = _slope_text(results.slopes(form.fit_in_snr(rho)), "at high SNR")
        axes.set(title=f"$\\rho$ = {rho:g}:\n{slope}", xlabel=r"Noise power $\sigma^2$ (dBm)")
        axes.set_xticks(form.floor_noises_dbm)
        axes.invert_xaxis()
    legend_below(figure, by_rho, 3)
    return figure
