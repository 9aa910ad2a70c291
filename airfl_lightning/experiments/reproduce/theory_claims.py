"""The verdicts on the lemmas, the theorems and the remarks on them."""

from collections.abc import Iterator

import numpy as np

from airfl_lightning.experiments.reproduce import design
from airfl_lightning.experiments.reproduce.results import BOUND, BOUND_PAPER, MEASURED, Results
from airfl_lightning.experiments.results.verdicts import NEGATIVE, POSITIVE, Region, Verdict

MEAN_MARGIN = 0.02
VARIANCE_MARGIN = 0.05
# A bound that is attained is an equality, and needs a margin like one.
BOUND_MARGIN = 0.05
RATE_MARGIN = 0.25
FLOOR_MARGIN = 0.1

_WITHIN_BOUND = Region(high=1 + BOUND_MARGIN)


def in_the_paper(results: Results) -> Iterator[Verdict]:
    batches = {f"ρ = {rho:g}, γ = {gamma:g}": rows for (rho, gamma), rows in results.xi.groupby(["rho", "threshold"])}
    means = {label: rows["mean"] for label, rows in batches.items()}
    yield Verdict("Lemma 1: the aggregate is unbiased", "mean of ξ", Region.around(1, MEAN_MARGIN), means)
    ratios = {label: rows["variance"] / rows["closed_form_variance"] for label, rows in batches.items()}
    yield Verdict("Lemma 2: the variance of ξ", "simulated ÷ closed form", Region.around(1, VARIANCE_MARGIN), ratios)
    yield _divergence_bound(results, "Theorem 1: Δ² ≤ G² (V + N)/K²", BOUND_PAPER)
    slopes = {f"ρ ≤ {design.FIT_UP_TO_RHO:g}": results.slopes(results.form.fit_in_rho())}
    yield Verdict("Δ² grows as 1/ρ²", "log-log slope in ρ", Region.around(-2, RATE_MARGIN), slopes)
    yield _rate_in_clients(results, "Δ² falls as 1/K²", -2)
    floor = Region.around(0, FLOOR_MARGIN)
    yield _slope_in_snr(results, "With imperfect CSI, Δ² has a floor at high SNR", design.RHO, floor)
    yield _convergence(results)
    yield _convexity(results)
    yield _lower_threshold_for_better_csi(results)


def further(results: Results) -> Iterator[Verdict]:
    yield _divergence_bound(results, "Theorem 1 corrected: Δ² ≤ G² (V/K + N/K²)", BOUND)
    yield _rate_in_clients(results, "Δ² falls as 1/K", -1)
    yield _slope_in_snr(results, "With perfect CSI, Δ² keeps falling", 1.0, Region(high=-FLOOR_MARGIN))


def _divergence_bound(results: Results, claim: str, name: str) -> Verdict:
    ratios = {
        f"K = {s.num_clients}, ρ = {s.rho:g}, {s.noise_dbm:g} dBm": results.values(s, MEASURED)
        / results.values(s, name)
        for s in results.form.divergence_settings()
    }
    return Verdict(claim, "measured Δ² ÷ bound", _WITHIN_BOUND, ratios)


def _rate_in_clients(results: Results, claim: str, slope: float) -> Verdict:
    slopes = {f"K ≥ {design.FIT_FROM_NUM_CLIENTS}": results.slopes(results.form.fit_in_clients())}
    return Verdict(claim, "log-log slope in K", Region.around(slope, RATE_MARGIN), slopes)


def _slope_in_snr(results: Results, claim: str, rho: float, region: Region) -> Verdict:
    slopes = {f"ρ = {rho:g}, σ² ≤ {design.FIT_UP_TO_NOISE_DBM:g} dBm": results.slopes(results.form.fit_in_snr(rho))}
    return Verdict(claim, "log-log slope in the SNR", region, slopes)


def _convergence(results: Results) -> Verdict:
    ratios = {}
    for setting in results.form.convergence_settings():
        curves = results.curves(setting, "mean_squared_gradient_norm"), results.curves(setting, "bound")
        for rounds in results.form.convergence_rounds:
            norms, bounds = (curve.loc[rounds].to_numpy() for curve in curves)
            # The theorem compares two expectations, so this is the ratio of the means, linearised (the delta method).
            mean_bound = bounds.mean() if bounds.mean() > 0 else np.nan
            ratio = norms.mean() / mean_bound
            label = f"ρ = {setting.rho:g}, {setting.noise_dbm:g} dBm, T = {rounds}"
            ratios[label] = ratio + (norms - ratio * bounds) / mean_bound
    return Verdict("Theorem 2: the convergence bound", "mean ‖∇F‖² ÷ bound", _WITHIN_BOUND, ratios)


def _convexity(results: Results) -> Verdict:
    gaps = {}
    for (rho, snr_db), rows in results.objectives.groupby(["rho", "snr_db"]):
        x, y = rows["threshold"].to_numpy(), rows["objective"].to_numpy()
        chords = y[:-2] + (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
        gaps[f"ρ = {rho:g}, SNR {snr_db:g} dB"] = np.min(chords / y[1:-1] - 1)
    return Verdict("Theorem 3: the objective J is convex", "least chord ÷ J − 1 on a grid", POSITIVE, gaps)


def _lower_threshold_for_better_csi(results: Results) -> Verdict:
    curves = results.best_thresholds.fillna(0).groupby(["rule", "snr_db", "num_clients"], sort=False)["threshold"]
    steps = {
        f"{rule} rule, SNR {snr_db:g} dB" + (f", K = {count}" if count else ""): thresholds.pct_change().max()
        for (rule, snr_db, count), thresholds in curves
    }
    quantity = "largest relative change of the best γ per step up in ρ"
    return Verdict("Better CSI calls for a lower threshold", quantity, NEGATIVE, steps)
