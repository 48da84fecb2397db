"""Loads Compustat Fundamentals Annual, its company table, and the Peters-Taylor total-Q table."""

import re
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.load import combine
from firmfit.etl.load.batches import Rows, by_firms, parse_columns
from firmfit.etl.load.result import LoadLog, LoadResult
from firmfit.etl.read import Sources, numbers, open_tables
from firmfit.etl.read.dates import parse_dates
from firmfit.etl.read.table import Layout, RawTable, ReadOptions
from firmfit.schemas import compustat as items
from firmfit.schemas import other_tables

_KEYS = ("gvkey", "fyear")
_LEADING_COLUMNS = ("gvkey", "datadate", "fyear")
_FIRST_YEAR = 1950
# SAS exports its special missing values as bare letters.
_SAS_MISSING = "^[A-Z_]$"
_QUARTERLY_ITEMS = frozenset({"fqtr", "fyearq", "datacqtr", "datafqtr", "atq", "saleq"})
# These describe a firm or a share class, so rows that differ only in them have the same accounts.
_DESCRIPTIVE = (items.TEXT - {"gvkey", "curcd"}) | {"exchg"}
_ESSENTIAL = {*items.STANDARD_FORMAT, *items.LINK_COLUMNS, *_QUARTERLY_ITEMS, *other_tables.MARKS}
_ESSENTIAL |= {"at", "curcd", "sich", "year", *items.SUBSTITUTES.values()}


def load_compustat(
    sources: Sources, data: Path, *, options: ReadOptions | None = None
) -> LoadResult:
    """Load downloads into DATA/clean/compustat.parquet, with one row for each gvkey and fyear."""
    layout = Layout(
        name_of=items.item_name,
        is_key=lambda name: name in _LEADING_COLUMNS,
        is_text=lambda name: name in items.TEXT or name in items.DATES,
        options=options or ReadOptions(),
        essential=_ESSENTIAL,
    )
    with open_tables(sources, layout, "a gvkey column", data) as source:
        log = LoadLog(source)
        parts: dict[str, list[Rows]] = {"compustat": [], "total_q": [], "company": []}
        for table in source.tables:
            parts[_table_kind(table)].append(Rows(table, _standard_rows(table, log)))
            # Each step that drops rows copies the table, so no earlier copy is kept alive.
            table.frame = table.frame.clear()
        companies = {"compustat": _companies(parts.pop("company"), parts["compustat"], log)}
        clean = {
            name: _clean_batches(rows, companies.get(name, []), log)
            for name, rows in parts.items()
            if rows
        }
        return log.store(data, clean, items.LABELS)


def _companies(parts: list[Rows], statements: list[Rows], log: LoadLog) -> list[pl.DataFrame]:
    if not parts:
        return []
    if not statements:
        raise InputError(
            f"{', '.join(log.source.inputs)} has no statements with datadate or fyear. Add "
            "datadate to the query, or load a company table together with Fundamentals Annual."
        )
    remedy = "A table without datadate or fyear must have one row a firm: add datadate."
    gvkeys = pl.concat([part.frame["gvkey"] for part in statements])
    tables = combine.stack_same_columns([part.whole() for part in parts])
    tables = [combine.drop_repeats(table, ["gvkey"], log, remedy) for table in tables]
    return [combine.companies_with_statements(table, gvkeys, log) for table in tables]


def _clean_batches(
    parts: list[Rows], companies: list[pl.DataFrame], log: LoadLog
) -> Iterator[pl.DataFrame]:
    frames = [part.frame for part in parts]
    all_dated = all("datadate" in frame and not frame["datadate"].has_nulls() for frame in frames)
    for frames, firms in by_firms(parts, "gvkey", companies):
        firm_years = _firm_years(frames, all_dated, log)
        for table in firms:
            firm_years = combine.add_company_table(firm_years, table, "gvkey")
        yield combine.arrange(firm_years, _KEYS, _LEADING_COLUMNS)


def _table_kind(table: RawTable) -> str:
    columns = set(table.columns)
    if known := other_tables.describe(table.name, columns, loading="compustat"):
        raise InputError(known)
    if "gvkey" not in columns:
        raise InputError(
            f"{table.name} has no gvkey column, and tickers and CUSIPs do not identify a firm "
            "over time. Add gvkey to the query, give --rename OLD=gvkey if it has another name, "
            "or use `firmfit load panel`."
        )
    annual, quarterly = columns & items.ITEMS, columns & _QUARTERLY_ITEMS
    if quarterly and not (annual and "fyear" in columns):
        raise InputError(
            f"{table.name} is a quarterly table (it has {', '.join(sorted(quarterly))}). "
            "Download Fundamentals Annual (comp.funda)."
        )
    if not columns & {"datadate", "fyear"}:
        year = next((name for name in table.columns if re.search("year|yr$|^fy$", name)), None)
        if annual or year in ("year", "fy"):
            rename = f"--rename {year or 'COLUMN'}=fyear"
            raise InputError(
                f"{table.name} has neither datadate nor fyear. Add datadate to the query or, if "
                f"it has fiscal years under another name, give {rename}"
            )
        return "company"
    return "total_q" if columns & items.TOTAL_Q_ITEMS and not annual else "compustat"


def _parse_column(table: RawTable, column: str) -> pl.Series:
    if column == "gvkey":
        return numbers.parse_firm_codes(table, column)
    if column in items.DATES:
        return parse_dates(table, column, _FIRST_YEAR)
    if column in items.INTEGERS:
        return numbers.parse_integers(table, column, _SAS_MISSING)
    if column in items.ITEMS or column in items.TOTAL_Q_ITEMS:
        return numbers.parse_floats(table, column, _SAS_MISSING)
    if column == "state":
        state = numbers.parse_text(table, column)
        # The legacy STATE is a FIPS code, which is 0 or 99 outside the US.
        return state.str.replace(r"^0(\d)$", "${1}").replace(items.LEGACY_STATES)
    if column == "fic" and numbers.parse_text(table, column).str.contains(r"^\d+$").all():
        # The legacy FINC is 0 for the US. Other countries keep their number.
        return numbers.parse_text(table, column).str.replace(r"^0+$", "USA")
    if column in items.STANDARD_FORMAT or column in ("curcd", "fic"):
        # Screens compare these, so a garbled one would silently drop its row.
        problem, remedy = "is not a Compustat code", "Correct the cell."
        return numbers.parse_codes(
            table, column, lambda text: text.str.to_uppercase(), "^[A-Z_]+$", problem, remedy
        )
    if column == "tic":
        return numbers.parse_text(table, column, keep_words=True)
    return numbers.parse_extra(table, column, _SAS_MISSING)


def _standard_rows(table: RawTable, log: LoadLog) -> pl.DataFrame:
    """Parse one file, and keep the rows in the standard format that have a firm and a date."""
    if table.frame.height and items.item_name(str(table.frame["gvkey"][0])) == "gvkey":
        table.frame = table.frame.slice(1)
        table.dropped["row of labels"] += 1
    frame = combine.with_origin(table, parse_columns(table, table.columns, _parse_column, log))
    if "fyear" in frame:
        bad = ~frame["fyear"].is_between(1900, 2199)
        table.refuse("fyear", bad, "is not a four-digit year", "Write the year in full.")
    if "fyear" in frame and "datadate" in frame:
        bad = (frame["fyear"] - frame["datadate"].dt.year()).abs() > 1
        table.refuse("fyear", bad, "is over a year from that row's datadate", "Correct the row.")
    unwanted = {"blank gvkey": pl.col("gvkey").is_null()}
    is_global = _is_global(frame)
    for column, standard in items.STANDARD_FORMAT.items():
        if column in frame:
            global_standard = pl.lit(items.GLOBAL_FORMAT.get(column, standard))
            wanted = pl.when(is_global).then(global_standard).otherwise(pl.lit(standard))
            unwanted[f"{column} is not {standard}"] = pl.col(column).ne_missing(wanted)
    if time_columns := [name for name in ("datadate", "fyear") if name in frame]:
        unwanted["no datadate or fyear"] = pl.all_horizontal(pl.col(time_columns).is_null())
    return log.drop(frame, unwanted)


def _is_global(frame: pl.DataFrame) -> pl.Expr:
    """Which rows come from Compustat Global, whose standard format has other codes."""
    if "datafmt" in frame:
        return pl.col("datafmt") == items.GLOBAL_FORMAT["datafmt"]
    return pl.lit("popsrc" in frame and (frame["popsrc"] == items.GLOBAL_FORMAT["popsrc"]).all())


def _firm_years(parts: list[pl.DataFrame], all_dated: bool, log: LoadLog) -> pl.DataFrame:
    """Combine the files into one table, with one row for each gvkey and fyear."""
    parts = combine.stack_same_columns(parts)
    if all_dated:
        # Joining on the date keeps the two statements of a changed fiscal year apart.
        keys = ["gvkey", "datadate"]
        parts = [_one_row_per_date(part, keys, log) for part in parts]
        joined = combine.join(parts, keys, log, _DESCRIPTIVE)
        return _one_row_per_year(_with_fyear(joined, log), log)
    keys = ["gvkey", "datadate", "fyear"]
    parts = [_one_row_per_date(_with_fyear(part, log), keys, log) for part in parts]
    return combine.join([_one_row_per_year(part, log) for part in parts], _KEYS, log, _DESCRIPTIVE)


def _with_fyear(frame: pl.DataFrame, log: LoadLog) -> pl.DataFrame:
    if "datadate" not in frame:
        return frame.with_columns(datadate=pl.lit(None, pl.Date))
    if "fyear" not in frame:
        frame = frame.with_columns(fyear=pl.lit(None, pl.Int64))
    if missing := frame["fyear"].null_count():
        log.note_counts(
            "fyear was derived from datadate in {:,} rows: a year that ends in January to May "
            "belongs to the year before.",
            missing,
        )
    end = pl.col("datadate").dt
    return frame.with_columns(pl.col("fyear").fill_null(end.year() - (end.month() <= 5)))


def _one_row_per_date(frame: pl.DataFrame, keys: list[str], log: LoadLog) -> pl.DataFrame:
    remedy = "Remove the wrong row, or load only the later download."
    if missing := ", ".join(column for column in items.STANDARD_FORMAT if column not in frame):
        remedy = f"Add {missing} to the query, so that the standard rows can be told apart."
    may_differ = set(_DESCRIPTIVE)
    if items.LINK_COLUMNS.intersection(frame.columns):
        # Columns merged in from CRSP belong to the share class.
        may_differ |= set(frame.columns) - {*items.LABELS, *items.TOTAL_Q_ITEMS, *combine.ORIGIN}
    primary_link_first = [~pl.col("linkprim").is_in(["P", "C"])] if "linkprim" in frame else []
    return combine.drop_repeats(frame, keys, log, remedy, may_differ, primary_link_first)


def _one_row_per_year(frame: pl.DataFrame, log: LoadLog) -> pl.DataFrame:
    """Prefer a row with total assets (or, without that item, any amount), and then the later."""
    amounts = ["at"] if "at" in frame else frame.select(pl.col(pl.Float64)).columns
    order = [-pl.col("datadate").cast(pl.Int32)]
    if amounts:
        order.insert(0, pl.all_horizontal(pl.col(amounts).is_null()))
    return combine.keep_preferred(frame, _KEYS, order, log, "other date in the fiscal year")
