"""The pandera contract of each clean table."""

from typing import TYPE_CHECKING

import polars as pl

from firmfit.errors import InputError
from firmfit.schemas import compustat, csmar

if TYPE_CHECKING:
    from pandera.polars import DataFrameSchema

KEYS: dict[str, tuple[str, str]] = {
    "compustat": ("gvkey", "fyear"),
    "total_q": ("gvkey", "fyear"),
    "csmar": ("stkcd", "year"),
    "csmar_fixed_assets": ("stkcd", "year"),
    "panel": ("firm", "year"),
    "series": ("region", "year"),
}


def kind_of(name: str) -> str:
    return "series" if name.startswith("series_") else name


def contract(name: str, columns: list[str]) -> "DataFrameSchema":
    """The contract of the clean table `name`, for those of its columns that were read."""
    # pandera imports pandas, which takes a second that a refused load need not wait.
    import pandera.polars as pa

    kind = kind_of(name)
    unit, year = KEYS[kind]
    six_digits = [pa.Check.str_matches(r"^[0-9]{6}$")] if unit in ("gvkey", "stkcd") else []
    rules = {unit: pa.Column(pl.String, six_digits), year: pa.Column(pl.Int64)}
    for column in columns:
        if column not in rules and (dtype := _dtype(kind, column)):
            rules[column] = pa.Column(dtype, nullable=True)
    if kind == "series" and "value" in columns:
        rules["value"] = pa.Column(pl.Float64, pa.Check.gt(0))
    return pa.DataFrameSchema(rules, unique=[unit, year], name=name)


def _dtype(kind: str, column: str) -> type[pl.DataType] | None:
    if kind in ("compustat", "total_q"):
        if column in compustat.ITEMS or column in compustat.TOTAL_Q_ITEMS:
            return pl.Float64
        if column in compustat.INTEGERS:
            return pl.Int64
        return pl.Date if column in compustat.DATES else None
    if kind == "csmar_fixed_assets" or (kind == "csmar" and csmar.is_amount(column)):
        return pl.Float64
    return None


def validate(name: str, frame: pl.DataFrame, where: str) -> None:
    """Raise InputError unless `frame` keeps the contract of the clean table `name`.

    The frame must be eager: on a LazyFrame pandera checks the column types alone.
    """
    from pandera.errors import SchemaError, SchemaErrors

    remedy = "Load it again from the raw files."
    # A rule on a column's type needs no rows, which spares copying a wide table.
    by_value = [*KEYS[kind_of(name)], *["value"] * (kind_of(name) == "series")]
    try:
        for part in (frame.clear(), frame[[column for column in by_value if column in frame]]):
            schema = contract(name, part.columns)
            schema.validate(part[[column for column in schema.columns if column in part]])
    except (SchemaError, SchemaErrors) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{where} is not a clean {name} table: {cause}. {remedy}") from error
    # Infinity passes pandera's range checks, and unknown columns have no rule at all.
    for column in frame.select(pl.selectors.float()):
        if not column.is_finite().all():
            raise InputError(f"{where} holds infinity or NaN in column {column.name!r}. {remedy}")
