"""A table as CSV that a spreadsheet opens without running any of it."""

import csv
import io
from collections.abc import Sequence

from firmfit.report.typeset import cell_text
from firmfit.studies.labels import Labels, plain
from firmfit.tables import Cell, Table

_FORMULA_STARTS = ("=", "+", "-", "@")


def as_csv(table: Table, labels: Labels, synthetic: bool) -> bytes:
    """Numbers keep their full precision, and names stay as a program would look them up.

    A last column gives the first one's labels. The byte-order mark tells Excel that it is UTF-8.
    """
    columns, rows = list(table.columns), [list(row) for row in table.rows]
    names = [row[0] for row in rows]
    shown = [plain(cell_text(n, columns[0], labels)) if isinstance(n, str) else n for n in names]
    added: dict[str, Sequence[Cell]] = {}
    if synthetic:
        added["Source"] = ["SYNTHETIC"] * len(rows)
    if shown != names:
        added["Label"] = shown
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_as_text, [*columns, *added]))
    for row, *further in zip(rows, *added.values(), strict=True):
        writer.writerow(map(_as_text, [*row, *further]))
    return text.getvalue().encode("utf-8-sig")


def _as_text(cell: Cell) -> Cell:
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
