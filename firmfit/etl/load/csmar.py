"""CSMAR's financial statements, company table and fixed-asset notes."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.load import combine, fixed_assets
from firmfit.etl.load.result import Ledger, LoadResult
from firmfit.etl.read import Sources, read_tables
from firmfit.etl.read.dates import dates
from firmfit.etl.read.numbers import inferred, integers, numbers, six_digit_codes, texts
from firmfit.etl.read.table import Layout, RawTable, ReadOptions
from firmfit.schemas import csmar as fields

_KEYS = ("stkcd", "year")
_FIRST_YEAR = 1990
_CONSOLIDATED = ("A", "1", "合并报表", "合并会计报表")
_PARENT = ("B", "2", "母公司报表", "母公司会计报表")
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
    classed. Each load of FN_Fn020 writes the classes it used in that form.
    """
    layout = Layout(
        rename=fields.field_name,
        is_key=lambda name: name in ("stkcd", "accper"),
        is_text=lambda name: name in fields.TEXT,
        options=options or ReadOptions(),
    )
    ledger = Ledger(read_tables(sources, layout, "a Stkcd column"))
    found: dict[str, list[pl.DataFrame]] = {"statements": [], "assets": [], "company": []}
    for table in ledger.reading.tables:
        found[_kind(table)].append(_annual_rows(table, layout, ledger))
    files = ", ".join(ledger.reading.inputs)
    if found["company"] and not found["statements"]:
        raise InputError(
            f"{files} has a company table (it lacks Accper) but no statements to join it to. "
            "Load it together with FS_Combas."
        )
    if asset_classes and not found["assets"]:
        raise InputError(f"{files} has no FN_Fn020 table, so --asset-classes has nothing to class.")

    remedy = "A table without Accper must have one row a firm: add Accper to the query."
    companies = [
        combine.drop_repeats(part, ["stkcd"], ledger, remedy)
        for part in combine.by_columns(found["company"])
    ]
    frames: dict[str, pl.DataFrame] = {}
    if found["statements"]:
        years = _firm_years(found["statements"], companies, ledger)
        for firms in companies:
            years = combine.add_firm_details(years, firms, "stkcd", ledger)
        frames["csmar"] = combine.finished(years, _KEYS)
    if not found["assets"]:
        return ledger.store(data, frames, fields.LABELS)

    items = _renumbered(combine.stack(found["assets"]), companies, ledger)
    classes = fixed_assets.classify(items, asset_classes, ledger)
    frames["csmar_fixed_assets"] = fixed_assets.by_firm_year(items, classes, ledger)
    listing = Path(data) / "clean" / "csmar_asset_classes.csv"
    result = ledger.store(data, frames, fields.LABELS, fixed_assets.as_table(classes, listing))
    fixed_assets.write_classes(classes, listing)
    return replace(result, paths=(*result.paths, listing))


def _kind(table: RawTable) -> str:
    columns = set(table.columns)
    if "stkcd" not in columns:
        raise InputError(f"{table.name} has no Stkcd column. Add the stock code to the query.")
    if not columns & {"accper", "year"}:
        if any(map(fields.is_amount, columns)):
            raise InputError(f"{table.name} has amounts but no Accper. Add it to the query.")
        return "company"
    if not any(name.startswith("fn020") for name in columns):
        return "statements"
    if lacking := [name for name in ("fn02001", "fn02002", "fn02013") if name not in columns]:
        raise InputError(
            f"{table.name} is FN_Fn020 without {', '.join(lacking)}. Add the fields to the query."
        )
    return "assets"


def _drop_label_rows(table: RawTable) -> None:
    """A raw workbook has a row of labels and a row of units under its field codes."""
    for row in table.frame.head(2).rows(named=True):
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


def _parse(table: RawTable, column: str, layout: Layout) -> pl.Series:
    if column == "stkcd":
        return six_digit_codes(table, column)
    if column in fields.INTEGERS:
        return integers(table, column)
    if fields.is_amount(column):
        return numbers(table, column)
    return texts(table, column) if layout.keeps_text(column) else inferred(table, column)


def _annual_rows(table: RawTable, layout: Layout, ledger: Ledger) -> pl.DataFrame:
    """One file's consolidated year-end rows, or all rows of a company table."""
    _drop_label_rows(table)
    own = [name for name in table.columns if name not in ("accper", "year", "typrep")]
    frame = combine.with_origin(table, [_parse(table, name, layout) for name in own])
    unwanted = {"blank stkcd": pl.col("stkcd").is_null()}
    if time := next((name for name in ("accper", "year") if name in table.columns), None):
        end = _period_ends(table, time)
        frame = frame.with_columns(year=end.dt.year().cast(pl.Int64))
        day = end.dt.month().cast(pl.Int64) * 100 + end.dt.day()
        unwanted["no date"] = pl.lit(end.is_null())
        unwanted["opening balance (01-01)"] = pl.lit(day == 101)
        unwanted["not a year-end"] = pl.lit(day != 1231)
    if "typrep" in table.columns:
        kind = texts(table, "typrep").str.to_uppercase().str.strip_suffix(".0")
        odd = ~kind.is_in([*_CONSOLIDATED, *_PARENT])
        table.refuse("typrep", odd, "is not A or 1 (consolidated), nor B or 2", "Correct the cell.")
        unwanted["parent company"] = pl.lit(kind.is_in(_PARENT))
        unwanted["blank typrep"] = pl.lit(kind.is_null())
    elif time:
        ledger.notes.append(f"{table.name} has no Typrep, and was taken to be consolidated.")
    return ledger.drop_all(frame, unwanted)


def _period_ends(table: RawTable, column: str) -> pl.Series:
    """A multi-table query gives bare years, which stand for the annual report."""
    text = texts(table, column)
    if text.str.contains(r"^(19|20)\d\d(\.0+)?$").all():
        return (text.str.head(4) + "-12-31").str.to_date("%Y-%m-%d")
    return dates(table, column, _FIRST_YEAR)


def _firm_years(
    frames: list[pl.DataFrame], companies: list[pl.DataFrame], ledger: Ledger
) -> pl.DataFrame:
    remedy = "Add Typrep and the full Accper to the query, or load only the later download."
    parts = [
        combine.drop_repeats(
            _renumbered(part, companies, ledger), _KEYS, ledger, remedy, _DESCRIPTIVE
        )
        for part in combine.by_columns(frames)
    ]
    return combine.join(parts, _KEYS, ledger, _DESCRIPTIVE)


def _renumbered(rows: pl.DataFrame, companies: list[pl.DataFrame], ledger: Ledger) -> pl.DataFrame:
    """Put rows filed under a firm's former code under its present one."""
    firms = next((firms for firms in companies if "formercode" in firms), None)
    if firms is None:
        return rows
    old = pl.col("formercode").str.replace(r"\.0+$", "").str.extract_all(r"[0-9]+")
    moves = firms.select("stkcd", old=old).explode("old").with_columns(pl.col("old").str.zfill(6))
    moves = moves.filter(
        pl.col("old").is_in(rows["stkcd"].implode()), pl.col("old") != pl.col("stkcd")
    ).unique()
    # A former code that is also listed as a firm may have passed to another company.
    unclear = pl.col("old").is_in(firms["stkcd"].implode()) | pl.col("old").is_duplicated()
    if (left := moves.filter(unclear)["old"].unique().sort()).len():
        ledger.warnings.append(
            f"{', '.join(left.head(10))}: a former code that the company table also lists as a "
            "firm, or gives to two. Its rows stay under it, so a firm may count twice."
        )
    moves = moves.filter(~unclear)
    if moves.is_empty():
        return rows
    ledger.notes.append(f"{moves.height:,} former stock codes were replaced by the present ones.")
    present = pl.col("stkcd").replace(moves["old"], moves["stkcd"])
    # Of a firm's codes for one year the present one wins, and else the highest.
    rank = pl.when(present == pl.col("stkcd")).then(pl.lit("~")).otherwise("stkcd")
    rows = rows.with_columns(stkcd=present, __rank__=rank)
    outranked = pl.col("__rank__") != pl.col("__rank__").max().over(_KEYS)
    return ledger.drop(rows, outranked, "year also filed under a later code").drop("__rank__")
