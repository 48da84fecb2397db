"""A table as CSV that a spreadsheet opens without running any of it."""

import csv
import io

from firmfit.tables import Cell, Table

_FORMULA_STARTS = ("=", "+", "-", "@")


def as_csv(table: Table, synthetic: bool) -> bytes:
    """Numbers keep their full precision. The byte-order mark tells Excel that it is UTF-8."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*map(_inert, table.columns), *["Source"] * synthetic])
    writer.writerows([*map(_inert, row), *["SYNTHETIC"] * synthetic] for row in table.rows)
    return text.getvalue().encode("utf-8-sig")


def _inert(cell: Cell) -> Cell:
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
