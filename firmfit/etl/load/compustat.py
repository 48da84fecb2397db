"""Compustat Fundamentals Annual, its company table, and the Peters-Taylor total-Q table."""

from pathlib import Path

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.load import combine
from firmfit.etl.load.result import Ledger, LoadResult
from firmfit.etl.read import Sources, read_tables
from firmfit.etl.read.dates import dates
from firmfit.etl.read.numbers import codes, inferred, integers, numbers, six_digit_codes, texts
from firmfit.etl.read.table import Layout, RawTable, ReadOptions
from firmfit.schemas import compustat as items

_KEYS = ("gvkey", "fyear")
_FIRST_YEAR = 1950
# SAS exports its special missing values as bare letters.
_LETTER_CODE = "^[A-Z_]$"
_QUARTERLY = frozenset({"fqtr", "fyearq", "datacqtr", "datafqtr", "atq", "saleq"})
# These describe a firm or a share class, so their differing puts no figure in doubt.
_DESCRIPTIVE = (items.TEXT - {"gvkey", "curcd"}) | {"exchg"}


def load_compustat(
    sources: Sources, data: Path, *, options: ReadOptions | None = None
) -> LoadResult:
    """Load downloads into DATA/clean/compustat.parquet, with one row for each gvkey and fyear."""
    layout = Layout(
        rename=items.item_name,
        is_key=lambda name: name in ("gvkey", "datadate", "fyear"),
        is_text=lambda name: name in items.TEXT or name in items.DATES,
        options=options or ReadOptions(),
    )
    ledger = Ledger(read_tables(sources, layout, "a gvkey column"))
    found: dict[str, list[pl.DataFrame]] = {"compustat": [], "total_q": [], "company": []}
    for table in ledger.reading.tables:
        found[_kind(table)].append(_standard_rows(table, layout, ledger))
        # Each step that drops rows copies the table, so no earlier copy is kept alive.
        table.frame = table.frame.clear()
    companies = found.pop("company")
    if companies and not found["compustat"]:
        raise InputError(
            f"{', '.join(ledger.reading.inputs)} has no statements with datadate or fyear. Add "
            "datadate to the query, or load a company table together with Fundamentals Annual."
        )
    frames = {name: _firm_years(found.pop(name), ledger) for name in list(found) if found[name]}
    for part in combine.by_columns(companies):
        remedy = "A table without datadate or fyear must have one row a firm: add datadate."
        firms = combine.drop_repeats(part, ["gvkey"], ledger, remedy)
        frames["compustat"] = combine.add_firm_details(frames["compustat"], firms, "gvkey", ledger)
    leading = ("gvkey", "datadate", "fyear")
    clean = {name: combine.finished(frame, _KEYS, leading) for name, frame in frames.items()}
    return ledger.store(data, clean, items.LABELS)


def _kind(table: RawTable) -> str:
    columns = set(table.columns)
    if "gvkey" not in columns:
        raise InputError(
            f"{table.name} has no gvkey column, and tickers and CUSIPs do not identify a firm "
            "over time. Add gvkey to the query, or use `firmfit load panel`."
        )
    if (quarterly := columns & _QUARTERLY) and not ("fyear" in columns and columns & items.ITEMS):
        raise InputError(
            f"{table.name} is a quarterly table (it has {', '.join(sorted(quarterly))}). "
            "Download Fundamentals Annual (comp.funda)."
        )
    if not columns & {"datadate", "fyear"}:
        if figures := columns & items.ITEMS:
            raise InputError(
                f"{table.name} has {min(figures)} but neither datadate nor fyear. "
                "Add datadate to the query."
            )
        return "company"
    if columns.intersection(items.TOTAL_Q_ITEMS) and not columns & items.ITEMS:
        return "total_q"
    return "compustat"


def _parse(table: RawTable, column: str, layout: Layout) -> pl.Series:
    if column == "gvkey":
        return six_digit_codes(table, column)
    if column in items.DATES:
        return dates(table, column, _FIRST_YEAR)
    if column in items.INTEGERS:
        return integers(table, column, _LETTER_CODE)
    if column in items.ITEMS or column in items.TOTAL_Q_ITEMS:
        return numbers(table, column, _LETTER_CODE)
    if column in items.STANDARD_FORMAT or column in ("curcd", "fic"):
        # Screens compare these, so a garbled one would quietly cost its row.
        problem, remedy = "is not a Compustat code", "Correct the cell."
        return codes(table, column, lambda t: t.str.to_uppercase(), "^[A-Z_]+$", problem, remedy)
    if layout.keeps_text(column):
        return texts(table, column, keep_words=column == "tic")
    return inferred(table, column, _LETTER_CODE)


def _standard_rows(table: RawTable, layout: Layout, ledger: Ledger) -> pl.DataFrame:
    """One file's rows in the standard format, each with a firm and a time."""
    first = table.frame["gvkey"].head(1).cast(pl.String).to_list()
    if first and items.item_name(first[0] or "") == "gvkey":
        table.frame = table.frame.slice(1)
        table.dropped["row of labels"] += 1
    frame = combine.with_origin(table, [_parse(table, name, layout) for name in table.columns])
    if "fyear" in frame:
        odd = ~frame["fyear"].is_between(1900, 2199)
        table.refuse("fyear", odd, "is not a four-digit year", "Write the year in full.")
    if "fyear" in frame and "datadate" in frame:
        apart = (frame["fyear"] - frame["datadate"].dt.year()).abs() > 1
        table.refuse("fyear", apart, "is over a year from that row's datadate", "Correct the row.")
    unwanted = {"blank gvkey": pl.col("gvkey").is_null()}
    for column, standard in items.STANDARD_FORMAT.items():
        if column in frame:
            unwanted[f"{column} is not {standard}"] = pl.col(column).ne_missing(standard)
    if times := [name for name in ("datadate", "fyear") if name in frame]:
        unwanted["no datadate or fyear"] = pl.all_horizontal(pl.col(times).is_null())
    return ledger.drop_all(frame, unwanted)


def _firm_years(parts: list[pl.DataFrame], ledger: Ledger) -> pl.DataFrame:
    parts = combine.by_columns(parts)
    if all("datadate" in part and not part["datadate"].has_nulls() for part in parts):
        # Joining on the date keeps the two statements of a changed fiscal year apart.
        keys = ["gvkey", "datadate"]
        parts = [_one_row_a_date(part, keys, ledger) for part in parts]
        joined = combine.join(parts, keys, ledger, _DESCRIPTIVE)
        return _one_row_a_year(_with_fyear(joined, ledger), ledger)
    keys = ["gvkey", "datadate", "fyear"]
    parts = [_one_row_a_date(_with_fyear(part, ledger), keys, ledger) for part in parts]
    years = [_one_row_a_year(part, ledger) for part in parts]
    return combine.join(years, _KEYS, ledger, _DESCRIPTIVE)


def _with_fyear(frame: pl.DataFrame, ledger: Ledger) -> pl.DataFrame:
    if "datadate" not in frame:
        return frame.with_columns(datadate=pl.lit(None, pl.Date))
    if "fyear" not in frame:
        frame = frame.with_columns(fyear=pl.lit(None, pl.Int64))
    if missing := frame["fyear"].null_count():
        ledger.notes.append(
            f"fyear was derived from datadate in {missing:,} rows: a year that ends in January "
            "to May belongs to the year before."
        )
    end = pl.col("datadate").dt
    return frame.with_columns(pl.col("fyear").fill_null(end.year() - (end.month() <= 5)))


def _one_row_a_date(frame: pl.DataFrame, keys: list[str], ledger: Ledger) -> pl.DataFrame:
    absent = [column for column in items.STANDARD_FORMAT if column not in frame]
    remedy = (
        f"Add {', '.join(absent)} to the query, so that the standard rows can be told apart."
        if absent
        else "Remove the wrong row, or load only the later download."
    )
    may_differ = set(_DESCRIPTIVE)
    if items.LINK_COLUMNS.intersection(frame.columns):
        # Columns merged in from CRSP belong to the share class.
        known = {*items.LABELS, *items.TOTAL_Q_ITEMS, *combine.ORIGIN}
        may_differ |= set(frame.columns) - known
    primary = [~pl.col("linkprim").is_in(["P", "C"])] if "linkprim" in frame else []
    return combine.drop_repeats(frame, keys, ledger, remedy, may_differ, primary)


def _one_row_a_year(frame: pl.DataFrame, ledger: Ledger) -> pl.DataFrame:
    figures = [name for name, dtype in frame.schema.items() if dtype == pl.Float64]
    telling = ["at"] if "at" in frame else figures
    blank = [pl.all_horizontal(pl.col(telling).is_null())] if telling else []
    preference = [*blank, -pl.col("datadate").cast(pl.Int32)]
    return combine.keep_first(frame, _KEYS, preference, ledger, "other date in the fiscal year")
