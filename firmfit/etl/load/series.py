"""Deflators and price indexes, national or by region, as annual levels."""

import re
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.load import combine
from firmfit.etl.load.result import Ledger, LoadResult
from firmfit.etl.read import Sources, read_tables
from firmfit.etl.read.dates import dates
from firmfit.etl.read.numbers import integers, numbers, texts
from firmfit.etl.read.table import Layout, RawTable, ReadOptions, tidy
from firmfit.etl.store import clean_path

_TIMES = ("year", "yr", "年份", "年度", "date", "observation_date", "time", "period", "日期")
_PERIODS = {"quarter": 4, "qtr": 4, "季度": 4, "month": 12, "月份": 12}
# In order of preference: an area's code is steadier than its name.
_REGIONS = ("region", "msacode", "msa_code", "cbsa", "cbsa_code", "msa", "state", "province")
_VALUES = ("value", "index")
_YEAR_ON_YEAR = r"((prev(ious)?|preceding|last)[\W_]*(year|yr)|上年)[\W_]*100"
_RATE = r"_(pc[1ha]|cc[ha]|ch[g1]|log)$|growth|inflation|change|percent|%|prev|yoy|增长|涨幅|上年"
# The series that the studies look for, and whether each is by region.
_REGIONAL = {
    "gdp_deflator": False,
    "investment_deflator": False,
    "cpi": False,
    "china_investment_prices": False,
    "state_prices": True,
    "msa_prices": True,
}
_YEAR = r"^(1[6-9]|2[01])\d\d(\.0+|年)?$"
_YEAR_AND_PERIOD = r"(?i)^(\d{4})(?:[-: ]?q([1-4])|(?:[-: ]?m|[-/])(\d\d?))$"


@dataclass(frozen=True)
class _Roles:
    time: str
    period: str | None
    region: str | None
    value: str


def load_series(
    name: str,
    source: Sources,
    data: Path,
    *,
    time: str | None = None,
    period: str | None = None,
    region: str | None = None,
    value: str | None = None,
    chain: bool | None = None,
    options: ReadOptions | None = None,
) -> LoadResult:
    """Load an index into DATA/clean/series_NAME.parquet, as `region`, `year` and `value`.

    `time`, `period` (quarter or month), `region` and `value` name columns that are not found by
    themselves. `chain` says whether each value is relative to the previous year's 100.
    """
    clean_path(data, f"series_{name}")
    time, period, region, value = (c and tidy(c).lower() for c in (time, period, region, value))
    layout = Layout(
        rename=str.lower,
        is_key=lambda column: column in (*_TIMES, time),
        is_text=lambda column: column in (*_REGIONS, region),
        options=options or ReadOptions(),
        any_header=True,
    )
    ledger = Ledger(read_tables(source, layout, "a year or date and an index"))
    tables = ledger.reading.tables
    tables = [table for table in tables if any(map(layout.is_key, table.columns))] or tables
    if len(tables) > 1:
        names = ", ".join(table.name for table in tables)
        raise InputError(f"Each of {names} could be the series. Give one file, or a --sheet.")
    ledger.reading.set_aside(keep=tables)
    table = tables[0]
    if table.frame.is_empty():
        raise InputError(f"{table.name} has a header and no rows. Check the download.")
    roles = _roles(table, time, period, region, value)
    regions = f", by {roles.region}" if roles.region else ""
    ledger.notes.append(f"The index is column {roles.value!r}, over {roles.time}{regions}.")
    rows, per_year = _observations(table, roles, ledger)
    annual = _annual(rows, per_year, ledger)
    _check_regions(name, table, annual["region"].unique().sort())
    if chain is None:
        chain = _is_year_on_year(table, roles.value, annual)
    if chain:
        if per_year > 1:
            raise InputError(f"{table.name}: only annual rates can be chained. Give index levels.")
        annual = _chained(table, annual, ledger)
    return ledger.store(data, {f"series_{name}": annual})


def _roles(
    table: RawTable, time: str | None, period: str | None, region: str | None, value: str | None
) -> _Roles:
    columns = table.columns
    table.require(time, period, region, value)
    cells = {name: texts(table, name).drop_nulls() for name in columns}
    free = [n for n in columns if n not in (time, period, region, value) and len(cells[n])]

    def take(names: tuple[str, ...], pattern: str = "") -> str | None:
        """The first column with one of these names, or else the only one that looks the part."""
        found = [name for name in names if name in free][:1]
        if pattern and not found:
            found = [n for n in free if cells[n].str.contains(pattern).all()]
        return free.pop(free.index(found[0])) if len(found) == 1 else None

    def ask(role: str, option: str) -> InputError:
        return InputError(
            f"{table.name}: cannot tell which of {', '.join(columns)} is the {role}. "
            f"Name it with {option}. The table needs a row for each period."
        )

    time = time or take(_TIMES, rf"{_YEAR}|\d[-/.]\d+[-/.]\d|{_YEAR_AND_PERIOD}")
    if time is None:
        raise ask("year or date", "--time")
    region = region or take(_REGIONS, "^[A-Za-z]{2}$")
    # Under any other name, small whole numbers may as well be the codes of regions.
    unnamed = all(name.startswith("column_") for name in columns) and len(free) > 1
    period = period or take(tuple(_PERIODS), r"^[Qq]?(0?[1-9]|1[0-2])(\.0)?$" if unnamed else "")
    figures = [
        name
        for name in free
        if name not in (*_TIMES, *_REGIONS) and cells[name].str.contains(r"^[-+(]?[.,]?\d").any()
    ]
    value = value or (figures[0] if len(figures) == 1 else take(_VALUES))
    if value is None:
        raise ask("index", "--value")
    return _Roles(time, period, region, value)


def _observations(table: RawTable, roles: _Roles, ledger: Ledger) -> tuple[pl.DataFrame, int]:
    """Rows of region, year, period and value, and the number of periods in a year."""
    year, period, per_year = _calendar(table, roles)
    # An index is never zero, so here a dash can only be a blank.
    value = numbers(table, roles.value, also_blank="^[-–—]{1,2}$")
    table.refuse(
        roles.value, value <= 0, "is not a positive index", "Give index levels, not growth rates."
    )
    region = pl.repeat("", len(value), eager=True)
    if roles.region:
        region = texts(table, roles.region, keep_words=True).str.replace(r"^(\d+)\.0+$", "${1}")
        if (region.str.len_chars() == 2).all():
            region = region.str.to_uppercase()
    named = {"region": region, "year": year.cast(pl.Int64), "period": period, "value": value}
    rows = combine.with_origin(table, [cells.alias(name) for name, cells in named.items()])
    rows = ledger.drop_all(rows, {f"blank {name}": pl.col(name).is_null() for name in named})
    keys = ["region", "year", "period"]
    remedy = "If the table has regions, quarters or months, name them with --region or --period."
    return combine.drop_repeats(rows, keys, ledger, remedy), per_year


def _calendar(table: RawTable, roles: _Roles) -> tuple[pl.Series, pl.Series, int]:
    text = texts(table, roles.time)
    if text.count() and text.str.contains(_YEAR_AND_PERIOD).all():
        year, quarter, month = (
            text.str.extract(_YEAR_AND_PERIOD, group).cast(pl.Int64) for group in (1, 2, 3)
        )
        table.refuse(roles.time, ~month.is_between(1, 12), "has no such month", "Correct it.")
        return (year, quarter, 4) if quarter.count() else (year, *_by_month(month))
    if not text.str.contains(_YEAR).any():
        day = dates(table, roles.time)
        return day.dt.year(), *_by_month(day.dt.month())
    table.refuse(roles.time, ~text.str.contains(_YEAR), "is not a year", "Correct the row.")
    year = text.str.head(4).cast(pl.Int64)
    if roles.period is None:
        return year, pl.repeat(1, len(year), eager=True), 1
    table.frame = table.frame.with_columns(texts(table, roles.period).str.strip_chars_start("QqMm"))
    period = integers(table, roles.period)
    per_year = _PERIODS.get(roles.period, 12 if (period > 4).any() else 4)
    outside = ~period.is_between(1, per_year)
    table.refuse(roles.period, outside, f"is not from 1 to {per_year}", "Correct the row.")
    return year, period, per_year


def _by_month(month: pl.Series) -> tuple[pl.Series, int]:
    """Dates are annual if all share a month, and quarterly if they lie three months apart."""
    months = month.drop_nulls().unique()
    if len(months) == 1:
        return month, 1
    return month, 4 if (months % 3).n_unique() == 1 else 12


def _annual(rows: pl.DataFrame, per_year: int, ledger: Ledger) -> pl.DataFrame:
    partial = pl.len().over("region", "year") < per_year
    rows = ledger.drop(rows, partial, "incomplete year").sort("region", "year", "period")
    if per_year > 1:
        unit = "quarters" if per_year == 4 else "months"
        ledger.notes.append(f"Each year's value is the mean of its {per_year} {unit}.")
    annual = rows.group_by("region", "year", maintain_order=True).agg(pl.col("value").mean())
    if (gaps := _after_gaps(annual)).height:
        ledger.warnings.append(f"The series has gaps: the first ends in {gaps['year'].min()!s}.")
    return annual


def _check_regions(name: str, table: RawTable, regions: pl.Series) -> None:
    """A study would match no firm to a series whose regions are of the wrong kind."""
    if regions.is_empty() or name not in _REGIONAL:
        return
    if (regions[0] != "") != _REGIONAL[name]:
        wanted = "by region: name the column with --region" if _REGIONAL[name] else "national"
        raise InputError(f"{table.name} cannot be {name}, which must be {wanted}. Check the file.")
    if name == "state_prices" and (odd := regions.filter(regions.str.len_chars() != 2)).len():
        raise InputError(
            f"{table.name}: {odd[0]!r} is not a two-letter state. Name their column with --region."
        )


def _after_gaps(annual: pl.DataFrame) -> pl.DataFrame:
    return annual.filter(pl.col("year").diff().over("region") > 1)


def _is_year_on_year(table: RawTable, column: str, annual: pl.DataFrame) -> bool:
    if any(re.search(_YEAR_ON_YEAR, text, re.IGNORECASE) for text in (column, *table.titles)):
        return True
    if re.search(_RATE, column):
        raise InputError(
            f"{table.name}: by its name, {column!r} is a rate of change. Download index levels, "
            "or give --chain if the previous year is 100, or --no-chain if these are levels."
        )
    # Levels drift away from where they start. Rates hover near 100 and often turn back.
    steps = annual.select(pl.col("value").diff().over("region")).to_series().drop_nulls()
    hovers = annual["value"].is_between(85, 130).all() and (steps < 0).sum() >= max(
        len(steps) / 4, 1
    )
    if hovers:
        raise InputError(
            f"{table.name}: {column!r} stays near 100, so it could be a level or be relative to "
            "the previous year. Give --chain if the previous year is 100, or else --no-chain."
        )
    return False


def _chained(table: RawTable, annual: pl.DataFrame, ledger: Ledger) -> pl.DataFrame:
    if (gaps := _after_gaps(annual)).height:
        raise InputError(
            f"{table.name} is relative to the previous year, but lacks {gaps['year'][0] - 1}, "
            "so it cannot be chained. Add that year."
        )
    if not annual["value"].is_between(20, 2000).all():
        raise InputError(
            f"{table.name} does not look like an index with the previous year = 100. "
            "Rescale it, or give --no-chain."
        )
    ledger.notes.append(
        "The values were relative to the previous year = 100, and were chained into levels: "
        "the year before the first is 100."
    )
    return annual.with_columns(value=100 * (pl.col("value") / 100).cum_prod().over("region"))
