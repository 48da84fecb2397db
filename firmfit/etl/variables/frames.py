"""Evaluation of a variable on a user's own polars or pandas frame."""

from collections.abc import Iterable, Sequence
from typing import Any

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.variables.panel import CLOCK, ordered

Frame = Any  # a polars or a pandas DataFrame
Values = Any  # a Series of the same library


def evaluate(
    frame: Frame, firm: str, year: str, name: str, expression: pl.Expr, labels: Sequence[str] = ()
) -> Values:
    """`expression` for each row of `frame`, in its order. `labels` may be text; all else is not."""
    items = [n for n in dict.fromkeys(expression.meta.root_names()) if n != CLOCK]
    own = select(frame, name, [firm, year, *items])
    keys = own.select(__firm=firm, __year=numbers(own[year], name))
    if keys["__firm"].dtype.is_float():
        keys = keys.with_columns(pl.col("__firm").fill_nan(None))
    for key, values in zip((firm, year), keys, strict=True):
        if values.has_nulls():
            raise InputError(f"{key} is blank in {values.null_count():,} rows. Drop those rows.")
    if (keys["__year"] % 1 != 0).any():
        raise InputError(f"{year} must hold whole years. Name the column of years with year=.")
    if len(twins := keys.filter(keys.is_duplicated())):
        raise InputError(
            f"{firm} {twins[0, 0]} has several rows for {year} {twins[0, 1]:.0f} "
            f"({len(twins):,} rows share a firm and year). Keep one row for each."
        )
    columns = [own[item] if item in labels else numbers(own[item], name) for item in items]
    panel = ordered(keys.with_columns(columns).with_row_index("__row"), "__firm", "__year")
    if len(panel):
        result = panel.select("__row", expression.alias(name)).sort("__row")[name]
    else:
        result = pl.Series(name, dtype=pl.Float64)
    return result if isinstance(frame, pl.DataFrame) else result.to_pandas().set_axis(frame.index)


def select(frame: Frame, user: str, columns: Iterable[str]) -> pl.DataFrame:
    """The `columns` of `frame` in polars, or one error that names all that are absent."""
    is_pandas = any(kind.__module__.startswith("pandas") for kind in type(frame).__mro__)
    if not isinstance(frame, pl.DataFrame) and not (is_pandas and hasattr(frame, "columns")):
        raise InputError(f"{user} takes a polars or pandas DataFrame, not {type(frame).__name__}.")
    names = list(dict.fromkeys(columns))
    if absent := [name for name in names if name not in frame.columns]:
        raise InputError(
            f"{user} needs columns that the frame lacks: {', '.join(absent)}. Add them under "
            "these names; other names for the keys go in firm= and year=."
        )
    if not is_pandas:
        return frame.select(names)
    try:
        return pl.from_pandas(frame[names])
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{user} cannot read the columns {', '.join(names)} ({error}). "
            "Give each one a single type and a name of its own."
        ) from error


def numbers(values: pl.Series, user: str) -> pl.Series:
    """`values` as floats, with NaN as missing."""
    if values.dtype.is_temporal() or values.dtype.is_nested():
        raise InputError(f"{user} needs numbers in {values.name}, not {values.dtype}. Convert it.")
    if values.dtype in (pl.Categorical, pl.Enum):
        values = values.cast(pl.String)
    floats = values.cast(pl.Float64, strict=False)
    if len(bad := values.filter((floats.is_null() & values.is_not_null()) | floats.is_infinite())):
        raise InputError(
            f"{user} needs finite numbers in {values.name}, which holds {bad[0]!r}. "
            "Correct such values, or make them missing."
        )
    return floats.fill_nan(None)


def price_series(frame: Frame, name: str, regional: bool) -> pl.DataFrame:
    keys = ["region", "year"] if regional else ["year"]
    series = select(frame, name, [*keys, "value"])
    series = series.with_columns(numbers(series["year"], name), numbers(series["value"], name))
    if series.is_empty() or series.select(keys).is_duplicated().any():
        raise InputError(f"{name} must have one row for each {' and '.join(keys)}. Average it so.")
    return series


def check_rate(name: str, value: object, high: float = 1.0) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= high:
        raise InputError(
            f"{name} must be a fraction from 0 to {high:g}, such as 0.1; not {value!r}."
        )


def check_years(years: object, least: int) -> int:
    if isinstance(years, bool) or not hasattr(years, "__index__") or years.__index__() < least:
        floor = f", {least} or more" if least > 0 else ""
        raise InputError(f"years must be a whole number{floor}, not {years!r}.")
    return years.__index__()
