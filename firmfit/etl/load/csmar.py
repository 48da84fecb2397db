"""Loads CSMAR's financial statements, company table and fixed-asset notes."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.load import combine, fixed_assets
from firmfit.etl.load.batches import Rows, parse_columns
from firmfit.etl.load.result import LoadLog, LoadResult
from firmfit.etl.read import Sources, numbers, open_tables
from firmfit.etl.read.dates import parse_dates
from firmfit.etl.read.table import Layout, RawTable, ReadOptions
from firmfit.schemas import csmar as fields
from firmfit.schemas import other_tables

_KEYS = ("stkcd", "year")
_FIRST_YEAR = 1990
_CONSOLIDATED = ("A", "1", "合并报表", "合并会计报表")
_PARENT_COMPANY = ("B", "2", "母公司报表", "母公司会计报表")
_NO_UNIT = "没有单位"
_DESCRIPTIVE = frozenset({"shortname", "shortname_en", "stknme", "declaredate", "ifcorrect"})


def load_csmar(
    sources: Sources,
    data: Path,
    asset_classes: Path | None = None,
    *,
    options: ReadOptions | None = None,
) -> LoadResult:
    """Load downloads into DATA/clean/csmar.parquet and csmar_fixed_assets.parquet.

    `asset_classes` is a table of `name` and `class` that overrides how FN_Fn020's item names are
    classified. Each load of FN_Fn020 writes the classes it used in that form.
    """
    layout = Layout(
        name_of=fields.field_name,
        is_key=lambda name: name in ("stkcd", "accper"),
        is_text=lambda name: name in fields.TEXT,
        options=options or ReadOptions(),
        essential={"typrep", "year", "formercode", "fn02004", *other_tables.MARKS},
    )
    parts: dict[str, list[pl.DataFrame]] = {"statements": [], "assets": [], "company": []}
    with open_tables(sources, layout, "a Stkcd column", data) as source:
        log = LoadLog(source)
        for table in source.tables:
            # The year-end rows of all listed firms fit in memory; the quarterly ones need not.
            parts[_table_kind(table)].append(Rows(table, _annual_rows(table, log)).whole())
    files = ", ".join(log.source.inputs)
    if parts["company"] and not parts["statements"]:
        raise InputError(
            f"{files} has a company table (one without Accper) but no statements to join it to. "
            "Load it together with FS_Combas."
        )
    if asset_classes and not parts["assets"]:
        raise InputError(f"{files} has no FN_Fn020 table, so --asset-classes has nothing to class.")

    remedy = "A table without Accper must have one row a firm: add Accper to the query."
    companies = [
        combine.drop_repeats(part, ["stkcd"], log, remedy)
        for part in combine.stack_same_columns(parts["company"])
    ]
    frames: dict[str, pl.DataFrame] = {}
    if parts["statements"]:
        frames["csmar"] = _firm_years(parts["statements"], companies, log)
    if not parts["assets"]:
        return log.store(data, frames, fields.LABELS)

    items = _replace_former_codes(combine.stack(parts["assets"]), companies, log)
    classes = fixed_assets.classify(items, asset_classes, log)
    frames["csmar_fixed_assets"] = fixed_assets.by_firm_year(items, classes, log)
    result = log.store(data, frames, fields.LABELS)
    path = Path(data) / "clean" / "csmar_asset_classes.csv"
    listing = fixed_assets.write_classes(classes, path)
    return replace(result, paths=(*result.paths, path), asset_classes=listing)


def _table_kind(table: RawTable) -> str:
    columns = set(table.columns)
    if known := other_tables.describe(table.name, columns, loading="csmar"):
        raise InputError(known)
    if "stkcd" not in columns:
        raise InputError(
            f"{table.name} has no Stkcd column. Add it to the query, or give --rename OLD=Stkcd."
        )
    if not columns & {"accper", "year"}:
        if any(map(fields.is_amount, columns)):
            raise InputError(
                f"{table.name} has amounts but no Accper. Add it, or give --rename OLD=Accper."
            )
        return "company"
    if not any(name.startswith("fn020") for name in columns):
        return "statements"
    if missing := ", ".join(sorted({"fn02001", "fn02002", "fn02013"} - columns)):
        raise InputError(f"{table.name} is FN_Fn020 without {missing}. Add them to the query.")
    return "assets"


def _drop_label_rows(table: RawTable) -> None:
    """Drop the row of labels and the row of units that a raw workbook has under its header."""
    for row in Rows(table, table.frame.head(2)).whole().rows(named=True):
        code = str(row["stkcd"]).strip().strip("'")
        if code == _NO_UNIT:
            for column in filter(fields.is_amount, table.columns):
                if str(row[column]).strip() in ("千元", "万元", "百万元", "亿元"):
                    raise InputError(
                        f"{table.name}: {column} is in {row[column]}, and CSMAR's statements are "
                        "in 元. Download it again in 元."
                    )
        elif fields.field_name(code) != "stkcd":
            return
        table.frame = table.frame.slice(1)
        table.dropped["row of labels or units"] += 1


def _parse_column(table: RawTable, column: str) -> pl.Series:
    if column == "stkcd":
        return numbers.parse_firm_codes(table, column)
    if column in fields.INTEGERS:
        return numbers.parse_integers(table, column)
    if fields.is_amount(column):
        return numbers.parse_floats(table, column)
    return numbers.parse_extra(table, column)


def _annual_rows(table: RawTable, log: LoadLog) -> pl.DataFrame:
    """Parse one file, and keep its consolidated year-end rows, or all rows of a company table."""
    _drop_label_rows(table)
    columns = [name for name in table.columns if name not in ("accper", "year", "typrep")]
    frame = combine.with_origin(table, parse_columns(table, columns, _parse_column, log))
    unwanted = {"blank stkcd": pl.col("stkcd").is_null()}
    time_column = "accper" if "accper" in table.columns else "year"
    if time_column in table.columns:
        end = _period_ends(table, time_column)
        frame = frame.with_columns(year=end.dt.year().cast(pl.Int64))
        month, day = end.dt.month(), end.dt.day()
        unwanted["no date"] = pl.lit(end.is_null())
        unwanted["opening balance (01-01)"] = pl.lit((month == 1) & (day == 1))
        unwanted["not a year-end"] = pl.lit((month != 12) | (day != 31))
    if "typrep" in table.columns:
        kind = numbers.parse_text(table, "typrep").str.to_uppercase().str.strip_suffix(".0")
        bad = ~kind.is_in([*_CONSOLIDATED, *_PARENT_COMPANY])
        table.refuse("typrep", bad, "is not A or 1 (consolidated), nor B or 2", "Correct the cell.")
        unwanted["parent company"] = pl.lit(kind.is_in(_PARENT_COMPANY))
        unwanted["blank typrep"] = pl.lit(kind.is_null())
    elif time_column in table.columns:
        log.notes.append(f"{table.name} has no Typrep, and was taken to be consolidated.")
    return log.drop(frame, unwanted)


def _period_ends(table: RawTable, column: str) -> pl.Series:
    text = numbers.parse_text(table, column)
    # A multi-table query gives bare years, which stand for the annual report.
    if text.str.contains(r"^(19|20)\d\d(\.0+)?$").all():
        return (text.str.head(4) + "-12-31").str.to_date("%Y-%m-%d")
    return parse_dates(table, column, _FIRST_YEAR)


def _firm_years(
    statements: list[pl.DataFrame], companies: list[pl.DataFrame], log: LoadLog
) -> pl.DataFrame:
    remedy = "Add Typrep and the full Accper to the query, or load only the later download."
    parts = []
    for part in combine.stack_same_columns(statements):
        rows = _replace_former_codes(part, companies, log)
        parts.append(combine.drop_repeats(rows, _KEYS, log, remedy, _DESCRIPTIVE))
    firm_years = combine.join(parts, _KEYS, log, _DESCRIPTIVE)
    for firms in companies:
        matched = combine.companies_with_statements(firms, firm_years["stkcd"], log)
        firm_years = combine.add_company_table(firm_years, matched, "stkcd")
    return combine.arrange(firm_years, _KEYS)


def _replace_former_codes(
    rows: pl.DataFrame, companies: list[pl.DataFrame], log: LoadLog
) -> pl.DataFrame:
    """Put rows filed under a firm's former stock code under its present one."""
    firms = next((firms for firms in companies if "formercode" in firms), None)
    if firms is None:
        return rows
    old, code = pl.col("old"), pl.col("stkcd")
    former_codes = pl.col("formercode").str.replace(r"\.0+$", "").str.extract_all(r"[0-9]+")
    changes = firms.select(code, old=former_codes).explode("old").with_columns(old.str.zfill(6))
    changes = changes.filter(old.is_in(rows["stkcd"].implode()), old != code).unique()
    # A former code that is also listed as a firm may have passed to another company.
    ambiguous = old.is_in(firms["stkcd"].implode()) | old.is_duplicated()
    if shown := ", ".join(changes.filter(ambiguous)["old"].unique().sort().head(10)):
        log.warnings.append(
            f"{shown}: a former code that the company table also lists as a firm, or gives to "
            "two. Its rows stay under it, so a firm may count twice."
        )
    changes = changes.filter(~ambiguous)
    if changes.is_empty():
        return rows
    log.notes.append(f"{changes.height:,} former stock codes were replaced by the present ones.")
    present = code.replace(changes["old"], changes["stkcd"])
    # Of a firm's codes for one year the present one wins ("~" sorts last), and else the highest.
    rank = pl.when(present == code).then(pl.lit("~")).otherwise(code)
    rows = rows.with_columns(stkcd=present, __rank__=rank)
    outranked = pl.col("__rank__") != pl.col("__rank__").max().over(_KEYS)
    return log.drop(rows, {"year also filed under a later code": outranked}).drop("__rank__")
