"""Writing the figures, their data and the page of verdicts."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from airfl_lightning.experiments.reproduce import (
    accuracy_figures,
    design,
    divergence_figures,
    learning_claims,
    theory_claims,
    theory_figures,
    trials,
)
from airfl_lightning.experiments.reproduce.design import HIGH_NOISE_DBM, PAPER_NOISE_DBM
from airfl_lightning.experiments.reproduce.results import PER_G2, Results
from airfl_lightning.experiments.results.figures import paper_style, save_figure
from airfl_lightning.experiments.results.files import csv_text, render
from airfl_lightning.experiments.results.runs import ACCURACY
from airfl_lightning.experiments.results.verdicts import Verdict
from airfl_lightning.runs.storage import write_atomically, writing

PAGE = "verdicts.md"

_FIGURES: dict[str, tuple[Callable[[Results], Figure], str]] = {
    "xi-variance": (theory_figures.xi_variance, "The variance of ξ: the paper's Fig. 2. Data: `data/xi.csv`."),
    "accuracy-paper-noise": (
        partial(accuracy_figures.against_threshold, noise_dbm=PAPER_NOISE_DBM),
        "Accuracy and measured Δ² against the threshold: the paper's Fig. 3. A rule is marked at its mean "
        "threshold over the seeds. The Δ² at a cross includes the rounds of diverged runs that stayed finite. "
        "Data: `data/runs.csv`.",
    ),
    "accuracy-high-noise": (
        partial(accuracy_figures.against_threshold, noise_dbm=HIGH_NOISE_DBM),
        f"The same with {HIGH_NOISE_DBM - PAPER_NOISE_DBM:g} dB more noise. Data: `data/runs.csv`.",
    ),
    "schemes": (
        accuracy_figures.against_paper_rule,
        "Each scheme against the paper's rule, paired by seed. The accuracy axis is linear within ±1 point, and "
        "logarithmic beyond. Data: `data/runs.csv`.",
    ),
    "divergence-clients": (
        divergence_figures.against_clients,
        "Δ² on real gradients against the number of clients. Data: `data/runs.csv`.",
    ),
    "divergence-rho-noise": (
        divergence_figures.against_rho_and_noise,
        "Δ² against ρ and against the noise, with the threshold chosen anew at each point. The slopes on the right "
        "are in the SNR, at its high end. Data: `data/runs.csv`.",
    ),
    "best-threshold": (
        theory_figures.best_threshold,
        "The threshold that minimises each bound. Data: `data/best-threshold.csv`.",
    ),
    "convergence": (theory_figures.convergence, "Theorem 2 on softmax regression. Data: `data/convergence.csv`."),
    "partitions": (
        accuracy_figures.against_partition,
        "Full power and truncated inversion on IID and non-IID data. Data: `data/runs.csv`.",
    ),
}


def judge(results: Results) -> tuple[list[Verdict], list[Verdict]]:
    """The paper's claims, at its own noise. Then controls, the high noise level, and this package's own claims."""
    paper = [*theory_claims.in_the_paper(results), *learning_claims.in_the_paper(results)]
    return paper, [*theory_claims.further(results), *learning_claims.further(results)]


def write_outputs(results: Results, out: Path) -> list[Verdict]:
    """Returns the verdicts on the paper's claims. The page is written last, so it exists only beside its figures."""
    paper, further = judge(results)
    with writing(out):
        for folder in ("data", "figures"):
            (out / folder).mkdir(parents=True, exist_ok=True)
        (out / PAGE).unlink(missing_ok=True)
    data = {
        "runs": _run_rows(results),
        "xi": results.xi,
        "best-threshold": results.best_thresholds,
        "objective": results.objectives,
        "convergence": results.convergence,
        "checks": _check_rows(paper + further),
    }
    for name, rows in data.items():
        write_atomically(out / "data" / f"{name}.csv", csv_text(rows))
    with paper_style():
        for name, (draw, _) in _FIGURES.items():
            figure = draw(results)
            if results.form.caveat:
                figure.suptitle(results.form.caveat, fontsize=6, color="firebrick")
            save_figure(figure, out / "figures" / name)
    write_atomically(out / PAGE, render_page(results, paper, further))
    return paper


def render_page(results: Results, paper: Sequence[Verdict], further: Sequence[Verdict]) -> str:
    counts = {setting: group.count("diverged") for setting, group in results.groups.items()}
    return render(
        "reproduce/verdicts.md.jinja",
        results=results,
        form=results.form,
        design=design,
        trials=trials,
        paper=paper,
        further=further,
        captions={name: caption for name, (_, caption) in _FIGURES.items()},
        diverged={setting: count for setting, count in counts.items() if count},
    )


def _run_rows(results: Results) -> Iterator[dict[str, Any]]:
    for setting, group in results.groups.items():
        for run in group.runs:
            values = {"threshold": run.score("threshold"), "accuracy": run.score(ACCURACY)}
            values |= {name: run.results[name] for name in PER_G2.values()}
            yield setting._asdict() | {"seed": run.seed, "status": run.state} | values


def _check_rows(verdicts: Sequence[Verdict]) -> Iterator[dict[str, Any]]:
    for verdict in verdicts:
        low, high = (end if math.isfinite(end) else None for end in verdict.region)
        claim = {"claim": verdict.claim, "quantity": verdict.quantity, "allowed_low": low, "allowed_high": high}
        for label, sample, interval, widened, outcome in verdict.checks:
            row = claim | {"label": label, **interval._asdict(), "samples": len(sample.values), "outcome": outcome}
            yield row | {"widened_low": widened.low, "widened_high": widened.high, "is_median": sample.needs_median}
