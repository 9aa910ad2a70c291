"""The figures of experiments 2 and 6: accuracy against the threshold, the scheme and the partition."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from airfl_lightning.experiments.reproduce import design
from airfl_lightning.experiments.reproduce.design import DIVERGENCE_LABEL, THRESHOLD_LABEL, Scheme, Setting, scheme_name
from airfl_lightning.experiments.reproduce.learning_claims import lead_points
from airfl_lightning.experiments.reproduce.results import MEASURED, Results
from airfl_lightning.experiments.results.figures import draw_means, legend_below, panels, series_style, set_x_ticks
from airfl_lightning.experiments.results.runs import ACCURACY
from airfl_lightning.experiments.results.statistics import mean_interval
from airfl_lightning.theory.thresholds import RULES

_ACCURACY_LABEL = "Test accuracy (%)"
_MARKED: dict[Scheme, int] = {**dict(zip(RULES, (1, 2, 4, 5), strict=True)), design.FIXED_THRESHOLD: 3}
_LEVELS = {"ideal": 3, "regularized": 5, "full_power": 2}


def _label(scheme: Scheme) -> str:
    name = scheme_name(scheme)
    return name.capitalize() if isinstance(scheme, str) else f"Fixed, {name}"


def _noise_text(noise_dbm: float) -> str:
    return rf"$\sigma^2$ = {noise_dbm:g} dBm".replace("-", "−")


def _draw_thresholds(axes: Axes, results: Results, rho: float, noise_dbm: float, name: str, unit: float) -> None:
    marked = {scheme: Setting("accuracy", scheme, rho, noise_dbm) for scheme in _MARKED}
    # The rules fill the grid's gap around the optimum.
    thresholds = {
        setting: results.values(setting, "threshold").mean()
        for setting in (*results.form.against_threshold(rho, noise_dbm), *marked.values())
    }
    grid, xs = sorted(thresholds, key=thresholds.__getitem__), sorted(thresholds.values())
    samples = [unit * results.values(setting, name) for setting in grid]
    if name == MEASURED:  # this shows why runs diverge, so it has their rounds until then, which no verdict uses
        samples = [np.array([run.results[name] for run in results.groups[s].runs[: results.form.seeds]]) for s in grid]
    means, style = np.mean(samples, axis=1), series_style(0, marker=".", label="Truncated inversion")
    if name == ACCURACY:
        draw_means(axes, xs, map(mean_interval, samples), **style)
    else:  # a logarithmic axis cannot show an interval that reaches zero
        axes.plot(xs, means, **style)
    for x, mean, setting in zip(xs, means, grid, strict=True):
        if diverged := results.groups[setting].count("diverged"):
            axes.plot(x, mean, "x", color="black", markersize=5, zorder=4)
            if name == ACCURACY:
                beside = (-6 if x == xs[-2] else 5, -7)  # clear of the error bar and of the last point
                axes.annotate(str(diverged), (x, mean), beside, textcoords="offset points", ha="center", fontsize=6)
    for scheme, setting in marked.items():
        place = thresholds[setting], unit * results.values(setting, name).mean()
        hollow = series_style(_MARKED[scheme], linestyle="", markerfacecolor="none", markersize=5, zorder=4)
        axes.plot(*place, label=_label(scheme), **hollow)
    for scheme, index in _LEVELS.items():
        setting = design.IDEAL if scheme == "ideal" else Setting("accuracy", scheme, rho, noise_dbm)
        if scheme != "ideal" or name == ACCURACY:  # ideal aggregation has no divergence to draw
            level = unit * results.values(setting, name).mean()
            axes.axhline(level, label=_label(scheme), linewidth=0.9, zorder=1.8, **series_style(index, marker=""))


def against_threshold(results: Results, noise_dbm: float) -> Figure:
    rhos = results.form.accuracy_rhos
    figure, (top, bottom) = panels(2, len(rhos), 4.4, sharex=True, sharey="row")
    for accuracy, divergence, rho in zip(top, bottom, rhos, strict=True):
        _draw_thresholds(accuracy, results, rho, noise_dbm, ACCURACY, unit=100)
        _draw_thresholds(divergence, results, rho, noise_dbm, MEASURED, unit=1)
        accuracy.set(title=rf"$\rho$ = {rho:g}, {_noise_text(noise_dbm)}", ylim=(0, 100))
        divergence.set(xlabel=THRESHOLD_LABEL, xscale="log", yscale="log")
    top[0].set_ylabel(_ACCURACY_LABEL)
    bottom[0].set_ylabel(DIVERGENCE_LABEL)
    top[0].plot([], [], "x", color="black", markersize=5, label="Diverged, with a count")
    legend_below(figure, top[0], 5)
    return figure


def against_paper_rule(results: Results) -> Figure:
    """The differences that the wide axes hide, paired by seed."""
    figure, rows = panels(len(design.NOISES_DBM), 2, 4.4, sharex="col", sharey=True)
    schemes, rhos = [scheme for scheme in design.COMPARED if scheme != "paper"], results.form.accuracy_rhos
    for (accuracy, divergence), noise_dbm in zip(rows, design.NOISES_DBM, strict=True):
        for index, rho in enumerate(rhos):
            paper = Setting("accuracy", "paper", rho, noise_dbm)
            others = [paper._replace(scheme=scheme) for scheme in schemes]
            places = np.arange(len(schemes)) + 0.24 * (index - (len(rhos) - 1) / 2)
            leads = [lead_points(results, other, paper).values for other in others]
            decibels = [10 * np.log10(results.values(s, MEASURED) / results.values(paper, MEASURED)) for s in others]
            style = series_style(index, linestyle="", label=rf"$\rho$ = {rho:g}")
            draw_means(accuracy, places, map(mean_interval, leads), sideways=True, **style)
            draw_means(divergence, places, map(mean_interval, decibels), sideways=True, **style)
        for axes in (accuracy, divergence):
            axes.axvline(0, color="black", linewidth=0.6, zorder=1.8)
            axes.set_title(_noise_text(noise_dbm))
    set_x_ticks(accuracy, (-100, -10, -1, 0, 1, 10), "symlog", linthresh=1)
    accuracy.set_yticks(range(len(schemes)), map(_label, schemes))
    accuracy.invert_yaxis()
    accuracy.set_xlabel("Accuracy minus the paper rule's (points)")
    divergence.set_xlabel(r"$\Delta^2/G^2$ over the paper rule's (dB)")
    legend_below(figure, accuracy, len(rhos))
    return figure


def against_partition(results: Results) -> Figure:
    figure, ((axes,),) = panels(1, 1, 2.6)
    schemes, seeds = design.PARTITION_SCHEMES, results.form.partition_seeds
    for index, (partition, label) in enumerate(zip(design.PARTITIONS, ("IID", "Two shards per client"), strict=True)):
        settings = [Setting("accuracy", scheme, partition=partition) for scheme in schemes]
        samples = [100 * results.values(setting, ACCURACY, seeds) for setting in settings]
        places = np.arange(len(schemes)) + 0.36 * (index - 0.5)
        draw_means(
            axes, places - 0.05, map(mean_interval, samples), label=label, **series_style(2 * index, linestyle="")
        )
        axes.plot(
            places + 0.05, samples, **series_style(2 * index, linestyle="", marker=".", markersize=2.5, alpha=0.4)
        )
    axes.set_xticks(range(len(schemes)), ["Ideal\naggregation", "Truncated inversion,\npaper rule", "Full power"])
    axes.set(ylabel=_ACCURACY_LABEL, xlim=(-0.5, len(schemes) - 0.5))
    axes.grid(visible=False, axis="x")
    axes.legend(loc="lower left", title="Mean, 95% interval and each seed", alignment="left", handlelength=1)
    return figure
