"""Reshapes a table that has one figure to a row, so that it reads as the paper's does."""

from firmfit.pipeline.exhibits import Labels, table_by_source
from firmfit.studies.labels import is_code
from firmfit.tables import Cell, Table


def widened(table: Table) -> list[Table]:
    """A column for each label under `table.across`, and a row for each column that follows it.

    Rows whose labels differ in kind, such as levels and changes, get a table for each kind.
    """
    if not table.across:
        return [table]
    at = table.columns.index(table.across)
    sources = table.columns[at + 1 :]
    # Each run of rows that share their other labels, with its figures by the label across.
    runs: list[tuple[Labels, dict[str, list[Cell]]]] = []
    for row in table.rows:
        labels = tuple(map(str, row[:at]))
        if not runs or runs[-1][0] != labels:
            runs.append((labels, {}))
        runs[-1][1][str(row[at])] = list(row[at + 1 :])
    by_columns: dict[Labels, dict[Labels, dict[str, tuple[Cell, ...]]]] = {}
    for labels, figures in runs:
        rows = dict(zip(sources, zip(*figures.values(), strict=True), strict=True))
        by_columns.setdefault(tuple(figures), {})[tuple(map(_capitalised, labels))] = rows
    return [
        table_by_source(
            f"{table.title}, continued" if number else table.title,
            table.columns[:at],
            list(map(_capitalised, columns)),
            rows,
            table.note,
        )
        for number, (columns, rows) in enumerate(by_columns.items())
    ]


def _capitalised(text: str) -> str:
    """Names and symbols, as in "tfp_loss" or "s = 1", keep their case for the labels to find."""
    first = text.partition(" ")[0]
    return text if is_code(first) or " = " in text else text[:1].upper() + text[1:]
