"""The figures of experiments 1, 4 and 5: the variance of ξ, the best threshold, and Theorem 2."""

import numpy as np
from matplotlib.figure import Figure

from airfl_lightning import theory
from airfl_lightning.experiments.reproduce import closed_forms, xi
from airfl_lightning.experiments.reproduce.drawing import (
    RHO_LABEL,
    THRESHOLD_LABEL,
    draw_means,
    legend_below,
    line_style,
    log_x_with_ticks,
    marker_style,
    panels,
)
from airfl_lightning.experiments.reproduce.results import Results


def xi_variance(results: Results) -> Figure:
    figure, ((by_threshold, by_rho),) = panels(1, 2, 2.5, sharey=True)
    thresholds = np.geomspace(xi.THRESHOLDS[0], xi.THRESHOLDS[-1], 100)
    for index, rho in enumerate(xi.RHOS):
        closed_form = theory.xi_variance(thresholds, rho)
        by_threshold.plot(thresholds, closed_form, label=rf"$\rho$ = {rho:g}", **line_style(index))
        samples = [results.xi[rho, threshold].variances for threshold in xi.THRESHOLDS]
        draw_means(by_threshold, xi.THRESHOLDS, samples, **marker_style(index))
    rhos = np.linspace(xi.RHOS[0], xi.RHOS[-1], 300)
    for index, threshold in enumerate(xi.THRESHOLDS[::2]):
        by_rho.plot(rhos, theory.xi_variance(threshold, rhos), label=rf"$\gamma$ = {threshold:g}", **line_style(index))
        samples = [results.xi[rho, threshold].variances for rho in xi.RHOS]
        draw_means(by_rho, xi.RHOS, samples, **marker_style(index))
    log_x_with_ticks(by_threshold, xi.THRESHOLDS)
    by_threshold.set(xlabel=THRESHOLD_LABEL, ylabel=r"Variance of $\xi$", yscale="log")
    by_threshold.legend(loc="lower right")
    by_rho.set(xlabel=RHO_LABEL)
    by_rho.legend(loc="lower left", title="Lines: Lemma 2\nMarkers: Monte Carlo", alignment="left")
    return figure


def best_threshold(results: Results) -> Figure:
    counts = (None, *closed_forms.CLIENT_COUNTS)
    figure, (row,) = panels(1, len(counts), 2.4, sharey=True)
    for curve, thresholds in results.best_thresholds.items():
        axes, style = row[counts.index(curve.num_clients)], line_style(closed_forms.SNRS_DB.index(curve.snr_db))
        axes.plot(closed_forms.RHOS, thresholds, label=f"SNR {curve.snr_db:g} dB".replace("-", "−"), **style)
        title = f"Corrected bound, $K$ = {curve.num_clients}" if curve.num_clients else "The paper's bound, any $K$"
        axes.set(title=title, xlabel=RHO_LABEL)
    row[0].set(ylabel=r"Best threshold $\gamma$", ylim=(0, None))
    legend_below(figure, row[0], len(closed_forms.SNRS_DB))
    return figure


def convergence(results: Results) -> Figure:
    settings, rounds = results.form.convergence_settings(), range(1, results.form.convergence_rounds[-1] + 1)
    figure, (row,) = panels(1, len(settings), 2.4, sharey=True)
    series = {"mean_squared_gradient_norm": "Measured (faint: single seeds)", "convergence_bound": "Theorem 2's bound"}
    for axes, setting in zip(row, settings, strict=True):
        for index, (name, label) in enumerate(series.items()):
            curves = results.curves(setting, name, rounds)
            axes.plot(rounds, curves.mean(axis=0), label=label, **line_style(index))
            if index == 0:
                axes.plot(rounds, curves.T, linewidth=0.4, alpha=0.3, **line_style(index))
        title = rf"$\rho$ = {setting.rho:g}, $\sigma^2$ = {setting.noise_dbm:g} dBm".replace("-", "−")
        axes.set(title=title, xlabel="Rounds $M$", xscale="log", yscale="log")
    row[0].set(ylabel=r"Mean of $\Vert\nabla F\Vert^2$ over $M$ rounds")
    legend_below(figure, row[0], len(series))
    return figure
