"""Tables and pages as text."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jinja2
import pandas as pd

from airfl_lightning.experiments.results.statistics import Interval


def interval_columns(*names: str) -> list[str]:
    return [name + end for name in names for end in ("", "_low", "_high")]


def interval_cells(name: str, interval: Interval) -> dict[str, float]:
    return dict(zip(interval_columns(name), interval, strict=True))


def csv_text(rows: Iterable[Mapping[str, Any]] | pd.DataFrame, columns: Sequence[str] = ()) -> str:
    """Every digit, and an empty cell for None and NaN. ``columns`` come first, even if no row has them.

    >>> csv_text([{"seeds": 3, "run": "=1+1"}, {"seeds": None, "mean": 0.1}]).split()
    ['seeds,run,mean', "3,'=1+1,", ',,0.1']
    """
    records = rows.to_dict("records") if isinstance(rows, pd.DataFrame) else rows
    table = pd.DataFrame([{name: _as_text(cell) for name, cell in row.items()} for row in records], dtype=object)
    table = table.reindex(columns=list(dict.fromkeys([*columns, *table])))
    return table.rename(columns=_as_text).to_csv(index=False, lineterminator="\r\n")


def _as_text(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def render(template: str, **names: Any) -> str:
    """Fill a template, named by its path under ``experiments/``. In HTML, every value is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("airfl_lightning.experiments", "."),
        autoescape=jinja2.select_autoescape(["html.jinja"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    return environment.get_template(template).render(**names)
