"""Figures with a row for each setting: the divergence as a share of its bounds, and the shares of its causes."""

from collections.abc import Iterator, Sequence

import pandas as pd

from airfl_lightning.experiments.report.drawing import Plot, seeds_text
from airfl_lightning.experiments.results import figures, plots
from airfl_lightning.experiments.results.groups import Group, Study
from airfl_lightning.experiments.results.labels import DIVERGENCE_NAMES
from airfl_lightning.experiments.results.runs import BOUND, BOUND_PAPER, BUDGET, ZERO_DIVERGENCE
from airfl_lightning.experiments.results.statistics import Point

_NAMED_ROWS = 20


def _row_names(study: Study, groups: Sequence[Group]) -> list[str]:
    """Too many settings to name go by their numbers."""
    if len(groups) > _NAMED_ROWS:
        return [f"setting {group.number}" for group in groups]
    return study.describe_each(groups, study.shown_keys)


def shares_of_bounds(study: Study) -> Iterator[Plot]:
    if len(groups := study.bounded) < 2:
        return
    figure, ((axes,),) = figures.panels()
    points = [
        Point(DIVERGENCE_NAMES[bound], name, *share, group.flaws.total())
        for group, name in zip(groups, _row_names(study, groups), strict=True)
        for bound in (BOUND, BOUND_PAPER)
        if (share := group.measured_over(bound))
    ]
    plots.plot_rows(points, ax=axes).set_xlabel("Measured Δ² ÷ bound")
    axes.axvline(1, color="black", linewidth=0.6)
    figures.log_if_wide(axes.xaxis, [point.y for point in points])
    if axes.get_xscale() == "linear":
        axes.set_xlim(left=0)
    figures.fit_rows(figure)
    caption = f"A bound holds to the left of the line. The ratio is taken seed by seed. {seeds_text(groups)}"
    yield Plot("divergence-over-bounds", figures.legend_below(figure), caption)


def error_budget(study: Study) -> Iterator[Plot]:
    parts = pd.DataFrame([[group.mean(name).mean for name in BUDGET] for group in study.groups], study.groups, BUDGET)
    sums = parts.sum(axis=1, skipna=False).loc[lambda sums: sums >= ZERO_DIVERGENCE]
    if sums.empty:
        return
    figure, ((axes,),) = figures.panels()
    shares = 100 * parts.loc[sums.index].div(sums, axis=0)
    plots.plot_parts(shares.assign(name=_row_names(study, list(sums.index))), "name", BUDGET, axes)
    axes.set(xlabel="Share of Δ² (%)", xlim=(0, 100))
    if len(sums) <= _NAMED_ROWS:
        totals = axes.secondary_yaxis("right")
        totals.set_ticks(range(len(sums)), [f"{total:.3g}" for total in sums])
        totals.set_ylabel("Sum")
    figures.fit_rows(figure)
    caption = (
        "What the divergence comes from, as means over the rounds and the seeds. More power lessens the noise, more "
        "pilots the CSI error, and a lower threshold the misalignment. settings.csv has each part with its interval."
    )
    yield Plot("error-budget", figures.legend_below(figure), caption)
