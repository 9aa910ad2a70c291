"""The figures, their data and the page."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from airfl_lightning.experiments.reproduce import design as paper
from airfl_lightning.experiments.reproduce.beyond import design
from airfl_lightning.experiments.reproduce.beyond.claims import Results, judge, measure
from airfl_lightning.experiments.reproduce.beyond.design import CONTENDERS, Entry
from airfl_lightning.experiments.reproduce.part import Runner, check_rows, per_g2, write_part
from airfl_lightning.experiments.reproduce.results import MEASURED
from airfl_lightning.experiments.results import labels
from airfl_lightning.experiments.results.figures import fit_rows, legend_below, panels, scale_to_key
from airfl_lightning.experiments.results.files import render
from airfl_lightning.experiments.results.plots import plot_means, plot_rows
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
            values = {name: run.score(name) for name in ("threshold", *map(per_g2, BUDGET), MEASURED)}
            yield {"pilots": pilots, "seed": run.seed, "status": run.state} | values


def _draw_races(results: Results, schemes: Sequence[str]) -> Figure:
    form = results.form
    figure, (row,) = panels(1, len(form.rhos), sharex=True, sharey=True)
    for axes, rho in zip(row, form.rhos, strict=True):
        races = {CONTENDERS[scheme].name: results.races[Entry.at(scheme, rho)] for scheme in schemes}
        points = [
            group.point(ROUNDS_TO_TARGET, "Mean, 95% interval and each seed", name)._replace(
                y_seeds=group.scores(ROUNDS_TO_TARGET)
            )
            for name, group in races.items()
        ]
        plot_rows(points, ax=axes).set(title=f"ρ = {rho:g}", xlim=(0, 1.1 * form.max_rounds))
        axes.set_xlabel(f"Rounds to {100 * form.target_accuracy:g}%")
    fit_rows(figure, 2)
    return legend_below(figure)


def _draw_budget(results: Results) -> Figure:
    figure, ((axes,),) = panels()
    names = {per_g2(name): label for name, label in labels.BUDGET_NAMES.items()} | {MEASURED: "Δ², measured"}
    points = [group.point(name, label, n) for name, label in names.items() for n, group in results.budgets.items()]
    plot_means(points, ax=axes).set(xlabel="Pilot symbols n", ylabel=paper.DIVERGENCE_LABEL, ylim=(0, None))
    scale_to_key(axes, results.budgets)
    return legend_below(figure)
