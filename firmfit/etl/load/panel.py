"""Loads any table with a row for each firm and year."""

from pathlib import Path

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.load import combine
from firmfit.etl.load.batches import Rows, by_firms, parse_columns
from firmfit.etl.load.result import LoadLog, LoadResult
from firmfit.etl.read import Sources, open_tables
from firmfit.etl.read.dates import parse_dates
from firmfit.etl.read.numbers import BLANK, parse_integers, parse_text, parse_unknown
from firmfit.etl.read.table import Layout, RawTable, ReadOptions, tidy

_KEYS = ("firm", "year")
# Mostly digits, so they would pass for numbers with misprints.
_IDENTIFIERS = frozenset({"cusip", "ncusip", "cusip6", "cusip8", "sedol", "isin", "addzip"})


def load_panel(
    source: Sources, data: Path, firm: str, year: str, *, options: ReadOptions | None = None
) -> LoadResult:
    """Load a panel into DATA/clean/panel.parquet. Its keys become `firm` and `year`."""
    keys = {tidy(firm).lower(): firm, tidy(year).lower(): year}
    if len(keys) == 1:
        raise InputError(f"--firm and --year both name {firm!r}. Give two different columns.")
    layout = Layout(
        name_of=lambda header: keys.get(header.lower(), header),
        is_key=lambda name: name in (firm, year),
        is_text=lambda name: name == firm or name.lower() in _IDENTIFIERS,
        options=options or ReadOptions(),
        essential=_KEYS,
    )
    with open_tables(source, layout, f"the columns {firm!r} and {year!r}", data) as opened:
        log = LoadLog(opened)
        sheets = [table.name for table in opened.tables if " (sheet " in table.name]
        if len(sheets) > 1:
            raise InputError(f"A panel is in each of {', '.join(sheets)}. Choose one with --sheet.")
        parts = [Rows(table, _parse_rows(table, firm, year, log)) for table in opened.tables]
        firms, years = pl.concat([part.frame[list(_KEYS)] for part in parts])
        _check_leading_zeros(firms.unique().sort())
        if (years < 10).any() and (years > 90).any() and (years < 100).all():
            log.warnings.append("If these years have two digits, lags break at 2000: use four.")
        batches = (_one_row_per_year(frames, log) for frames, _ in by_firms(parts, "firm"))
        return log.store(data, {"panel": batches}, labels={})


def _one_row_per_year(frames: list[pl.DataFrame], log: LoadLog) -> pl.DataFrame:
    remedy = "A panel has one row for each firm and year: check --firm and --year, or remove one."
    parts = combine.stack_same_columns(frames)
    parts = [combine.drop_repeats(part, _KEYS, log, remedy) for part in parts]
    return combine.arrange(combine.join(parts, _KEYS, log, may_differ=()), _KEYS)


def _parse_rows(table: RawTable, firm: str, year: str, log: LoadLog) -> pl.DataFrame:
    table.require(firm, year)
    columns = [_parse_firms(table, firm).alias("firm"), _parse_years(table, year).alias("year")]
    others = [name for name in table.columns if name not in (firm, year)]
    for cells in parse_columns(table, others, parse_unknown, log):
        if (name := cells.name).lower() in _KEYS:
            cells = cells.alias(f"{name}_original")
            if cells.name in table.columns:
                raise InputError(f"{table.name}: rename column {name!r}, which a key replaces.")
            table.names[table.names.index(name)] = cells.name
            log.notes.append(f"Column {name!r} is not the key, and was renamed {cells.name!r}.")
        columns.append(cells)
    blanks = {f"blank {key}": pl.col(key).is_null() for key in _KEYS}
    return log.drop(combine.with_origin(table, columns), blanks)


def _parse_firms(table: RawTable, column: str) -> pl.Series:
    names = parse_text(table, column, keep_words=True)
    table.refuse(
        column,
        names.str.contains(r"^\d[.,]\d+E\+\d+$"),
        "is an identifier that a spreadsheet has rounded",
        "Export the column again, as text.",
    )
    looks_blank = names.str.contains(BLANK).fill_null(False)
    if names.filter(~looks_blank).str.contains(r"^[0-9]+(\.0+)?$").all():
        return names.set(looks_blank, None).str.replace(r"\.0+$", "")
    if looks_blank.any():
        table.warnings.append(
            f"{table.name}: {names.filter(looks_blank).min()!r} was taken for a firm's name. "
            "If it marks a missing one, name it with --blank."
        )
    return names


def _parse_years(table: RawTable, column: str) -> pl.Series:
    text = parse_text(table, column)
    if text.str.contains(r"^\d{8}$|\d[-/.]\d+[-/.]\d|\d[- ]?[A-Za-z]{3}").any():
        table.notes.append(f"{table.name}: {column} holds dates, whose calendar year was taken.")
        return parse_dates(table, column).dt.year().cast(pl.Int64)
    if text.str.contains(r"(?i)^FY ?\d{4}$|^\d{4}年$").any():
        table.frame = table.frame.with_columns(text.str.replace(r"(?i)^FY ?|年$", ""))
    years = parse_integers(table, column)
    table.refuse(column, ~years.is_between(0, 9999), "is not a year", "Check --year.")
    return years


def _check_leading_zeros(firms: pl.Series) -> None:
    # Two spellings of one identifier would split a firm's history in two.
    stripped = firms.str.strip_chars_start("0")
    if stripped.is_duplicated().any():
        spellings = firms.filter(stripped == stripped.filter(stripped.is_duplicated())[0])
        raise InputError(
            f"The firms {spellings[0]!r} and {spellings[1]!r} differ only in leading zeros. "
            "Spell each firm's identifier one way."
        )
