"""The data behind the figures and the verdicts, as rows for CSV files."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from airfl_lightning import theory
from airfl_lightning.experiments.reproduce import closed_forms
from airfl_lightning.experiments.reproduce.decision import Verdict
from airfl_lightning.experiments.reproduce.results import DIVERGENCES, Results

Row = dict[str, Any]


def as_csv(rows: Iterable[Row]) -> str:
    """As in ``metrics.csv``, a value that does not apply is empty."""
    rows, text = list(rows), io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow(
            {name: cell for name, cell in row.items() if not isinstance(cell, float) or math.isfinite(cell)}
        )
    return text.getvalue()


def runs(results: Results) -> Iterator[Row]:
    for setting, found in results.runs.items():
        for seed, run in enumerate(found):
            yield setting._asdict() | {
                "seed": seed,
                "status": "diverged" if run.diverged else "finished",
                "threshold": run.threshold,
                "accuracy": run.accuracy,
                **{f"{name}_per_g2": getattr(run, name) for name in DIVERGENCES},
            }


def convergence(results: Results) -> Iterator[Row]:
    for setting in results.form.convergence_settings():
        for seed, run in enumerate(results.runs[setting]):
            for rounds, norm in run.mean_squared_gradient_norm.items():
                yield {
                    "rho": setting.rho,
                    "noise_dbm": setting.noise_dbm,
                    "seed": seed,
                    "rounds": rounds,
                    "mean_squared_gradient_norm": norm,
                    "bound": run.convergence_bound.get(rounds),
                }


def xi(results: Results) -> Iterator[Row]:
    for (rho, threshold), moments in results.xi.items():
        for batch, (mean, variance) in enumerate(zip(*moments, strict=True)):
            yield {
                "rho": rho,
                "threshold": threshold,
                "batch": batch,
                "mean": mean,
                "variance": variance,
                "closed_form_variance": float(theory.xi_variance(threshold, rho)),
            }


def best_threshold(results: Results) -> Iterator[Row]:
    for curve, thresholds in results.best_thresholds.items():
        for rho, threshold in zip(closed_forms.RHOS.tolist(), thresholds.tolist(), strict=True):
            yield curve._asdict() | {"rho": round(rho, 12), "threshold": threshold}


def objective(results: Results) -> Iterator[Row]:
    for (rho, snr_db), values in results.objectives.items():
        for threshold, value in zip(closed_forms.OBJECTIVE_THRESHOLDS.tolist(), values.tolist(), strict=True):
            yield {"rho": rho, "snr_db": snr_db, "threshold": threshold, "objective": value}


def checks(verdicts: Sequence[Verdict]) -> Iterator[Row]:
    for verdict in verdicts:
        for check in verdict.checks:
            yield {
                "claim": verdict.claim,
                "quantity": verdict.quantity,
                "allowed_low": verdict.region.low,
                "allowed_high": verdict.region.high,
                **check._asdict(),
                "outcome": check.outcome(verdict.region),
            }
