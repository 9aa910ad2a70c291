"""What each column of a table is for."""

import warnings
from typing import NamedTuple

from airfl_lightning.base.checks import suggestion
from airfl_lightning.data.arrays import Refusal, Request
from airfl_lightning.data.tables.names import clean
from airfl_lightning.data.tables.sheet import Row, looks_like_a_number

_INDEX_NAMES = ("", "Unnamed: 0")  # as pandas and R write their row index, and as pandas writes it a second time
_USUAL_LABEL_NAMES = {"class", "labels", "outcome", "target", "y"}


class Columns(NamedTuple):
    """The header's names, and the positions of the columns by their purpose. ``unnamed`` ones must be empty."""

    names: list[str]
    features: list[int]
    label: int
    client: int | None
    row_index: int | None
    unnamed: list[int]


def assign_columns(header: Row, request: Request) -> Columns:
    names = [clean(cell) for cell in header.cells]
    row_index = 0 if names[0] in _INDEX_NAMES else None
    named = [position for position, name in enumerate(names) if name and position != row_index]
    has_label = any(name.casefold() == "label" for name in names)
    if not has_label and request.label_column is None and any(map(looks_like_a_number, names)):
        raise Refusal(
            f"row {header.line} may be the header or data: it begins with {', '.join(names[:5])}. Put one row above "
            "the data that names every column. If this is that row, name the labels' column in data.label_column"
        )
    client = None if request.client_column is None else _find("data.client_column", request.client_column, names)
    others = [position for position in named if position != client]
    if len(others) < 2:
        raise Refusal(
            f"its header in row {header.line} has only {', '.join(repr(names[n])[:60] for n in named)}, but it needs a "
            "column of features and one of labels, separated by commas, semicolons or tabs"
        )
    if request.label_column is not None or has_label:
        label = _find("data.label_column", request.label_column or "label", names)
    else:
        label = others[-1]
        likely = [names[position] for position in others if names[position].casefold() in _USUAL_LABEL_NAMES]
        if likely and names[label] not in likely:
            message = f"The labels are the last column, {names[label]!r}, and {likely[0]!r} is a feature."
            warnings.warn(f"{message} Set data.label_column to say which you mean.", stacklevel=1)
    if label == client:
        raise Refusal(f"data.label_column and data.client_column are both {names[label]!r}")
    features = [position for position in others if position != label]
    unnamed = [position for position, name in enumerate(names) if not name and position != row_index]
    return Columns(names, features, label, client, None if row_index in (label, client) else row_index, unnamed)


def _find(key: str, wanted: str, names: list[str]) -> int:
    """By its exact name, or else in any letter case."""
    wanted = clean(str(wanted))
    found = [position for position, name in enumerate(names) if name and name == wanted]
    found = found or [position for position, name in enumerate(names) if name and name.casefold() == wanted.casefold()]
    if len(found) > 1:
        raise Refusal(f"{len(found)} columns are named {wanted!r}, so {key} may mean either. Rename one")
    if not found:
        shown = ", ".join(names[:20]) + (", …" if len(names) > 20 else "")
        raise Refusal(f"{key} = {wanted!r} is not among its columns: {shown}.{suggestion(wanted, names)}")
    return found[0]
