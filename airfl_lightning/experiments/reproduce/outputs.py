"""Writing the figures, their data and the page of verdicts."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from airfl_lightning.experiments.reproduce import design, figures, learning_claims, theory_claims
from airfl_lightning.experiments.reproduce.part import Runner, check_rows, write_part
from airfl_lightning.experiments.reproduce.results import PER_G2, Results, measure
from airfl_lightning.experiments.results.files import render
from airfl_lightning.experiments.results.runs import ACCURACY
from airfl_lightning.experiments.results.verdicts import Verdict

PAGE = "verdicts.md"

_FIGURES: dict[str, Callable[[Results], Figure]] = {
    "xi-variance": figures.xi_variance,
    "accuracy-paper-noise": partial(figures.against_threshold, noise_dbm=design.PAPER_NOISE_DBM),
    "accuracy-high-noise": partial(figures.against_threshold, noise_dbm=design.HIGH_NOISE_DBM),
    "schemes": figures.against_paper_rule,
    "divergence-clients": figures.against_clients,
    "divergence-rho-noise": figures.against_rho_and_noise,
    "best-threshold": figures.best_threshold,
    "convergence": figures.convergence,
    "partitions": figures.against_partition,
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
    drawings = {name: partial(draw, results) for name, draw in _FIGURES.items()}
    write_part(out / PAGE, render_page(results, paper, further), data, drawings, results.form.caveat)
    return paper


def render_page(results: Results, paper: Sequence[Verdict], further: Sequence[Verdict]) -> str:
    return render("reproduce/verdicts.md.jinja", results=results, design=design, paper=paper, further=further)


def _run_rows(results: Results) -> Iterator[dict[str, Any]]:
    for setting, group in results.groups.items():
        for run in group.runs:
            values = {"threshold": run.score("threshold"), "accuracy": run.score(ACCURACY)}
            values |= {name: run.results[name] for name in PER_G2}
            yield setting._asdict() | {"seed": run.seed, "status": run.state} | values
