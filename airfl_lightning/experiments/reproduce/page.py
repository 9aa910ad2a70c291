"""The page of verdicts, in Markdown."""

import math
from collections.abc import Mapping, Sequence
from importlib import resources

import jinja2

from airfl_lightning.experiments.reproduce import design, trials
from airfl_lightning.experiments.reproduce.decision import FAILS, HOLDS, TIE, Check, Verdict
from airfl_lightning.experiments.reproduce.results import CHANCE_ACCURACY, Results


def _number_with_interval(check: Check) -> str:
    """With the digits that the interval's width supports.

    >>> _number_with_interval(Check("", 1.23456, 1.2113, 1.2579, samples=5))
    '1.235 [1.211, 1.258]'
    """
    if math.isnan(check.low):
        return "no interval: a seed has no value"
    if check.samples == 1:
        return f"{check.mean:.3g}, exact to rounding"
    half_width = check.high - check.mean
    decimals = min(max(1 - math.floor(math.log10(half_width)), 0), 8) if half_width else 2
    return "{:.{n}f} [{:.{n}f}, {:.{n}f}]".format(check.mean, check.low, check.high, n=decimals)


def verdict_table(verdicts: Sequence[Verdict]) -> str:
    lines = [
        "| claim | verdict | it needs | weakest check | at | checks for / tied / against |",
        "| --- | --- | --- | --- | --- | --- |",
    ]
    for verdict in verdicts:
        cells = (
            verdict.claim,
            f"**{verdict.outcome}**",
            f"{verdict.quantity}: {verdict.region}",
            _number_with_interval(verdict.weakest),
            verdict.weakest.label,
            " / ".join(str(verdict.count(outcome)) for outcome in (HOLDS, TIE, FAILS)),
        )
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def render_page(
    results: Results, paper: Sequence[Verdict], further: Sequence[Verdict], captions: Mapping[str, str]
) -> str:
    counts = {setting: sum(run.diverged for run in runs) for setting, runs in results.runs.items()}
    source = resources.files(__package__).joinpath("verdicts.md.jinja").read_text(encoding="utf-8")
    environment = jinja2.Environment(undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    return environment.from_string(source).render(
        results=results,
        form=results.form,
        design=design,
        trials=trials,
        chance_accuracy=CHANCE_ACCURACY,
        paper_table=verdict_table(paper),
        further_table=verdict_table(further),
        captions=captions,
        run_count=sum(map(len, results.runs.values())),
        diverged={setting: count for setting, count in counts.items() if count},
    )
