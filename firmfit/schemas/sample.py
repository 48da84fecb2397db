"""The contract of an estimation sample."""

from typing import TYPE_CHECKING

import polars as pl

if TYPE_CHECKING:
    from pandera.polars import PolarsData


def _keys_rise(data: "PolarsData") -> pl.LazyFrame:
    """Strictly rising keys are both sorted and unique, and cost no hash table to check."""
    firm, year = pl.col("firm"), pl.col("year")
    rising = (firm > firm.shift()) | ((firm == firm.shift()) & (year > year.shift()))
    return data.lazyframe.select(rising.all())


def _finite(data: "PolarsData") -> pl.LazyFrame:
    floats = [name for name, kind in data.lazyframe.collect_schema().items() if kind.is_float()]
    checks = [pl.col(name).is_finite().all() for name in floats]
    return data.lazyframe.select(pl.all_horizontal(pl.col("year").is_not_null().all(), *checks))


def validate(frame: pl.DataFrame) -> None:
    # pandera imports pandas, which a study that only solves its model need not wait for.
    import pandera.polars as pa

    pa.DataFrameSchema(
        {"firm": pa.Column(), "year": pa.Column(pl.Int64)},
        checks=[
            pa.Check(_keys_rise, name="one row per firm and year, in order"),
            pa.Check(_finite, name="no NaN or infinity"),
        ],
        name="sample",
    ).validate(frame)
