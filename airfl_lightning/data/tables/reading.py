"""A table as arrays: a row for each sample."""

import itertools
import warnings
from collections.abc import Iterator

import numpy as np

from airfl_lightning.data.arrays import Arrays, Refusal, Request
from airfl_lightning.data.tables.columns import Columns, assign_columns
from airfl_lightning.data.tables.names import NameReader
from airfl_lightning.data.tables.numbers import Cell, NumberReader
from airfl_lightning.data.tables.sheet import Row, Sheet

_CELLS_PER_BLOCK = 20_000


def read_table(request: Request) -> Arrays:
    """Features [N, F] in the file's order of columns: int64 if all are whole numbers, and else float64."""
    sheet = Sheet(request.file)
    num_lines = 0
    for num_lines in sheet.count_lines():
        request.check_memory((num_lines * sheet.width, np.float64))
    rows = sheet.rows()
    columns = assign_columns(next(rows), request)
    numeric = columns.features + ([] if request.has_classes else [columns.label])
    numeric_names = [columns.names[position] for position in numeric]
    textual = {columns.client, columns.label if request.has_classes else None}
    name_readers = {n: NameReader(columns.names[n], n == columns.label) for n in textual if n is not None}
    number_reader = NumberReader(sheet.separator)
    if columns.row_index is not None:
        rows = _with_distinct_index(rows, columns.names[0])

    values, count = np.empty((num_lines, len(numeric))), 0
    for block in _blocks(rows, columns):
        lines = [row.line for row in block]
        cells = [row.cells[position] for row in block for position in numeric]
        values[count : count + len(block)] = number_reader.read(cells, lines, numeric_names)
        count += len(block)
        for position, reader in name_readers.items():
            reader.read([row.cells[position] for row in block], lines)
    if count == 0:
        raise Refusal("it has a header, but no rows of data")
    named = {position: reader.finish(number_reader) for position, reader in name_readers.items()}
    number_reader.finish()

    features = values[:count, : len(columns.features)]
    _warn_of_row_numbers(features, numeric_names)
    if all(_are_exact_integers(column) for column in features.T):
        features = features.astype(np.int64)
    labels, class_names = named[columns.label] if request.has_classes else (values[:count, -1], None)
    clients = None if columns.client is None else named[columns.client][0]
    return Arrays(features, labels, client_train=clients, class_names=class_names)


def _blocks(rows: Iterator[Row], columns: Columns) -> Iterator[list[Row]]:
    """Rows that have a cell for every column, and no value outside the named ones."""
    width = len(columns.names)
    while block := list(itertools.islice(rows, max(1, _CELLS_PER_BLOCK // width))):
        for row in block:
            if len(row.cells) != width or columns.unnamed:
                row.cells.extend([""] * (width - len(row.cells)))
                for position in (*columns.unnamed, *range(width, len(row.cells))):
                    if text := row.cells[position].strip():
                        raise Refusal(
                            f"row {row.line} has {text[:40]!r} in column {position + 1}, which the header does not "
                            "name. Name that column, or look for a separator inside a cell, such as a decimal comma"
                        )
        yield block


def _with_distinct_index(rows: Iterator[Row], name: str) -> Iterator[Row]:
    """An unnamed first column is left out only if it is certain to be an index: distinct whole numbers."""
    seen: set[int] = set()
    for row in rows:
        if text := row.cells[0].strip():
            if not text.isdecimal() or int(text) in seen:
                raise Refusal(
                    f"{Cell(row.line, name, text)}, so this unnamed first column may be row names or a feature. "
                    "Remove it, or give it a name"
                )
            seen.add(int(text))
        yield row


def _are_exact_integers(column: np.ndarray) -> bool:
    return not (column % 1).any() and np.abs(column).max() <= 2**53


def _warn_of_row_numbers(features: np.ndarray, names: list[str]) -> None:
    for column, name in zip(features.T, names, strict=False):
        if len(column) >= 10 and column[0] in (0, 1) and (np.diff(column) == 1).all():
            warnings.warn(
                f"The column {name!r} counts the rows, and is used as a feature. In a sorted table it gives the "
                "labels away: remove it.",
                stacklevel=1,
            )
