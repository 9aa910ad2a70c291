"""What is measured, the claims that are judged by it, and the page. Every ratio is between runs with one seed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from airfl_lightning.experiments.reproduce.part import Runner, check_rows, write_part
from airfl_lightning.experiments.reproduce.race import design
from airfl_lightning.experiments.reproduce.race.design import CONTENDERS, Condition, Entry, Form
from airfl_lightning.experiments.results.figures import fit_rows, legend_below, panels
from airfl_lightning.experiments.results.files import render
from airfl_lightning.experiments.results.groups import Group
from airfl_lightning.experiments.results.plots import plot_rows
from airfl_lightning.experiments.results.runs import ENERGY_TO_TARGET, TIME_TO_TARGET, TO_TARGET
from airfl_lightning.experiments.results.tuning import Choice
from airfl_lightning.experiments.results.verdicts import BELOW_ONE, Region, Sample, Verdict

PAGE = "race.md"

_UNITS = {TIME_TO_TARGET: "seconds", ENERGY_TO_TARGET: "joules"}
_COMPRESSED = "compressed analog", "compressed digital"
_PAIRS = ("plain analog", "plain digital"), ("plain analog", "compressed digital"), _COMPRESSED
_TRENDS = {
    design.WORSE_CSI: ("shrinks with worse CSI", Region(low=1)),
    design.MORE_CLIENTS: ("grows with more clients", BELOW_ONE),
    design.LESS_POWER: ("grows with less power", BELOW_ONE),
    design.MORE_POWER: ("shrinks with more power", Region(low=1)),
}


@dataclass(frozen=True)
class Results:
    """``races`` holds the runs of ``form.seeds``, in that order."""

    form: Form
    choices: Mapping[Entry, Choice]
    races: Mapping[Entry, Group]


def measure(form: Form, runner: Runner) -> Results:
    grids = {entry: (form.flags(entry, form.tuning_rounds), form.grids[entry.contender]) for entry in form.entries()}
    choices = runner.tune(grids, form.tuning_seeds, form.target_accuracy, TIME_TO_TARGET)
    races = {
        entry: (form.flags(entry, form.max_rounds) | choices[entry].best.values_by_key(grid), form.seeds)
        for entry, (_, grid) in grids.items()
    }
    return Results(form, choices, runner.run(races, form.target_accuracy))


def judge(results: Results) -> Iterator[Verdict]:
    def ratios(pair: tuple[str, str], condition: Condition, cost: str = TIME_TO_TARGET) -> Sample:
        return Sample.ratios(*(results.races[Entry.at(name, condition)].scores(cost) for name in pair))

    for (analog, digital), (cost, unit) in product(_PAIRS, _UNITS.items()):
        samples = {str(condition): ratios((analog, digital), condition, cost) for condition in results.form.conditions}
        yield Verdict(f"{analog.capitalize()} beats {digital} in {unit}", "analog ÷ digital", BELOW_ONE, samples)

    def leads(condition: Condition) -> np.ndarray:
        """Digital's seconds ÷ analog's. After a miss the lead has no size, and the claim is undecided."""
        logarithms = ratios(_COMPRESSED, condition)
        return np.where(np.isinf(logarithms.values) | logarithms.both_failed, np.nan, np.exp(-logarithms.values))

    for condition in (condition for condition in results.form.conditions if condition in _TRENDS):
        trend, region = _TRENDS[condition]
        change = {str(condition): Sample.ratios(leads(design.PAPER), leads(condition))}
        yield Verdict(f"Analog's lead {trend}", "analog ÷ digital, over that at the paper's setting", region, change)


def reproduce(is_quick: bool, runner: Runner, out: Path) -> list[Verdict]:
    results = measure(design.QUICK if is_quick else design.FULL, runner)
    verdicts = list(judge(results))
    data = {"race": _run_rows(results), "race-checks": check_rows(verdicts)}
    page = render("reproduce/race/race.md.jinja", form=results.form, verdicts=verdicts, design=design)
    write_part(out / PAGE, page, data, _draw(results), results.form.shared.caveat)
    return verdicts


def _run_rows(results: Results) -> Iterator[dict[str, Any]]:
    for entry, choice in results.choices.items():
        for purpose, groups in (("tuning", choice.candidates), ("result", [results.races[entry]])):
            for run in (run for group in groups for run in group.runs):
                row = {"contender": entry.contender, **entry.condition._asdict(), "seed": run.seed, "purpose": purpose}
                row |= {"status": run.state} | {name: run.score(name) for name in TO_TARGET}
                yield row | {key.rpartition(".")[2]: run.setting[key] for key in results.form.grids[entry.contender]}


def _draw(results: Results) -> Iterator[tuple[str, Figure]]:
    figure, (row,) = panels(1, len(_UNITS), sharey=True)
    for axes, (cost, unit) in zip(row, _UNITS.items(), strict=True):
        points = [
            results.races[Entry.at(name, condition)].point(cost, name.capitalize(), str(condition), has_seeds=True)
            for condition, name in product(results.form.conditions, CONTENDERS)
        ]
        plot_rows(points, ax=axes).set(
            xlabel=f"{unit.capitalize()} to {results.form.target_accuracy:.0%}", xscale="log"
        )
    fit_rows(figure, len(CONTENDERS))
    yield "race", legend_below(figure)
