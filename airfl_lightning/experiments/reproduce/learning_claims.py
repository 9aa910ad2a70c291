"""The verdicts on what training achieves. Every difference is between runs with the same seed."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from airfl_lightning.experiments.reproduce import design
from airfl_lightning.experiments.reproduce.design import NOISES_DBM, Setting, scheme_name
from airfl_lightning.experiments.reproduce.results import MEASURED, Results
from airfl_lightning.experiments.results.runs import ACCURACY
from airfl_lightning.experiments.results.verdicts import BELOW_ONE, NEGATIVE, POSITIVE, Sample, Verdict


def in_the_paper(results: Results) -> Iterator[Verdict]:
    yield from _paper_rule_leads(results, design.PAPER_NOISE_DBM)
    yield _full_power_suffers(results)


def further(results: Results) -> Iterator[Verdict]:
    yield _lower_threshold_in_accuracy(results)
    yield from _paper_rule_leads(results, design.HIGH_NOISE_DBM)
    for scheme, name, noise_dbm in product(("optimal", "regularized"), (MEASURED, ACCURACY), NOISES_DBM):
        yield _beats_paper_rule(results, scheme, noise_dbm, name)


def lead_points(results: Results, one: Setting, other: Setting, seeds: int | None = None) -> Sample:
    return Sample.differences(*(100 * results.values(setting, ACCURACY, seeds) for setting in (one, other)))


def _paper_rule_leads(results: Results, noise_dbm: float) -> Iterator[Verdict]:
    """The middle of the rise and fall is the paper's rule: picking the best of the grid would bias the lead upwards."""
    claims = {
        "Accuracy rises and then falls with γ": (results.form.thresholds[0], results.form.thresholds[-1]),
        "The proposed threshold beats every baseline": design.BASELINES,
    }
    papers = [Setting("accuracy", "paper", rho, noise_dbm) for rho in results.form.accuracy_rhos]
    where = "" if noise_dbm == design.PAPER_NOISE_DBM else f", at {noise_dbm:g} dBm"
    for claim, others in claims.items():
        leads = {
            f"ρ = {paper.rho:g}, over {scheme_name(other)}": lead_points(results, paper, paper._replace(scheme=other))
            for paper in papers
            for other in others
        }
        yield Verdict(claim + where, "accuracy lead of the paper rule, in points", POSITIVE, leads)


def _full_power_suffers(results: Results) -> Verdict:
    def cost_of_shards(scheme: str) -> np.ndarray:
        iid, shards = (Setting("accuracy", scheme, partition=partition) for partition in design.PARTITIONS)
        return lead_points(results, iid, shards, results.form.partition_seeds).values

    costs = {
        "full power": cost_of_shards("full_power"),
        "full power, beyond the paper rule's loss": cost_of_shards("full_power") - cost_of_shards("paper"),
    }
    return Verdict(
        "Full power suffers from non-IID data", "accuracy lost from IID to shards, in points", POSITIVE, costs
    )


def _lower_threshold_in_accuracy(results: Results) -> Verdict:
    def best_decade(rho: float, noise_dbm: float) -> np.ndarray:
        accuracies = np.array([results.values(s, ACCURACY) for s in results.form.against_threshold(rho, noise_dbm)])
        is_best = accuracies == accuracies.max(axis=0)  # thresholds that tie share the place
        return np.log10(results.form.thresholds) @ is_best / is_best.sum(axis=0)

    worst, best = results.form.accuracy_rhos[0], results.form.accuracy_rhos[-1]
    shifts = {f"σ² = {noise:g} dBm": best_decade(best, noise) - best_decade(worst, noise) for noise in NOISES_DBM}
    quantity = f"change of log₁₀ γ from ρ = {worst:g} to {best:g}"
    return Verdict("The most accurate γ of the grid falls with better CSI", quantity, NEGATIVE, shifts)


def _beats_paper_rule(results: Results, scheme: str, noise_dbm: float, name: str) -> Verdict:
    samples = {}
    for rho in results.form.accuracy_rhos:
        pair = Setting("accuracy", scheme, rho, noise_dbm), Setting("accuracy", "paper", rho, noise_dbm)
        ratios = Sample.ratios(*(results.values(setting, MEASURED) for setting in pair))
        samples[f"ρ = {rho:g}"] = ratios if name == MEASURED else lead_points(results, *pair)
    who, where = scheme_name(scheme).capitalize(), f"than the paper rule, at {noise_dbm:g} dBm"
    if name == MEASURED:
        return Verdict(f"{who} has less Δ² {where}", "ratio of the measured Δ²/G²", BELOW_ONE, samples)
    return Verdict(f"{who} is more accurate {where}", "accuracy lead, in points", POSITIVE, samples)
