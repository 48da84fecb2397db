"""Dates in the spellings of WRDS, CSMAR, Stata, SAS and Excel."""

import re
from contextlib import suppress
from datetime import date

import polars as pl

from firmfit.etl.read.numbers import texts
from firmfit.etl.read.table import RawTable

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_TIME = re.compile(r"[ t:]\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?( ?(z|utc|[+-]\d\d:?\d\d))?$")
_YEAR_LAST = r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)"
_FORMS = [
    re.compile(form)
    for form in (
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)([.,]0+)?",
        r"(?P<y>\d{4})[-/.年](?P<m>\d{1,2})[-/.月](?P<d>\d{1,2})日?",
        r"(?P<d>\d{1,2})[-/. ]*(?P<m>[a-z]{3,9})[-/., ]*(?P<y>\d{4}|\d\d)",
        r"(?P<m>[a-z]{3,9})\.? (?P<d>\d{1,2}),? (?P<y>\d{4})",
    )
]


def dates(table: RawTable, column: str, earliest: int | None = None) -> pl.Series:
    """The column as dates. Two-digit years are read only if the `earliest` year is known."""
    cells = table.frame[column]
    if cells.dtype in (pl.Date, pl.Datetime):
        return cells.dt.date()
    text = texts(table, column)
    # A column has few distinct dates, so each is read once.
    spellings = {cell: _TIME.sub("", cell.lower()) for cell in text.drop_nulls().unique()}
    day_first = _is_day_first(table, column, text, spellings)
    known = {cell: _date(bare, day_first, earliest) for cell, bare in spellings.items()}
    parsed = text.replace_strict(known, default=None, return_dtype=pl.Date)
    bad = parsed.is_null() & text.is_not_null() & ~text.str.starts_with("0000-00-00")
    table.refuse(
        column,
        bad & text.str.contains(r"^-?\d{1,5}(\.0+)?$"),
        "is not a date: as a count of days it differs between Excel, Stata and R",
        "Format the column as dates and save the file again.",
    )
    table.refuse(column, bad, "is not a date", "Write it as year-month-day, such as 2020-12-31.")
    return parsed


def _is_day_first(table: RawTable, column: str, text: pl.Series, spellings: dict[str, str]) -> bool:
    """One order for the whole column. Cells that contradict it then fail as dates."""
    if table.options.dates:
        return table.options.dates == "dmy"
    pairs = {
        cell: (int(parts[1]), int(parts[2]))
        for cell, bare in spellings.items()
        if (parts := re.fullmatch(_YEAR_LAST, bare))
    }
    days_first = sum(first > 12 for first, _ in pairs.values())
    months_first = sum(second > 12 for _, second in pairs.values())
    if not days_first and not months_first:
        table.refuse(
            column,
            text.is_in([cell for cell, (first, second) in pairs.items() if first != second]),
            "could have the day or the month first, and no other cell tells",
            "Give --dates dmy or --dates mdy.",
        )
    return days_first > months_first


def _date(text: str, day_first: bool, earliest: int | None) -> date | None:
    if parts := re.fullmatch(_YEAR_LAST, text):
        day, month = (parts[1], parts[2]) if day_first else (parts[2], parts[1])
        year = parts[3]
    elif parts := next(filter(None, (form.fullmatch(text) for form in _FORMS)), None):
        year, month, day = parts["y"], parts["m"], parts["d"]
    else:
        return None
    if len(year) == 2:
        if earliest is None:
            return None
        year = str(earliest + (int(year) - earliest) % 100)
    for number, name in enumerate(_MONTH_NAMES.split(), 1):
        if name.startswith(month):
            month = str(number)
    with suppress(ValueError):
        return date(int(year), int(month), int(day)) if 1600 <= int(year) < 2200 else None
    return None
