"""The figures of experiments 1, 4 and 5: the variance of ξ, the best threshold, and Theorem 2."""

import numpy as np
from matplotlib.figure import Figure

from airfl_lightning import theory
from airfl_lightning.experiments.reproduce.design import RHO_LABEL, THRESHOLD_LABEL
from airfl_lightning.experiments.reproduce.results import Results
from airfl_lightning.experiments.reproduce.untrained import RULES, XI_RHOS, XI_THRESHOLDS
from airfl_lightning.experiments.results.figures import draw_means, legend_below, panels, series_style, set_x_ticks
from airfl_lightning.experiments.results.statistics import mean_interval


def xi_variance(results: Results) -> Figure:
    figure, ((by_threshold, by_rho),) = panels(1, 2, 2.5, sharey=True)
    simulated = {point: mean_interval(rows) for point, rows in results.xi.groupby(["rho", "threshold"])["variance"]}
    thresholds, rhos = np.geomspace(XI_THRESHOLDS[0], XI_THRESHOLDS[-1], 100), np.linspace(XI_RHOS[0], XI_RHOS[-1], 300)
    for index, rho in enumerate(XI_RHOS):
        line = series_style(index, marker="", label=rf"$\rho$ = {rho:g}")
        by_threshold.plot(thresholds, theory.xi_variance(thresholds, rho), **line)
        points = [simulated[rho, threshold] for threshold in XI_THRESHOLDS]
        draw_means(by_threshold, XI_THRESHOLDS, points, **series_style(index, linestyle=""))
    for index, threshold in enumerate(XI_THRESHOLDS[::2]):
        line = series_style(index, marker="", label=rf"$\gamma$ = {threshold:g}")
        by_rho.plot(rhos, theory.xi_variance(threshold, rhos), **line)
        draw_means(by_rho, XI_RHOS, [simulated[rho, threshold] for rho in XI_RHOS], **series_style(index, linestyle=""))
    set_x_ticks(by_threshold, XI_THRESHOLDS)
    by_threshold.set(xlabel=THRESHOLD_LABEL, ylabel=r"Variance of $\xi$", yscale="log")
    by_threshold.legend(loc="lower right")
    by_rho.set(xlabel=RHO_LABEL)
    by_rho.legend(loc="lower left", title="Lines: Lemma 2\nMarkers: Monte Carlo", alignment="left")
    return figure


def best_threshold(results: Results) -> Figure:
    figure, (row,) = panels(1, len(RULES), 2.4, sharey=True)
    for axes, (count, rows) in zip(row, results.best_thresholds.fillna(0).groupby("num_clients"), strict=True):
        for index, (snr_db, curve) in enumerate(rows.groupby("snr_db")):
            label = f"SNR {snr_db:g} dB".replace("-", "−")
            axes.plot(curve["rho"], curve["threshold"], label=label, **series_style(index, marker=""))
        axes.set(title=f"Corrected bound, $K$ = {count}" if count else "The paper's bound, any $K$", xlabel=RHO_LABEL)
    row[0].set(ylabel=r"Best threshold $\gamma$", ylim=(0, None))
    legend_below(figure, row[0], len(row[0].lines))
    return figure


def convergence(results: Results) -> Figure:
    settings = results.form.convergence_settings()
    figure, (row,) = panels(1, len(settings), 2.4, sharey=True)
    for axes, setting in zip(row, settings, strict=True):
        norms, bounds = results.curves(setting, "mean_squared_gradient_norm"), results.curves(setting, "bound")
        axes.plot(
            norms.mean(axis=1, skipna=False), label="Measured (faint: single seeds)", **series_style(0, marker="")
        )
        axes.plot(norms, linewidth=0.4, alpha=0.3, **series_style(0, marker=""))
        axes.plot(bounds.mean(axis=1, skipna=False), label="Theorem 2's bound", **series_style(1, marker=""))
        title = rf"$\rho$ = {setting.rho:g}, $\sigma^2$ = {setting.noise_dbm:g} dBm".replace("-", "−")
        axes.set(title=title, xlabel="Rounds $T$", xscale="log", yscale="log")
    row[0].set(ylabel=r"Mean of $\Vert\nabla F\Vert^2$ over $T$ rounds")
    legend_below(figure, row[0], 2)
    return figure
