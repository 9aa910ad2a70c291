"""The verdicts on what training achieves. Every difference is between runs with the same seed."""

import numpy as np

from airfl_lightning.experiments.reproduce import design
from airfl_lightning.experiments.reproduce.decision import NEGATIVE, POSITIVE, Region, Verdict, sampled
from airfl_lightning.experiments.reproduce.design import NOISES_DBM, Scheme, Setting, scheme_name
from airfl_lightning.experiments.reproduce.results import Results


def _lead_points(results: Results, one: Setting, other: Setting, seeds: int | None = None) -> np.ndarray:
    return 100 * (results.values(one, "accuracy", seeds) - results.values(other, "accuracy", seeds))


def _paper_rule_leads(results: Results, claim: str, noise_dbm: float, others: tuple[Scheme, ...]) -> Verdict:
    leads = {
        f"ρ = {rho:g}, over {scheme_name(other)}": _lead_points(
            results, Setting("accuracy", "paper", rho, noise_dbm), Setting("accuracy", other, rho, noise_dbm)
        )
        for rho in results.form.accuracy_rhos
        for other in others
    }
    if noise_dbm != design.PAPER_NOISE_DBM:
        claim += f", at {noise_dbm:g} dBm"
    return Verdict(claim, "accuracy lead of the paper rule, in points", POSITIVE, sampled(leads))


def rise_and_fall(results: Results, noise_dbm: float = design.PAPER_NOISE_DBM) -> Verdict:
    """The middle point is the paper's rule: picking the best of the grid would bias the lead upwards."""
    ends = results.form.thresholds[0], results.form.thresholds[-1]
    return _paper_rule_leads(results, "Accuracy rises and then falls with γ", noise_dbm, ends)


def beats_every_baseline(results: Results, noise_dbm: float = design.PAPER_NOISE_DBM) -> Verdict:
    return _paper_rule_leads(results, "The proposed threshold beats every baseline", noise_dbm, design.BASELINES)


def full_power_suffers(results: Results) -> Verdict:
    def cost_of_shards(scheme: str) -> np.ndarray:
        iid, shards = (Setting("accuracy", scheme, partition=partition) for partition in design.PARTITIONS)
        return _lead_points(results, iid, shards, results.form.partition_seeds)

    costs = {
        "full power": cost_of_shards("full_power"),
        "full power, beyond the paper rule's loss": cost_of_shards("full_power") - cost_of_shards("paper"),
    }
    quantity = "accuracy lost from IID to shards, in points"
    return Verdict("Full power suffers from non-IID data", quantity, POSITIVE, sampled(costs))


def lower_threshold_in_accuracy(results: Results) -> Verdict:
    def best_decade(rho: float, noise_dbm: float) -> np.ndarray:
        accuracies = np.array([results.values(s, "accuracy") for s in results.form.against_threshold(rho, noise_dbm)])
        is_best = accuracies == accuracies.max(axis=0)  # thresholds that tie share the place
        return np.log10(results.form.thresholds) @ is_best / is_best.sum(axis=0)

    worst, best = results.form.accuracy_rhos[0], results.form.accuracy_rhos[-1]
    shifts = {f"{noise:g} dBm": best_decade(best, noise) - best_decade(worst, noise) for noise in NOISES_DBM}
    quantity = f"change of log₁₀ γ from ρ = {worst:g} to {best:g}"
    return Verdict("The most accurate γ of the grid falls with better CSI", quantity, NEGATIVE, sampled(shifts))


def _against_paper_rule(results: Results, scheme: str, noise_dbm: float) -> dict[str, tuple[Setting, Setting]]:
    return {
        f"ρ = {rho:g}": (Setting("accuracy", scheme, rho, noise_dbm), Setting("accuracy", "paper", rho, noise_dbm))
        for rho in results.form.accuracy_rhos
    }


def lowers_divergence(results: Results, scheme: str, noise_dbm: float) -> Verdict:
    ratios = {
        label: results.values(ours, "measured") / results.values(theirs, "measured")
        for label, (ours, theirs) in _against_paper_rule(results, scheme, noise_dbm).items()
    }
    claim = f"{scheme_name(scheme).capitalize()} has less Δ² than the paper rule, at {noise_dbm:g} dBm"
    return Verdict(claim, "ratio of the measured Δ²/G²", Region(high=1), sampled(ratios))


def raises_accuracy(results: Results, scheme: str, noise_dbm: float) -> Verdict:
    pairs = _against_paper_rule(results, scheme, noise_dbm)
    leads = {label: _lead_points(results, *pair) for label, pair in pairs.items()}
    claim = f"{scheme_name(scheme).capitalize()} is more accurate than the paper rule, at {noise_dbm:g} dBm"
    return Verdict(claim, "accuracy lead, in points", POSITIVE, sampled(leads))
