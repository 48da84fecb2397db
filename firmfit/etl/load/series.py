"""Loads deflators and price indexes, national or by region, as annual levels."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.load import combine, official_series
from firmfit.etl.load.result import LoadLog, LoadResult
from firmfit.etl.read import Sources, read_tables
from firmfit.etl.read.dates import parse_dates
from firmfit.etl.read.numbers import parse_floats, parse_integers, parse_text
from firmfit.etl.read.table import Layout, OtherTable, RawTable, ReadOptions, tidy
from firmfit.etl.store import check_name

_TIME_NAMES = ("year", "yr", "年份", "年度", "date", "observation_date", "time", "period", "日期")
_PERIODS_PER_YEAR = {"quarter": 4, "qtr": 4, "季度": 4, "month": 12, "月份": 12}
# In order of preference: an area's code is steadier than its name.
_REGION_NAMES = ("region", "msacode", "msa_code", "cbsa", "cbsa_code", "msa", "state", "province")
_VALUE_NAMES = ("value", "index")
_YEAR_ON_YEAR = r"((prev(ious)?|preceding|last)[\W_]*(year|yr)|上年)[\W_]*100"
_RATE_NAME = (
    r"_(pc[1ha]|cc[ha]|ch[g1]|log)$|growth|inflation|change|percent|%|prev|yoy|增长|涨幅|上年"
)
_SAY_WHAT = (
    "give --rates if these are percent changes, --chain if the previous year is 100, or --no-chain "
    "if they are levels."
)
# The series that the studies look for, and whether each is by region.
_IS_REGIONAL = {
    "gdp_deflator": False,
    "investment_deflator": False,
    "cpi": False,
    "china_investment_prices": False,
    "state_prices": True,
    "msa_prices": True,
}
_YEAR = r"^(1[6-9]|2[01])\d\d(\.0+|年)?$"
_YEAR_AND_PERIOD = r"(?i)^(\d{4})(?:[-: ]?q([1-4])|(?:[-: ]?m|[-/])(\d\d?))$"


class _Columns(NamedTuple):
    time: str  # each is empty if there is no such column, or it is not yet known
    period: str
    region: str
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
    rates: bool = False,
    options: ReadOptions | None = None,
) -> LoadResult:
    """Load an index into DATA/clean/series_NAME.parquet, as `region`, `year` and `value`.

    `time`, `period` (quarter or month), `region` and `value` name columns that are not
    recognised. `chain` says whether each value is relative to the previous year's 100, and
    `rates` that it is the percent change from the previous year.
    """
    if rates and chain is not None:
        raise InputError("Give --rates alone, without --chain or --no-chain.")
    check_name(f"series_{name}")
    named = _Columns(*(tidy(column or "").lower() for column in (time, period, region, value)))
    layout = Layout(
        name_of=str.lower,
        is_key=lambda column: column in (*_TIME_NAMES, named.time) and column != "",
        is_text=lambda column: column in (*_REGION_NAMES, named.region) and column != "",
        options=options or ReadOptions(),
        any_header=True,
    )
    log = LoadLog(read_tables(source, layout, "a year or date and an index"))
    tables = log.source.tables
    candidates = [table for table in tables if any(map(layout.is_key, table.columns))] or tables
    if len(candidates) > 1:
        names = ", ".join(table.name for table in candidates)
        raise InputError(f"Each of {names} could be the series. Give one file, or a --sheet.")
    table = candidates[0]
    log.source.other_tables += [OtherTable(t.name, t.columns) for t in tables if t is not table]
    log.source.tables = [table]
    if table.frame.is_empty():
        raise InputError(f"{table.name} has a header and no rows. Check the download.")
    official_series.standardise(table)
    if known := official_series.fhfa_metro_columns(table):
        named = _Columns(*(given or usual for given, usual in zip(named, known, strict=True)))
    columns = _find_columns(table, named)
    regions = f", by {columns.region}" if columns.region else ""
    log.notes.append(f"The index is column {columns.value!r}, over {columns.time}{regions}.")
    rows, per_year = _parse_rows(table, columns, rates, log)
    annual = _annual_means(rows, per_year, log)
    _check_regions(name, table, annual["region"].unique().sort())
    if rates:
        chain = True
    elif chain is None:
        chain = _is_year_on_year(table, columns.value, annual)
    if chain:
        if per_year > 1:
            raise InputError(f"{table.name}: only annual rates can be chained. Give index levels.")
        annual = _chain(table, annual, log)
    return log.store(data, {f"series_{name}": annual}, labels={})


def _find_columns(table: RawTable, named: _Columns) -> _Columns:
    """Complete the columns that the user `named`, from the others' names and contents."""
    table.require(*named)
    cells = {name: parse_text(table, name).drop_nulls() for name in table.columns}
    unused = [name for name in table.columns if name not in named and len(cells[name])]

    def take(names: Iterable[str], pattern: str = "") -> str:
        """Take the first column with one of `names`, or else the only one that fits `pattern`."""
        matches = [name for name in names if name in unused][:1]
        if pattern and not matches:
            matches = [name for name in unused if cells[name].str.contains(pattern).all()]
        return unused.pop(unused.index(matches[0])) if len(matches) == 1 else ""

    def unclear(role: str, option: str) -> InputError:
        return InputError(
            f"{table.name}: cannot tell which of {', '.join(table.columns)} is the {role}. "
            f"Name it with {option}. The table needs a row for each period."
        )

    time = named.time or take(_TIME_NAMES, rf"{_YEAR}|\d[-/.]\d+[-/.]\d|{_YEAR_AND_PERIOD}")
    if not time:
        raise unclear("year or date", "--time")
    region = named.region or take(_REGION_NAMES, "^[A-Za-z]{2}$")
    # Under any other name, small whole numbers may as well be the codes of regions.
    headerless = all(name.startswith("column_") for name in table.columns)
    period_pattern = r"^[Qq]?(0?[1-9]|1[0-2])(\.0)?$" if headerless and len(unused) > 1 else ""
    period = named.period or take(_PERIODS_PER_YEAR, period_pattern)
    others = [name for name in unused if name not in (*_TIME_NAMES, *_REGION_NAMES)]
    numeric = [name for name in others if cells[name].str.contains(r"^[-+(]?[.,]?\d").any()]
    value = named.value or take(numeric if len(numeric) == 1 else _VALUE_NAMES)
    if not value:
        raise unclear("index", "--value")
    return _Columns(time, period, region, value)


def _parse_rows(
    table: RawTable, columns: _Columns, rates: bool, log: LoadLog
) -> tuple[pl.DataFrame, int]:
    """Return rows of region, year, period and value, and the number of periods in a year."""
    year, period, per_year = _parse_time(table, columns)
    # An index is never zero, so here a dash can only be a blank.
    value = parse_floats(table, columns.value, also_blank="^[-–—]{1,2}$")
    if rates:
        if value.count() > 2 and (value.abs() < 0.3).all():
            raise InputError(
                f"{table.name}: every rate is under 0.3, so they look like fractions. --rates "
                "takes percents: multiply them by 100."
            )
        value = 100 + value
    remedy = "Give index levels or, for percent changes, --rates."
    table.refuse(columns.value, value <= 0, "is not a positive index", remedy)
    region = pl.repeat("", len(value), eager=True)
    if columns.region:
        region = parse_text(table, columns.region, keep_words=True)
        region = region.str.replace(r"^(\d+)\.0+$", "${1}")
        if (region.str.len_chars() == 2).all():
            region = region.str.to_uppercase()
    parsed = {"region": region, "year": year.cast(pl.Int64), "period": period, "value": value}
    rows = combine.with_origin(table, [cells.alias(name) for name, cells in parsed.items()])
    rows = log.drop(rows, {f"blank {name}": pl.col(name).is_null() for name in parsed})
    remedy = "If the table has regions, quarters or months, name them with --region or --period."
    return combine.drop_repeats(rows, ["region", "year", "period"], log, remedy), per_year


def _parse_time(table: RawTable, columns: _Columns) -> tuple[pl.Series, pl.Series, int]:
    """Return each row's year and period, and the number of periods in a year."""
    text = parse_text(table, columns.time)
    if text.count() and text.str.contains(_YEAR_AND_PERIOD).all():
        parts = text.str.extract_groups(_YEAR_AND_PERIOD).struct.unnest().cast(pl.Int64)
        year, quarter, month = parts
        table.refuse(columns.time, ~month.is_between(1, 12), "has no such month", "Correct it.")
        return (year, quarter, 4) if quarter.count() else (year, month, _periods_per_year(month))
    if not text.str.contains(_YEAR).any():
        day = parse_dates(table, columns.time)
        return day.dt.year(), day.dt.month(), _periods_per_year(day.dt.month())
    table.refuse(columns.time, ~text.str.contains(_YEAR), "is not a year", "Correct the row.")
    year = text.str.head(4).cast(pl.Int64)
    if not columns.period:
        return year, pl.repeat(1, len(year), eager=True), 1
    digits = parse_text(table, columns.period).str.strip_chars_start("QqMm")
    table.frame = table.frame.with_columns(digits)
    period = parse_integers(table, columns.period)
    per_year = _PERIODS_PER_YEAR.get(columns.period, 12 if (period > 4).any() else 4)
    outside = ~period.is_between(1, per_year)
    table.refuse(columns.period, outside, f"is not from 1 to {per_year}", "Correct the row.")
    return year, period, per_year


def _periods_per_year(month: pl.Series) -> int:
    # Dates are annual if all share a month, and quarterly if they lie three months apart.
    months = month.drop_nulls().unique()
    if len(months) == 1:
        return 1
    return 4 if (months % 3).n_unique() == 1 else 12


def _annual_means(rows: pl.DataFrame, per_year: int, log: LoadLog) -> pl.DataFrame:
    incomplete = pl.len().over("region", "year") < per_year
    rows = log.drop(rows, {"incomplete year": incomplete}).sort("region", "year", "period")
    if per_year > 1:
        unit = "quarters" if per_year == 4 else "months"
        log.notes.append(f"Each year's value is the mean of its {per_year} {unit}.")
    annual = rows.group_by("region", "year", maintain_order=True).agg(pl.col("value").mean())
    if after_gaps := _years_after_gaps(annual):
        log.warnings.append(f"The series has gaps: the first ends in {min(after_gaps)}.")
    return annual


def _check_regions(name: str, table: RawTable, regions: pl.Series) -> None:
    # A study would match no firm to a series whose regions are of the wrong kind.
    if regions.is_empty() or name not in _IS_REGIONAL:
        return
    if (regions[0] != "") != _IS_REGIONAL[name]:
        wanted = "by region: name the column with --region" if _IS_REGIONAL[name] else "national"
        raise InputError(f"{table.name} cannot be {name}, which must be {wanted}. Check the file.")
    bad = [region for region in regions if len(region) != 2]
    if name == "state_prices" and bad:
        raise InputError(
            f"{table.name}: {bad[0]!r} is not a two-letter state. Name their column with --region."
        )


def _years_after_gaps(annual: pl.DataFrame) -> list[int]:
    return annual.filter(pl.col("year").diff().over("region") > 1)["year"].to_list()


def _is_year_on_year(table: RawTable, column: str, annual: pl.DataFrame) -> bool:
    if any(re.search(_YEAR_ON_YEAR, text, re.IGNORECASE) for text in (column, *table.titles)):
        return True
    if re.search(_RATE_NAME, column):
        raise InputError(
            f"{table.name}: by its name, {column!r} is a rate of change. Download index levels, "
            f"or {_SAY_WHAT}"
        )
    # No price level swings by a sixth in most years, as rates of inflation do.
    changes = annual.select(pl.col("value").log().diff().over("region")).to_series().drop_nulls()
    if (changes < 0).any() and 3 * (changes.abs() > 0.15).sum() > len(changes):
        raise InputError(f"{table.name}: {column!r} moves like a rate of inflation, so {_SAY_WHAT}")
    # Levels drift away from where they start. Rates stay near 100 and often turn back.
    steps = annual.select(pl.col("value").diff().over("region")).to_series().drop_nulls()
    often_falls = (steps < 0).sum() >= max(len(steps) / 4, 1)
    if often_falls and annual["value"].is_between(0.85, 1.3).all():
        raise InputError(
            f"{table.name}: {column!r} stays near 1, so it could be a level or a ratio to the "
            "previous year. Give --no-chain for levels, or multiply it by 100 and give --chain."
        )
    if often_falls and annual["value"].is_between(85, 130).all():
        raise InputError(
            f"{table.name}: {column!r} stays near 100, so it could be a level or be relative to "
            "the previous year. Give --chain if the previous year is 100, or else --no-chain."
        )
    return False


def _chain(table: RawTable, annual: pl.DataFrame, log: LoadLog) -> pl.DataFrame:
    """Chain the values into levels: each level is the previous one × value / 100."""
    if after_gaps := _years_after_gaps(annual):
        raise InputError(
            f"{table.name} is relative to the previous year, but lacks {after_gaps[0] - 1}, "
            "so it cannot be chained. Add that year."
        )
    if not annual["value"].is_between(20, 2000).all():
        raise InputError(
            f"{table.name} does not look like an index with the previous year = 100. "
            "Rescale it, or give --no-chain."
        )
    log.notes.append(
        "The values were relative to the previous year, and were chained into levels: "
        "the year before the first is 100."
    )
    return annual.with_columns(value=100 * (pl.col("value") / 100).cum_prod().over("region"))
