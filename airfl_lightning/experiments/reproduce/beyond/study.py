"""What is measured, the claims that are judged by it, and the page. Every ratio is between runs with one seed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from airfl_lightning.experiments.reproduce import design as paper
from airfl_lightning.experiments.reproduce.beyond import design
from airfl_lightning.experiments.reproduce.beyond.design import CONTENDERS, Entry, Form
from airfl_lightning.experiments.reproduce.part import RATE, Runner, check_rows, per_g2, tuned_rows, write_part
from airfl_lightning.experiments.reproduce.results import MEASURED
from airfl_lightning.experiments.results import labels
from airfl_lightning.experiments.results.figures import fit_rows, legend_below, panels, scale_to_key
from airfl_lightning.experiments.results.files import render
from airfl_lightning.experiments.results.groups import Group
from airfl_lightning.experiments.results.plots import plot_means, plot_rows
from airfl_lightning.experiments.results.runs import BUDGET, ENERGY_TO_TARGET, ROUNDS_TO_TARGET
from airfl_lightning.experiments.results.tuning import Choice
from airfl_lightning.experiments.results.verdicts import BELOW_ONE, Region, Sample, Verdict

PAGE = "beyond.md"

_COMBINERS = ("max_min", "csi_aware")
_COSTS = ROUNDS_TO_TARGET, ENERGY_TO_TARGET
_ROUNDS, _SLOWER = "ratio of the rounds", Region(low=design.SLOWDOWN)


@dataclass(frozen=True)
class Results:
    """``races`` and ``budgets``, by the number of pilots, hold the runs of ``form.seeds`` in that order."""

    form: Form
    choices: Mapping[Entry, Choice]
    races: Mapping[Entry, Group]
    budgets: Mapping[int, Group]


def measure(form: Form, runner: Runner) -> Results:
    """Only the chosen learning rate runs on the seeds that give the results, which saves three trials in five."""
    flags = {entry: form.race_flags(entry) for entry in form.entries()}
    grids = {entry: (flags[entry], {RATE: form.learning_rates}) for entry in flags}
    choices = runner.tune(grids, form.tuning_seeds, form.target_accuracy, ROUNDS_TO_TARGET)
    races = {entry: (flags[entry] | {RATE: choice.value}, form.seeds) for entry, choice in choices.items()}
    budgets = {count: (form.budget_flags(count), form.seeds) for count in form.pilot_counts}
    groups = runner.run(races | budgets, form.target_accuracy)
    return Results(form, choices, {entry: groups[entry] for entry in races}, {n: groups[n] for n in budgets})


def judge(results: Results) -> Iterator[Verdict]:
    def race(scheme: str, rho: float, name: str = ROUNDS_TO_TARGET) -> np.ndarray:
        return results.races[Entry.at(scheme, rho)].scores(name)

    def ratios(one: str, other: str, name: str = ROUNDS_TO_TARGET) -> dict[str, Sample]:
        return {f"ρ = {r:g}": Sample.ratios(race(one, r, name), race(other, r, name)) for r in results.form.rhos}

    yield Verdict("The channel slows learning, under the paper's rule", _ROUNDS, _SLOWER, ratios("paper", "ideal"))
    worst, best = results.form.rhos[0], results.form.rhos[-1]
    if worst < best:
        ends = Sample.ratios(race("paper", worst), race("paper", best))
        yield Verdict("Worse CSI slows it further", _ROUNDS, _SLOWER, {f"ρ = {worst:g} over {best:g}": ends})
    for baseline in design.BASELINES:
        claim = f"The paper's rule is faster than {design.CONTENDERS[baseline].name}"
        yield Verdict(claim, _ROUNDS, BELOW_ONE, ratios("paper", baseline))

    claim, pair = "At equal peak and mean limits, regularised inversion", ("regularized_limited", "truncated_limited")
    yield Verdict(f"{claim} is faster than truncated", _ROUNDS, BELOW_ONE, ratios(*pair))
    yield Verdict(f"{claim} needs less energy", "ratio of the energies", BELOW_ONE, ratios(*pair, ENERGY_TO_TARGET))

    claim = f"With {design.ANTENNAS} antennas, csi_aware is faster than"
    yield Verdict(f"{claim} max_min", _ROUNDS, BELOW_ONE, ratios("csi_aware", "max_min"))
    yield Verdict(f"{claim} the paper's rule with one", _ROUNDS, BELOW_ONE, ratios("csi_aware", "paper"))

    budgets, csi = results.budgets, per_g2("divergence/csi")
    steps = {
        f"{more} pilots over {fewer}": Sample.ratios(budgets[more].scores(csi), budgets[fewer].scores(csi))
        for fewer, more in pairwise(budgets)
    }
    yield Verdict("More pilots lower the CSI error", "ratio of the CSI errors", BELOW_ONE, steps)
    sums = {
        f"n = {count}": sum(group.scores(per_g2(part)) for part in BUDGET) / group.scores(MEASURED)
        for count, group in budgets.items()
    }
    yield Verdict("The three parts add up to Δ²", "their sum ÷ Δ²", Region.around(1, design.SUM_MARGIN), sums)


def reproduce(is_quick: bool, runner: Runner, out: Path) -> list[Verdict]:
    results = measure(design.QUICK if is_quick else design.FULL, runner)
    verdicts = list(judge(results))
    data = {
        "beyond-target": tuned_rows(results.choices, results.races, RATE),
        "beyond-budget": _budget_rows(results),
        "beyond-checks": check_rows(verdicts),
    }
    names = {"design": design, "paper": paper, "labels": labels, "to_target": _COSTS}
    page = render("reproduce/beyond/beyond.md.jinja", results=results, form=results.form, verdicts=verdicts, **names)
    write_part(out / PAGE, page, data, _draw(results), results.form.shared.caveat)
    return verdicts


def _budget_rows(results: Results) -> Iterator[dict[str, Any]]:
    for pilots, group in results.budgets.items():
        for run in group.runs:
            values = {name: run.score(name) for name in ("threshold", *map(per_g2, BUDGET), MEASURED)}
            yield {"pilots": pilots, "seed": run.seed, "status": run.state} | values


def _draw(results: Results) -> Iterator[tuple[str, Figure]]:
    yield "beyond-schemes", _draw_races(results, [name for name in CONTENDERS if name not in _COMBINERS])
    yield "beyond-antennas", _draw_races(results, ["ideal", "paper", *_COMBINERS])

    figure, ((axes,),) = panels()
    names = {per_g2(name): label for name, label in labels.BUDGET_NAMES.items()} | {MEASURED: "Δ², measured"}
    points = [group.point(name, label, n) for name, label in names.items() for n, group in results.budgets.items()]
    plot_means(points, ax=axes).set(xlabel="Pilot symbols n", ylabel=paper.DIVERGENCE_LABEL, ylim=(0, None))
    scale_to_key(axes, results.budgets)
    yield "beyond-budget", legend_below(figure)


def _draw_races(results: Results, schemes: Sequence[str]) -> Figure:
    form, label = results.form, "Mean, 95% interval and each seed"
    figure, (row,) = panels(1, len(form.rhos), sharex=True, sharey=True)
    for axes, rho in zip(row, form.rhos, strict=True):
        races = {CONTENDERS[scheme].name: results.races[Entry.at(scheme, rho)] for scheme in schemes}
        points = [group.point(ROUNDS_TO_TARGET, label, name, has_seeds=True) for name, group in races.items()]
        plot_rows(points, ax=axes).set(title=f"ρ = {rho:g}", xlim=(0, 1.1 * form.max_rounds))
        axes.set_xlabel(f"Rounds to {100 * form.target_accuracy:g}%")
    fit_rows(figure, 2)
    return legend_below(figure)
