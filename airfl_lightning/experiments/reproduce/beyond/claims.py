"""What is measured, and the claims that are judged by it. Every ratio is between runs with the same seed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from airfl_lightning.experiments.reproduce.beyond import design
from airfl_lightning.experiments.reproduce.beyond.design import Entry, Form
from airfl_lightning.experiments.reproduce.part import RATE, Runner, per_g2
from airfl_lightning.experiments.reproduce.results import MEASURED
from airfl_lightning.experiments.results.groups import Group
from airfl_lightning.experiments.results.runs import BUDGET, ENERGY_TO_TARGET, ROUNDS_TO_TARGET
from airfl_lightning.experiments.results.tuning import Choice
from airfl_lightning.experiments.results.verdicts import BELOW_ONE, Region, Sample, Verdict

_ROUNDS, _SLOWER = "ratio of the rounds", Region(low=design.SLOWDOWN)


@dataclass(frozen=True)
class Results:
    """``races`` and ``budgets``, by the number of pilots, hold the runs of ``form.seeds`` in that order."""

    form: Form
    choices: Mapping[Entry, Choice]
    races: Mapping[Entry, Group]
    budgets: Mapping[int, Group]

    def race(self, scheme: str, rho: float, name: str) -> np.ndarray:
        return self.races[Entry.at(scheme, rho)].scores(name)


def measure(form: Form, runner: Runner) -> Results:
    """Only the chosen learning rate runs on the seeds that give the results, which saves three trials in five."""
    flags = {entry: form.race_flags(entry) for entry in form.entries()}
    choices = runner.tune(flags, form.learning_rates, form.tuning_seeds, form.target_accuracy)
    races = {entry: (flags[entry] | {RATE: choice.value}, form.seeds) for entry, choice in choices.items()}
    budgets = {count: (form.budget_flags(count), form.seeds) for count in form.pilot_counts}
    groups = runner.run(races | budgets, form.target_accuracy)
    return Results(form, choices, {entry: groups[entry] for entry in races}, {n: groups[n] for n in budgets})


def judge(results: Results) -> Iterator[Verdict]:
    def ratios(one: str, other: str, name: str = ROUNDS_TO_TARGET) -> dict[str, Sample]:
        return {
            f"ρ = {rho:g}": Sample.ratios(results.race(one, rho, name), results.race(other, rho, name))
            for rho in results.form.rhos
        }

    yield Verdict("The channel slows learning, under the paper's rule", _ROUNDS, _SLOWER, ratios("paper", "ideal"))
    worst, best = results.form.rhos[0], results.form.rhos[-1]
    if worst < best:
        ends = Sample.ratios(*(results.race("paper", rho, ROUNDS_TO_TARGET) for rho in (worst, best)))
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
    yield from _judge_budget(results)


def _judge_budget(results: Results) -> Iterator[Verdict]:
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
