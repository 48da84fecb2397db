"""Polars expressions that follow a firm through time.

They expect a frame that `ordered` has sorted and given the column `CLOCK`.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

# One integer per firm-year, such that the same firm's previous year is CLOCK - 1. A lag is then a
# binary search in a sorted column, whatever gaps lie between.
CLOCK = "__clock"
_YEARS = 2**32
FIRM = pl.col(CLOCK) // _YEARS
YEAR = pl.col(CLOCK) % _YEARS - _YEARS // 2


def ordered(frame: pl.DataFrame, firm: str = "firm", year: str = "year") -> pl.DataFrame:
    """`frame` sorted by firm and year, with its clock."""
    ahead = pl.col(firm).shift(-1)
    in_order = (pl.col(firm) < ahead) | (
        (pl.col(firm) == ahead) & (pl.col(year) <= pl.col(year).shift(-1))
    )
    if not frame.select(in_order.all()).item():
        frame = frame.sort(firm, year)
    clock = pl.col(firm).rle_id().cast(pl.Int64) * _YEARS + pl.col(year).cast(pl.Int64)
    return frame.with_columns((clock + _YEARS // 2).alias(CLOCK))


def column(value: str | pl.Expr) -> pl.Expr:
    return pl.col(value) if isinstance(value, str) else value


def or_zero(value: str | pl.Expr) -> pl.Expr:
    return column(value).fill_null(0.0)


def positive(value: str | pl.Expr) -> pl.Expr:
    return pl.when(column(value) > 0).then(column(value))


def ratio(numerator: str | pl.Expr, denominator: str | pl.Expr) -> pl.Expr:
    """Null unless the denominator is positive."""
    return column(numerator) / positive(denominator)


def lag(value: str | pl.Expr, years: int = 1) -> pl.Expr:
    """The same firm's value `years` earlier (later, if negative); null without such a row."""
    clock = pl.col(CLOCK)
    if abs(years) <= 1:
        return pl.when(clock.shift(years) == clock - years).then(column(value).shift(years))
    place = clock.search_sorted(clock - years).clip(upper_bound=pl.len() - 1)
    return pl.when(clock.gather(place) == clock - years).then(column(value).gather(place))


def change(value: str | pl.Expr) -> pl.Expr:
    return column(value) - lag(value)


def dhs_growth(value: str | pl.Expr, years: int = 1) -> pl.Expr:
    """The change over the average of both ends (Davis, Haltiwanger and Schuh 1996), in [-2, 2]."""
    now = pl.when(column(value) >= 0).then(column(value))
    before = lag(now, years)
    return ratio(now - before, (now + before) / 2)


def log_growth(value: str | pl.Expr, years: int = 1) -> pl.Expr:
    level = positive(value).log()
    return level - lag(level, years)


def quantile(value: str | pl.Expr, level: float) -> pl.Expr:
    """The inverse of the empirical distribution, averaged where it is flat, as for moments."""
    x = column(value)
    place = level * x.count()
    ends = ((place * (1 - 1e-12)).ceil() - 1, (place * (1 + 1e-12)).floor())
    rising = x.sort(nulls_last=True)
    low, high = (rising.get(end.clip(0, pl.len() - 1).cast(pl.Int64)) for end in ends)
    return (low + high) / 2


def trimmed(value: str | pl.Expr, share: float) -> pl.Expr:
    """Null outside the `share` and 1 - `share` quantiles."""
    x = column(value)
    return pl.when(x.is_between(quantile(x, share), quantile(x, 1 - share))).then(x) if share else x


def quantile_class(value: pl.Expr, classes: int, among: pl.Expr) -> pl.Expr:
    """1 for the lowest of the equal groups into which `among` falls, and so on. Ties share one."""
    above = (value > quantile(among, cut / classes) for cut in range(1, classes))
    return sum(above, pl.lit(1, pl.Int64))


def group_sum(value: pl.Expr, *keys: pl.Expr) -> pl.Expr:
    """The sum over the rows that share `keys`; null where a key is.

    Unlike a window, this lets `value` hold lags, and adds in the same order on any machine.
    """

    def total(columns: Sequence[pl.Series]) -> pl.Series:
        values, *labels = columns
        codes = np.zeros(len(values), dtype=np.int64)
        for label in labels:
            rank = label.rank("dense").fill_null(0).to_numpy()
            codes = codes * (int(rank.max()) + 1) + rank
        return pl.Series(np.bincount(codes, weights=values.to_numpy())[codes])

    sums = pl.map_batches([or_zero(value.cast(pl.Float64)), *keys], total, return_dtype=pl.Float64)
    return pl.when(*(key.is_not_null() for key in keys)).then(sums)


def accumulate(
    start: pl.Expr, flow: pl.Expr, keep: pl.Expr | float, floor: float = -np.inf
) -> pl.Expr:
    """A stock that follows stock = keep × last year's stock + flow.

    Where that cannot be computed (a firm's first row, after a gap, a null flow) or does not exceed
    `floor`, the stock starts afresh from `start`.
    """
    kept = pl.repeat(keep, pl.len()) if isinstance(keep, float | int) else keep
    inputs = [x.cast(pl.Float64) for x in (start, flow, kept)]
    return pl.map_batches(
        [pl.col(CLOCK), *inputs],
        lambda columns: _accumulate(columns, floor),
        return_dtype=pl.Float64,
    )


def _accumulate(columns: Sequence[pl.Series], floor: float) -> pl.Series:
    clock, start, flow, keep = (series.to_numpy() for series in columns)
    stock = start.copy()
    continued = np.append(np.diff(clock) == 1, False)
    # All runs of consecutive years advance together, so the loop is as long as the longest run.
    rows = np.flatnonzero(np.diff(clock, prepend=clock[:1] - 2) != 1)
    while (rows := rows[continued[rows]] + 1).size:
        carried = keep[rows] * stock[rows - 1] + flow[rows]
        stock[rows] = np.where(carried > floor, carried, start[rows])
    return pl.Series(stock, nan_to_null=True)
