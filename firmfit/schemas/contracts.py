"""The pandera contracts of the clean tables and of an estimation sample.

pandera is imported only where it is used, because it imports pandas, which takes a second that a
refused load or a study that only solves its model need not wait.
"""

import math

import polars as pl

from firmfit.errors import InputError
from firmfit.schemas import compustat, csmar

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


def validate_clean(name: str, frame: pl.DataFrame, label: str) -> None:
    """Raise InputError unless `frame` keeps the contract of the clean table `name`.

    The frame must be eager: on a LazyFrame pandera checks the column types alone.
    """
    import pandera.polars as pa
    from pandera.errors import SchemaError, SchemaErrors

    kind = kind_of(name)
    unit, year = KEYS[kind]
    six_digits = [pa.Check.str_matches(r"^[0-9]{6}$")] if unit in ("gvkey", "stkcd") else []
    value_rules = {unit: pa.Column(pl.String, six_digits), year: pa.Column(pl.Int64)}
    if kind == "series" and "value" in frame:
        value_rules["value"] = pa.Column(pl.Float64, pa.Check.gt(0))
    dtypes = {column: _dtype(kind, column) for column in frame.columns}
    type_rules = {key: pa.Column(dtype, nullable=True) for key, dtype in dtypes.items() if dtype}
    remedy = "Load it again from the raw files."
    try:
        # A rule on a column's type needs no rows, which spares copying a wide table.
        for rules, rows in ((type_rules | value_rules, frame.clear()), (value_rules, frame)):
            schema = pa.DataFrameSchema(rules, unique=[unit, year], name=name)
            schema.validate(rows[[column for column in rules if column in rows]])
    except (SchemaError, SchemaErrors) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{label} is not a clean {name} table: {cause}. {remedy}") from error
    # Infinity passes pandera's range checks, and unknown columns have no rule at all.
    for column in frame:
        if column.dtype.is_float() and not is_finite(column):
            raise InputError(f"{label} holds infinity or NaN in column {column.name!r}. {remedy}")


def is_finite(cells: pl.Series) -> bool:
    """A sum is finite only if all its terms are, and is the quicker test."""
    return math.isfinite(cells.sum()) or cells.is_finite().all()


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


def validate_sample(frame: pl.DataFrame) -> None:
    """Check that a sample has one row per firm and year, in order, and no NaN or infinity."""
    import pandera.polars as pa

    # Strictly rising keys are both sorted and unique, and need no hash table to check.
    firm, year = pl.col("firm"), pl.col("year")
    rising = (firm > firm.shift()) | ((firm == firm.shift()) & (year > year.shift()))
    finite = pl.all_horizontal(year.is_not_null().all(), pl.selectors.float().is_finite().all())
    checks = [
        pa.Check(lambda data: data.lazyframe.select(rising.all()), name="keys unique and in order"),
        pa.Check(lambda data: data.lazyframe.select(finite), name="no NaN or infinity"),
    ]
    columns = {"firm": pa.Column(), "year": pa.Column(pl.Int64)}
    pa.DataFrameSchema(columns, checks=checks, name="sample").validate(frame)
