"""Writing the figures, their data and the page of verdicts."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from airfl_lightning.experiments.reproduce import design, figures, learning_claims, theory_claims
from airfl_lightning.experiments.reproduce.design import HIGH_NOISE_DBM, PAPER_NOISE_DBM
from airfl_lightning.experiments.reproduce.part import Runner, check_rows, write_part
from airfl_lightning.experiments.reproduce.results import PER_G2, Results, measure
from airfl_lightning.experiments.results.files import render
from airfl_lightning.experiments.results.runs import ACCURACY
from airfl_lightning.experiments.results.verdicts import Verdict

PAGE = "verdicts.md"

_FIGURES: dict[str, tuple[Callable[[Results], Figure], str]] = {
    "xi-variance": (figures.xi_variance, "The variance of ξ: the paper's Fig. 2. Data: `data/xi.csv`."),
    "accuracy-paper-noise": (
        partial(figures.against_threshold, noise_dbm=PAPER_NOISE_DBM),
        "Accuracy and measured Δ² against the threshold: the paper's Fig. 3. A rule is marked at its mean "
        "threshold over the seeds. Where runs diverged, Δ² includes their rounds that stayed finite. "
        "Data: `data/runs.csv`.",
    ),
    "accuracy-high-noise": (
        partial(figures.against_threshold, noise_dbm=HIGH_NOISE_DBM),
        f"The same with {HIGH_NOISE_DBM - PAPER_NOISE_DBM:g} dB more noise. Data: `data/runs.csv`.",
    ),
    "schemes": (
        figures.against_paper_rule,
        "Each scheme against the paper's rule, paired by seed. The accuracy axis is linear within ±1 point, and "
        "logarithmic beyond. Data: `data/runs.csv`.",
    ),
    "divergence-clients": (
        figures.against_clients,
        "Δ² on real gradients against the number of clients. Data: `data/runs.csv`.",
    ),
    "divergence-rho-noise": (
        figures.against_rho_and_noise,
        "Δ² against ρ and against the noise, with the threshold chosen anew at each point. The slopes on the right "
        "are in the SNR, at its high end. Data: `data/runs.csv`.",
    ),
    "best-threshold": (
        figures.best_threshold,
        "The threshold that minimises each bound. Data: `data/best-threshold.csv`.",
    ),
    "convergence": (figures.convergence, "Theorem 2 on softmax regression. Data: `data/convergence.csv`."),
    "partitions": (
        figures.against_partition,
        "Full power and truncated inversion on IID and non-IID data. Data: `data/runs.csv`.",
    ),
}


def judge(results: Results) -> tuple[list[Verdict], list[Verdict]]:
    """The paper's claims, at its own noise. Then controls, the high noise level, and this package's own claims."""
    paper = [*theory_claims.in_the_paper(results), *learning_claims.in_the_paper(results)]
    return paper, [*theory_claims.further(results), *learning_claims.further(results)]


def reproduce(is_quick: bool, runner: Runner, out: Path) -> list[Verdict]:
    """Returns the verdicts on the paper's claims."""
    results = measure(design.QUICK if is_quick else design.FULL, runner)
    paper, further = judge(results)
    data = {
        "runs": _run_rows(results),
        "xi": results.xi,
        "best-threshold": results.best_thresholds,
        "objective": results.objectives,
        "convergence": results.convergence,
        "checks": check_rows(paper + further),
    }
    drawings = {name: partial(draw, results) for name, (draw, _) in _FIGURES.items()}
    write_part(out / PAGE, render_page(results, paper, further), data, drawings, results.form.caveat)
    return paper


def render_page(results: Results, paper: Sequence[Verdict], further: Sequence[Verdict]) -> str:
    counts = {setting: group.count("diverged") for setting, group in results.groups.items()}
    return render(
        "reproduce/verdicts.md.jinja",
        results=results,
        form=results.form,
        design=design,
        paper=paper,
        further=further,
        captions={name: caption for name, (_, caption) in _FIGURES.items()},
        diverged={setting: count for setting, count in counts.items() if count},
    )


def _run_rows(results: Results) -> Iterator[dict[str, Any]]:
    for setting, group in results.groups.items():
        for run in group.runs:
            values = {"threshold": run.score("threshold"), "accuracy": run.score(ACCURACY)}
            values |= {name: run.results[name] for name in PER_G2}
            yield setting._asdict() | {"seed": run.seed, "status": run.state} | values
