"""Each verdict on made-up results: those that the claim predicts, those that contradict it, and noisy ones."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats

from airfl_lightning import theory
from airfl_lightning.experiments.reproduce import closed_forms, learning_claims, theory_claims, xi
from airfl_lightning.experiments.reproduce.decision import FAILS, HOLDS, POSITIVE, TIE, Region, Verdict, sampled
from airfl_lightning.experiments.reproduce.design import BASELINES, FULL, HIGH_NOISE_DBM, Setting
from airfl_lightning.experiments.reproduce.page import render_page, verdict_table
from airfl_lightning.experiments.reproduce.results import Results, Run
from airfl_lightning.experiments.reproduce.verdicts import further_verdicts, paper_verdicts

# With a mean of zero over five seeds and over ten, so that noise widens an interval and does not move it.
WOBBLE = np.tile([-1, 0.5, 0, 1, -0.5], 2)


def predicted_run(setting, seed):
    """What the paper expects. Seeds differ by far more than schemes do, which only pairing can see through."""
    if setting.study == "convergence":
        bounds = {rounds: 100 / rounds for rounds in FULL.convergence_rounds}
        norms = {rounds: bound * (0.5 + 0.01 * WOBBLE[seed]) for rounds, bound in bounds.items()}
        return Run(mean_squared_gradient_norm=norms, convergence_bound=bounds)
    if setting.study == "divergence":
        bound = ((setting.rho < 1) + 10 ** (setting.noise_dbm / 10)) / (setting.rho * setting.num_clients) ** 2
        return Run(measured=bound * (0.8 + 0.01 * WOBBLE[seed]), bound=bound, bound_paper=bound)
    accuracy = {"ideal": 0.83, "optimal": 0.81, "regularized": 0.82, "paper": 0.8}.get(setting.scheme, 0.79)
    if setting.scheme == (0.01 if setting.rho > 0.8 else 2.0):
        accuracy = 0.795
    if setting.scheme == "full_power" and setting.partition == "Shards":
        accuracy = 0.6
    measured = 0.9 if setting.scheme in ("optimal", "regularized") else 1.0
    return Run(accuracy=accuracy + 0.1 * WOBBLE[seed], measured=measured * (2 + WOBBLE[seed]))


@pytest.fixture(scope="module")
def predicted():
    return Results(
        form=FULL,
        smoothness=100.0,
        runs={s: [predicted_run(s, seed) for seed in range(count)] for s, count in FULL.seed_counts().items()},
        xi={
            (rho, gamma): xi.XiMoments(1 + 1e-3 * WOBBLE, theory.xi_variance(gamma, rho) * (1 + 1e-3 * WOBBLE))
            for rho in xi.RHOS
            for gamma in xi.THRESHOLDS
        },
        best_thresholds=closed_forms.best_thresholds(),
        objectives=closed_forms.objectives(),
    )


def change_runs(name, change, **where):
    """Replace a field by change(value, setting, wobble) in the settings that match."""

    def apply(results):
        runs = dict(results.runs)
        for s in (s for s in runs if all(getattr(s, key) == value for key, value in where.items())):
            runs[s] = [replace(r, **{name: change(getattr(r, name), s, WOBBLE[i])}) for i, r in enumerate(runs[s])]
        return replace(results, runs=runs)

    return apply


def change_one(table, change):
    """Change only the last entry of one of the other tables."""

    def apply(results):
        entries = getattr(results, table)
        key = list(entries)[-1]
        return replace(results, **{table: entries | {key: change(entries[key])}})

    return apply


def xi_times(name, factor):
    return change_one("xi", lambda moments: moments._replace(**{name: getattr(moments, name) * factor}))


def divergence_times(factor, **where):
    return change_runs("measured", lambda value, s, w: value * factor(s, w), **where)


def accuracy_plus(shift, spread=0.0, **where):
    return change_runs("accuracy", lambda value, s, w: value + shift + spread * w, study="accuracy", **where)


def norms_times(factor, spread=0.0):
    def change(curve, setting, wobble):
        return curve | {300: curve[300] * (factor + spread * wobble)}

    return change_runs("mean_squared_gradient_norm", change, study="convergence", rho=0.5)


def bound_case(judge):
    return (
        judge,
        divergence_times(lambda s, w: 1.5, num_clients=160),
        divergence_times(lambda s, w: 1 + w / 2, num_clients=160),
    )


def best_threshold_at_low_rho(threshold):
    return change_runs("accuracy", lambda value, s, w: value + 0.05 * (s.scheme == threshold(w)), rho=0.5)


# A claim, a change that contradicts it, and one that leaves it open.
CASES = {
    "unbiasedness": (theory_claims.unbiasedness, xi_times("means", 0.97), xi_times("means", 1 + 0.1 * WOBBLE)),
    "lemma 2": (theory_claims.xi_variance, xi_times("variances", 1.06), xi_times("variances", 1 + 0.2 * WOBBLE)),
    "theorem 1": bound_case(theory_claims.printed_bound),
    "theorem 1 corrected": bound_case(theory_claims.corrected_bound),
    "rate in rho": (
        theory_claims.rate_in_rho,
        divergence_times(lambda s, w: s.rho),
        divergence_times(lambda s, w: s.rho**w),
    ),
    "rate in K": (
        theory_claims.printed_rate_in_clients,
        divergence_times(lambda s, w: s.num_clients),
        divergence_times(lambda s, w: s.num_clients**w),
    ),
    "floor": (
        theory_claims.error_floor,
        divergence_times(lambda s, w: 10 ** (s.noise_dbm / 20)),
        divergence_times(lambda s, w: 10 ** (w * s.noise_dbm / 20)),
    ),
    "no floor": (
        theory_claims.no_floor_with_perfect_csi,
        divergence_times(lambda s, w: 10 ** (-s.noise_dbm / 10), rho=1.0),
        divergence_times(lambda s, w: 10 ** (w * s.noise_dbm / 5), rho=1.0),
    ),
    "theorem 2": (theory_claims.convergence, norms_times(2.5), norms_times(1.9, spread=1)),
    "convexity": (
        theory_claims.convexity,
        change_one("objectives", lambda h: h * (1 + 0.05 * (np.arange(len(h)) == 50))),
        change_one("objectives", lambda h: 1 + closed_forms.OBJECTIVE_THRESHOLDS),
    ),
    "lower threshold": (
        theory_claims.lower_threshold_for_better_csi,
        change_one("best_thresholds", lambda curve: np.append(curve[:-1], curve[0])),
        change_one("best_thresholds", np.ones_like),
    ),
    "lower threshold in accuracy": (
        learning_claims.lower_threshold_in_accuracy,
        best_threshold_at_low_rho(lambda w: 1e-4),
        best_threshold_at_low_rho(lambda w: 1e-4 if w > 0 else 2.0),
    ),
    "rise": (learning_claims.rise_and_fall, accuracy_plus(0.02, scheme=1e-6), accuracy_plus(0, 0.05, scheme=1e-6)),
    "fall": (learning_claims.rise_and_fall, accuracy_plus(0.02, scheme=6.0), accuracy_plus(0, 0.05, scheme=6.0)),
    **{
        f"beats {baseline}": (
            learning_claims.beats_every_baseline,
            accuracy_plus(0.25, scheme=baseline, rho=0.7),
            accuracy_plus(0, 0.2, scheme=baseline, rho=0.7),
        )
        for baseline in BASELINES
    },
    "full power": (
        learning_claims.full_power_suffers,
        accuracy_plus(-0.25, scheme="full_power", partition="IID"),
        accuracy_plus(0, 0.5, scheme="full_power", partition="IID"),
    ),
    "full power more than inversion": (
        learning_claims.full_power_suffers,
        accuracy_plus(-0.3, scheme="paper", partition="Shards"),
        accuracy_plus(0, 0.5, scheme="paper", partition="Shards"),
    ),
    "our divergence": (
        partial(learning_claims.lowers_divergence, scheme="optimal", noise_dbm=HIGH_NOISE_DBM),
        divergence_times(lambda s, w: 1.2, scheme="optimal", noise_dbm=HIGH_NOISE_DBM),
        divergence_times(lambda s, w: 1 + w / 2, scheme="optimal", noise_dbm=HIGH_NOISE_DBM),
    ),
    "our accuracy": (
        partial(learning_claims.raises_accuracy, scheme="regularized", noise_dbm=HIGH_NOISE_DBM),
        accuracy_plus(-0.03, scheme="regularized", noise_dbm=HIGH_NOISE_DBM),
        accuracy_plus(0, 0.05, scheme="regularized", noise_dbm=HIGH_NOISE_DBM),
    ),
}


@pytest.mark.parametrize(("judge", "contradict", "blur"), CASES.values(), ids=CASES)
def test_a_verdict_follows_the_data(predicted, judge, contradict, blur):
    outcomes = [judge(results).outcome for results in (predicted, contradict(predicted), blur(predicted))]
    assert outcomes == [HOLDS, FAILS, TIE]


def test_the_two_rates_in_k_exclude_each_other(predicted):
    slower = divergence_times(lambda s, w: s.num_clients)(predicted)
    blurred = divergence_times(lambda s, w: s.num_clients**w)(slower)
    verdicts = [theory_claims.corrected_rate_in_clients(results) for results in (slower, predicted, blurred)]
    assert [verdict.outcome for verdict in verdicts] == [HOLDS, FAILS, TIE]
    assert [verdict.weakest.mean for verdict in verdicts[:2]] == pytest.approx([-1, -2])


def test_each_bound_is_judged_on_its_own_column(predicted):
    results = change_runs("bound_paper", lambda value, s, w: value / s.num_clients)(predicted)
    printed = theory_claims.printed_bound(results)
    assert (printed.outcome, theory_claims.corrected_bound(results).outcome) == (FAILS, HOLDS)
    assert (printed.weakest.label, printed.weakest.mean) == ("K = 320, ρ = 0.9, -40 dBm", pytest.approx(0.8 * 320))


def test_the_papers_claims_are_judged_at_its_own_noise(predicted):
    results = accuracy_plus(-0.05, scheme="paper", noise_dbm=HIGH_NOISE_DBM)(predicted)
    assert [verdict.outcome for verdict in paper_verdicts(results)] == [HOLDS] * 12
    assert learning_claims.beats_every_baseline(results, HIGH_NOISE_DBM).outcome == FAILS


def test_equal_accuracies_are_a_tie(predicted):
    results = change_runs("accuracy", lambda value, s, w: 0.1)(predicted)
    assert learning_claims.beats_every_baseline(results).count(TIE) == 12
    assert learning_claims.lower_threshold_in_accuracy(results).outcome == TIE


def test_one_missing_value_is_not_averaged_away(predicted):
    results = divergence_times(lambda s, w: math.nan if w == 1 else 1, num_clients=80)(predicted)
    verdicts = [theory_claims.printed_bound(results), theory_claims.printed_rate_in_clients(results)]
    assert [verdict.outcome for verdict in verdicts] == [TIE, TIE]
    assert verdict_table(verdicts).count("a seed has no value") == 2


def test_a_contradiction_outweighs_a_tie_and_a_missing_value():
    checks = sampled({"open": [-1, 0, 1], "missing": [1, math.nan, 1], "against": [-5, -5.1, -5.2], "for": [9, 9, 9]})
    verdict = Verdict("claim", "lead", POSITIVE, checks)
    assert (verdict.outcome, verdict.weakest.label) == (FAILS, "against")


def test_many_checks_widen_each_interval():
    sample = 1.2 + WOBBLE[:5]
    alone, among_twenty = sampled({"one": sample}), sampled({str(index): sample for index in range(20)})
    assert (among_twenty[0].low, among_twenty[0].high) == pytest.approx(
        stats.t.interval(1 - 0.05 / 20, 4, 1.2, stats.sem(sample))
    )
    assert [checks[0].outcome(Region(low=0)) for checks in (alone, among_twenty)] == [HOLDS, TIE]


def test_the_page_shows_the_numbers_and_names_diverged_runs(predicted):
    setting = Setting("accuracy", 6.0, rho=0.5)
    runs = [Run(diverged=True, accuracy=0.1)] * 2 + predicted.runs[setting][2:]
    results = divergence_times(lambda s, w: s.num_clients)(replace(predicted, runs=predicted.runs | {setting: runs}))
    page = render_page(results, paper_verdicts(results), further_verdicts(results), {})
    (row,) = [line for line in page.splitlines() if line.startswith("| Δ² falls as 1/K² |")]
    assert "| **does not hold** | log-log slope in K: between -2.25 and -1.75 | -1.00" in row
    assert "2 of 615 runs diverged" in page
    assert "| accuracy | γ = 6 | 0.5 | -40 | 10 | Shards | 2 of 5 |" in page
    assert "Quick" not in page
