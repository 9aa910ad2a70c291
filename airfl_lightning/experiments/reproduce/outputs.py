"""Writing the figures, their data and the page of verdicts."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from airfl_lightning.experiments.figures import paper_style, save_figure
from airfl_lightning.experiments.reproduce import accuracy_figures, divergence_figures, tables, theory_figures
from airfl_lightning.experiments.reproduce.decision import Verdict
from airfl_lightning.experiments.reproduce.design import HIGH_NOISE_DBM, PAPER_NOISE_DBM
from airfl_lightning.experiments.reproduce.page import render_page
from airfl_lightning.experiments.reproduce.results import Results
from airfl_lightning.experiments.reproduce.verdicts import further_verdicts, paper_verdicts
from airfl_lightning.runs.storage import write_atomically, writing

PAGE = "verdicts.md"

_FIGURES: dict[str, tuple[Callable[[Results], Figure], str]] = {
    "xi-variance": (theory_figures.xi_variance, "The variance of ξ: the paper's Fig. 2. Data: `data/xi.csv`."),
    "accuracy-paper-noise": (
        partial(accuracy_figures.against_threshold, noise_dbm=PAPER_NOISE_DBM),
        "Accuracy and measured Δ² against the threshold: the paper's Fig. 3. A rule is marked at its mean "
        "threshold over the seeds. Data: `data/runs.csv`.",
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


def write_outputs(results: Results, out: Path) -> list[Verdict]:
    """Returns the verdicts on the paper's claims. The page is written last, so it exists only beside its figures."""
    paper, further = paper_verdicts(results), further_verdicts(results)
    with writing(out):
        for folder in ("data", "figures"):
            (out / folder).mkdir(parents=True, exist_ok=True)
        (out / PAGE).unlink(missing_ok=True)
    data = {
        "runs": tables.runs(results),
        "xi": tables.xi(results),
        "best-threshold": tables.best_threshold(results),
        "objective": tables.objective(results),
        "convergence": tables.convergence(results),
        "checks": tables.checks(paper + further),
    }
    for name, rows in data.items():
        write_atomically(out / "data" / f"{name}.csv", tables.as_csv(rows))
    with paper_style():
        for name, (draw, _) in _FIGURES.items():
            figure = draw(results)
            if results.form.caveat:
                figure.suptitle(results.form.caveat, fontsize=6, color="firebrick")
            save_figure(figure, out / "figures" / name)
    captions = {name: caption for name, (_, caption) in _FIGURES.items()}
    write_atomically(out / PAGE, render_page(results, paper, further, captions))
    return paper
