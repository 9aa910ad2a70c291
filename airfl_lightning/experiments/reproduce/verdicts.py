"""Which claims are judged."""

from airfl_lightning.experiments.reproduce import learning_claims, theory_claims
from airfl_lightning.experiments.reproduce.decision import Verdict
from airfl_lightning.experiments.reproduce.design import HIGH_NOISE_DBM, NOISES_DBM
from airfl_lightning.experiments.reproduce.results import Results


def paper_verdicts(results: Results) -> list[Verdict]:
    """The paper's claims. Those about accuracy are judged at the paper's noise."""
    return [
        theory_claims.unbiasedness(results),
        theory_claims.xi_variance(results),
        theory_claims.printed_bound(results),
        theory_claims.rate_in_rho(results),
        theory_claims.printed_rate_in_clients(results),
        theory_claims.error_floor(results),
        theory_claims.convergence(results),
        theory_claims.convexity(results),
        theory_claims.lower_threshold_for_better_csi(results),
        learning_claims.rise_and_fall(results),
        learning_claims.beats_every_baseline(results),
        learning_claims.full_power_suffers(results),
    ]


def further_verdicts(results: Results) -> list[Verdict]:
    """Controls, the high noise level, and this package's own claims under the same rule."""
    return [
        theory_claims.corrected_bound(results),
        theory_claims.corrected_rate_in_clients(results),
        theory_claims.no_floor_with_perfect_csi(results),
        learning_claims.lower_threshold_in_accuracy(results),
        learning_claims.rise_and_fall(results, HIGH_NOISE_DBM),
        learning_claims.beats_every_baseline(results, HIGH_NOISE_DBM),
        *(
            judge(results, scheme, noise_dbm)
            for scheme in ("optimal", "regularized")
            for judge in (learning_claims.lowers_divergence, learning_claims.raises_accuracy)
            for noise_dbm in NOISES_DBM
        ),
    ]
