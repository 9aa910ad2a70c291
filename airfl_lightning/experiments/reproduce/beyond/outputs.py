"""The figures, their data and the page."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from airfl_lightning.experiments.reproduce import design as paper
from airfl_lightning.experiments.reproduce.beyond import design
from airfl_lightning.experiments.reproduce.beyond.claims import Results, judge, measure
from airfl_lightning.experiments.reproduce.beyond.design import CONTENDERS, Entry
from airfl_lightning.experiments.reproduce.part import Runner, check_rows, per_g2, write_part
from airfl_lightning.experiments.reproduce.results import MEASURED
from airfl_lightning.experiments.results import labels
from airfl_lightning.experiments.results.figures import draw_means, legend_below, panels, series_style, set_x_ticks
from airfl_lightning.experiments.results.files import render
from airfl_lightning.experiments.results.runs import BUDGET, ROUNDS_TO_TARGET, TO_TARGET
from airfl_lightning.experiments.results.verdicts import Verdict

PAGE = "beyond.md"

_COMBINERS = ("max_min", "csi_aware")


def reproduce(is_quick: bool, runner: Runner, out: Path) -> list[Verdict]:
    results = measure(design.QUICK if is_quick else design.FULL, runner)
    verdicts = list(judge(results))
    data = {
        "beyond-target": _race_rows(results),
        "beyond-budget": _budget_rows(results),
        "beyond-checks": check_rows(verdicts),
    }
    figures = {
        "beyond-schemes": partial(_draw_races, results, [name for name in CONTENDERS if name not in _COMBINERS]),
        "beyond-antennas": partial(_draw_races, results, ["ideal", "paper", *_COMBINERS]),
        "beyond-budget": partial(_draw_budget, results),
    }
    names = {"design": design, "paper": paper, "labels": labels, "to_target": TO_TARGET}
    page = render("reproduce/beyond/beyond.md.jinja", results=results, form=results.form, verdicts=verdicts, **names)
    write_part(out / PAGE, page, data, figures, results.form.shared.caveat)
    return verdicts


def _race_rows(results: Results) -> Iterator[dict[str, Any]]:
    for entry, choice in results.choices.items():
        for purpose, groups in (("tuning", choice.candidates), ("result", [results.races[entry]])):
            for run in (run for group in groups for run in group.runs):
                row = entry._asdict() | {"learning_rate": run.setting[choice.key], "seed": run.seed}
                yield row | {"purpose": purpose, "status": run.state} | {name: run.score(name) for name in TO_TARGET}


def _budget_rows(results: Results) -> Iterator[dict[str, Any]]:
    for pilots, group in results.budgets.items():
        for run in group.runs:
            parts = {name: run.score(name) for name in (*map(per_g2, BUDGET), MEASURED)}
            yield {
                "pilots": pilots,
                "seed": run.seed,
                "status": run.state,
                "threshold": run.score("threshold"),
                **parts,
            }


def _draw_races(results: Results, schemes: Sequence[str]) -> Figure:
    form = results.form
    figure, (row,) = panels(1, len(form.rhos), 1.1 + 0.24 * len(schemes), sharex=True, sharey=True)
    never, places = 1.1 * form.max_rounds, np.arange(len(schemes))
    for axes, rho in zip(row, form.rhos, strict=True):
        means = [results.races[Entry.at(scheme, rho)].mean(ROUNDS_TO_TARGET) for scheme in schemes]
        draw_means(axes, places - 0.15, means, True, label="Mean, 95% interval", **series_style(0, linestyle=""))
        rounds = np.array([results.race(scheme, rho, ROUNDS_TO_TARGET) for scheme in schemes])
        seeds = series_style(0, linestyle="", marker=".", alpha=0.3)
        axes.plot(rounds.ravel(), np.repeat(places + 0.2, rounds.shape[1]), label="Seeds", **seeds)
        misses = np.isinf(rounds).sum(axis=1)
        crosses = series_style(2, linestyle="", marker="x", markersize=5, label="Seeds that missed it")
        axes.plot(np.where(misses, never, math.nan), places, **crosses)
        for place in np.flatnonzero(misses):
            axes.annotate(str(misses[place]), (never, place), (4, 0), textcoords="offset points", va="center", size=6)
        axes.set(title=rf"$\rho$ = {rho:g}", xlabel=f"Rounds to {100 * form.target_accuracy:g}%", xlim=(0, 1.1 * never))
    row[0].set_yticks(places, [CONTENDERS[scheme].name for scheme in schemes])
    row[0].set_ylim(len(schemes) - 0.5, -0.5)
    legend_below(figure, row[0], 3 if len(row) > 1 else 2)
    return figure


def _draw_budget(results: Results) -> Figure:
    figure, ((axes,),) = panels(1, 1, 2.8)
    names = {MEASURED: r"$\Delta^2$, measured"} | {per_g2(name): label for name, label in labels.BUDGET_NAMES.items()}
    for index, (name, label) in enumerate(names.items()):
        means = [group.mean(name) for group in results.budgets.values()]
        draw_means(axes, list(results.budgets), means, label=label, **series_style((index + 3) % 4))
    set_x_ticks(axes, results.budgets)
    axes.set(xlabel="Pilot symbols $n$", ylabel=paper.DIVERGENCE_LABEL, ylim=(0, None))
    legend_below(figure, axes, 2)
    return figure
