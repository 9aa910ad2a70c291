"""``index.html``: one file that needs nothing else to be read."""

import base64
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jinja2

from airfl_lightning import __version__
from airfl_lightning.experiments.report import labels, runs
from airfl_lightning.experiments.report.comparisons import Comparison
from airfl_lightning.experiments.report.groups import Study, partition
from airfl_lightning.experiments.report.tables import TABLE_FILES

GENERATOR = "airfl report"


class Picture(NamedTuple):
    name: str
    caption: str
    png: bytes


def count_states(study: Study) -> dict[str, int]:
    counts = Counter(run.state for run in study.runs)
    return {state: counts[state] for state in runs.STATES if counts[state]}


def render_page(study: Study, comparisons: Sequence[Comparison], sections: Mapping[str, Sequence[Picture]]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    shared = {key: value for group in study.groups for key, value in group.runs[0].setting.items()}
    return environment.get_template("index.html.jinja").render(
        generator=GENERATOR,
        version=__version__,
        run_versions=sorted({str(run.version) for run in study.runs if run.version}),
        study=study,
        names=labels.short_names(study.keys),
        counts=count_states(study),
        comparisons=partition(comparisons, lambda pair: pair.keys),
        sections=sections,
        shared={key: value for key, value in sorted(shared.items()) if key not in study.keys and value is not None},
        table_files=TABLE_FILES,
        labels=labels,
        runs=runs,
    )
