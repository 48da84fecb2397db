"""Puts the layouts of official price files into the usual one, with a row for each period."""

import re

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.read.numbers import parse_text
from firmfit.etl.read.table import ROW, RawTable

_YEAR_HEADER = re.compile(r"(1[6-9]|2[01])\d\d(\.0|年)?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_REGION_HEADERS = ("地区", "region", "province", "state")


def standardise(table: RawTable) -> None:
    """Change `table` in place, if it has one of these layouts."""
    for layout in (_years_across, _bls_months_across, _bls_periods):
        layout(table)


def _years_across(table: RawTable) -> None:
    """China's statistics bureau: a row for each indicator or region, and a column for each year."""
    frame = table.frame
    if table.columns[0] == "column_1" and frame.height > 1:  # numbers did not pass for a header
        headers = [str(cell).strip() for cell in frame.drop(ROW).row(0)]
        if len(set(headers)) == len(headers) and not _YEAR_HEADER.fullmatch(headers[0]):
            frame = frame.slice(1).rename(dict(zip(table.columns, headers, strict=True)))
    years = list(filter(_YEAR_HEADER.fullmatch, frame.columns))
    label = next(name for name in frame.columns if name not in years)
    if len(years) < 2 or label == ROW:
        return
    names = pl.col(label).cast(pl.String).str.strip_chars()
    long = frame.cast(dict.fromkeys(years, pl.String)).with_columns(names)
    long = long.unpivot(years, index=[label, ROW], variable_name="year")
    if label.lower() in _REGION_HEADERS:
        table.frame = long.rename({label: "region"})
    else:
        # A column for each indicator, so that --value can choose one.
        long = long.with_columns(names.str.to_lowercase().fill_null("value"))
        if long.select(label, "year").is_duplicated().any():
            raise InputError(f"{table.name} has two rows for one indicator. Keep one of them.")
        table.frame = long.pivot(label, index="year", values="value").with_columns(
            pl.lit(frame[ROW][0]).alias(ROW)
        )
    table.notes.append(f"{table.name} has its years across the columns.")


def _bls_months_across(table: RawTable) -> None:
    if {"year", *_MONTHS} <= set(table.columns):
        frame = table.frame.cast(dict.fromkeys(_MONTHS, pl.String))
        long = frame.unpivot(list(_MONTHS), index=["year", ROW], variable_name="month")
        numbers = {name: str(number) for number, name in enumerate(_MONTHS, start=1)}
        table.frame = long.with_columns(pl.col("month").replace(numbers))


def _bls_periods(table: RawTable) -> None:
    """Months are M01 to M12, and quarters Q01 to Q04. M13, Q05, A01 and S03 are annual means."""
    if not {"year", "period"} <= set(table.columns):
        return
    period = parse_text(table, "period").str.to_uppercase()
    if not period.count() or not period.str.contains(r"^[MQSA]\d\d$").all():
        return
    kinds = {"month": r"^M(0[1-9]|1[0-2])$", "quarter": r"^Q0[1-4]$", "": r"^(M13|Q05|A01|S03)$"}
    for name, pattern in kinds.items():
        if (is_kept := period.str.contains(pattern).fill_null(False)).any():
            table.dropped["another frequency"] += int((~is_kept).sum())
            frame = table.frame.with_columns(period).filter(is_kept).drop("label", strict=False)
            table.frame = frame.rename({"period": name}) if name else frame.drop("period")
            return


def fhfa_metro_columns(table: RawTable) -> tuple[str, str, str, str] | None:
    """The year, quarter, area code and index of FHFA's metropolitan file, which has no header."""
    if table.columns[:5] != [f"column_{n}" for n in range(1, 6)]:
        return None
    patterns = {"column_3": r"^\d{4}$", "column_4": r"^[1-4]$", "column_2": r"^\d{5}$"}
    fits = all(parse_text(table, name).str.contains(x).all() for name, x in patterns.items())
    return ("column_3", "column_4", "column_2", "column_5") if fits else None
