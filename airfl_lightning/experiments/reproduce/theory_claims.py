"""The verdicts on the lemmas, the theorems and the remarks on them."""

import numpy as np

from airfl_lightning import theory
from airfl_lightning.experiments.reproduce import closed_forms, design, slopes
from airfl_lightning.experiments.reproduce.decision import NEGATIVE, POSITIVE, Region, Verdict, computed, sampled
from airfl_lightning.experiments.reproduce.results import Results

MEAN_MARGIN = 0.02
VARIANCE_MARGIN = 0.05
# A bound that is attained is an equality, and needs a margin like one.
BOUND_MARGIN = 0.05
RATE_MARGIN = 0.25
FLOOR_MARGIN = 0.1

_WITHIN_BOUND = Region(high=1 + BOUND_MARGIN)


def unbiasedness(results: Results) -> Verdict:
    means = {f"ρ = {rho:g}, γ = {gamma:g}": moments.means for (rho, gamma), moments in results.xi.items()}
    return Verdict("Lemma 1: the aggregate is unbiased", "mean of ξ", Region.around(1, MEAN_MARGIN), sampled(means))


def xi_variance(results: Results) -> Verdict:
    ratios = {
        f"ρ = {rho:g}, γ = {gamma:g}": np.array(moments.variances) / theory.xi_variance(gamma, rho)
        for (rho, gamma), moments in results.xi.items()
    }
    region = Region.around(1, VARIANCE_MARGIN)
    return Verdict("Lemma 2: the variance of ξ", "simulated ÷ closed form", region, sampled(ratios))


def _divergence_bound(results: Results, claim: str, name: str) -> Verdict:
    ratios = {
        f"K = {s.num_clients}, ρ = {s.rho:g}, {s.noise_dbm:g} dBm": results.values(s, "measured")
        / results.values(s, name)
        for s in results.form.divergence_settings()
    }
    return Verdict(claim, "measured Δ² ÷ bound", _WITHIN_BOUND, sampled(ratios))


def printed_bound(results: Results) -> Verdict:
    return _divergence_bound(results, "Theorem 1: Δ² ≤ G² (V + N)/K²", "bound_paper")


def corrected_bound(results: Results) -> Verdict:
    return _divergence_bound(results, "Theorem 1 corrected: Δ² ≤ G² (V/K + N/K²)", "bound")


def rate_in_rho(results: Results) -> Verdict:
    checks = sampled({f"ρ ≤ {design.FIT_UP_TO_RHO:g}": slopes.in_rho(results).slopes})
    return Verdict("Δ² grows as 1/ρ²", "log-log slope in ρ", Region.around(-2, RATE_MARGIN), checks)


def _rate_in_clients(results: Results, claim: str, slope: float) -> Verdict:
    checks = sampled({f"K ≥ {design.FIT_FROM_NUM_CLIENTS}": slopes.in_clients(results).slopes})
    return Verdict(claim, "log-log slope in K", Region.around(slope, RATE_MARGIN), checks)


def printed_rate_in_clients(results: Results) -> Verdict:
    return _rate_in_clients(results, "Δ² falls as 1/K²", -2)


def corrected_rate_in_clients(results: Results) -> Verdict:
    return _rate_in_clients(results, "Δ² falls as 1/K", -1)


def _slope_in_snr(results: Results, claim: str, rho: float, region: Region) -> Verdict:
    checks = sampled({f"ρ = {rho:g}, σ² ≤ {design.FIT_UP_TO_NOISE_DBM:g} dBm": slopes.in_snr(results, rho).slopes})
    return Verdict(claim, "log-log slope in the SNR", region, checks)


def error_floor(results: Results) -> Verdict:
    claim = "With imperfect CSI, Δ² has a floor at high SNR"
    return _slope_in_snr(results, claim, design.RHO, Region.around(0, FLOOR_MARGIN))


def no_floor_with_perfect_csi(results: Results) -> Verdict:
    return _slope_in_snr(results, "With perfect CSI, Δ² keeps falling", 1.0, Region(high=-FLOOR_MARGIN))


def convergence(results: Results) -> Verdict:
    rounds, ratios = results.form.convergence_rounds, {}
    for setting in results.form.convergence_settings():
        norms = results.curves(setting, "mean_squared_gradient_norm", rounds)
        bounds = results.curves(setting, "convergence_bound", rounds)
        # The theorem compares two expectations, so this is the ratio of the means, linearised (the delta method).
        mean_bounds = np.where(bounds.mean(axis=0) > 0, bounds.mean(axis=0), np.nan)
        ratio = norms.mean(axis=0) / mean_bounds
        for count, sample in zip(rounds, (ratio + (norms - ratio * bounds) / mean_bounds).T, strict=True):
            ratios[f"ρ = {setting.rho:g}, {setting.noise_dbm:g} dBm, M = {count}"] = sample
    return Verdict("Theorem 2: the convergence bound", "mean ‖∇F‖² ÷ bound", _WITHIN_BOUND, sampled(ratios))


def convexity(results: Results) -> Verdict:
    x, gaps = closed_forms.OBJECTIVE_THRESHOLDS, {}
    for (rho, snr_db), h in results.objectives.items():
        chords = h[:-2] + (h[2:] - h[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
        gaps[f"ρ = {rho:g}, SNR {snr_db:g} dB"] = float(np.min(chords / h[1:-1] - 1))
    return Verdict("Theorem 3: the objective h is convex", "least chord ÷ h − 1 on a grid", POSITIVE, computed(gaps))


def lower_threshold_for_better_csi(results: Results) -> Verdict:
    steps = {
        f"{curve.rule} rule, SNR {curve.snr_db:g} dB" + (f", K = {curve.num_clients}" if curve.num_clients else ""): (
            float(np.max(thresholds[1:] / thresholds[:-1] - 1))
        )
        for curve, thresholds in results.best_thresholds.items()
    }
    quantity = "largest relative change of the best γ per step up in ρ"
    return Verdict("Better CSI calls for a lower threshold", quantity, NEGATIVE, computed(steps))
