"""Polars expressions that follow a firm through time.

They expect a frame that `ordered` has sorted and given the column `FIRM_YEAR`.
"""

import re
from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

# One integer per firm and year, such that the firm's previous year is FIRM_YEAR - 1. A lag is then
# a binary search in a sorted column, whatever gaps lie between.
FIRM_YEAR = "__firm_year"
_STRIDE = 2**32
FIRM = pl.col(FIRM_YEAR) // _STRIDE
YEAR = pl.col(FIRM_YEAR) % _STRIDE - _STRIDE // 2


def sort_panel(frame: pl.DataFrame, firm: str = "firm", year: str = "year") -> pl.DataFrame:
    """Sort `frame` by firm and year, and add the column FIRM_YEAR."""
    firms, years = pl.col(firm), pl.col(year)
    in_order = (firms < firms.shift(-1)) | ((firms == firms.shift(-1)) & (years <= years.shift(-1)))
    if not frame.select(in_order.all()).item():
        frame = frame.sort(firm, year)
    key = firms.rle_id().cast(pl.Int64) * _STRIDE + years.cast(pl.Int64)
    return frame.with_columns((key + _STRIDE // 2).alias(FIRM_YEAR))


def _as_expr(value: str | pl.Expr) -> pl.Expr:
    return pl.col(value) if isinstance(value, str) else value


def or_zero(value: str | pl.Expr) -> pl.Expr:
    """A blank counts as zero, unless the row lies outside the file that its item came from."""
    value = _as_expr(value)
    markers = pl.selectors.matches(
        "|".join(["^$", *(f"^{re.escape(uncovered(name))}$" for name in value.meta.root_names())])
    )
    is_unknown = pl.any_horizontal(pl.lit(False), markers)
    return pl.when(is_unknown).then(value).otherwise(value.fill_null(0.0))


def uncovered(item: str) -> str:
    """The working column that marks such rows, where an item has any."""
    return f"__uncovered_{item}"


def positive(value: str | pl.Expr) -> pl.Expr:
    return pl.when(_as_expr(value) > 0).then(_as_expr(value))


def ratio(numerator: str | pl.Expr, denominator: str | pl.Expr) -> pl.Expr:
    """Divide where the denominator is positive; the result is null elsewhere."""
    return _as_expr(numerator) / positive(denominator)


def lag(value: str | pl.Expr, years: int = 1) -> pl.Expr:
    """Return the firm's value `years` earlier (later, if negative); null without such a row."""
    key = pl.col(FIRM_YEAR)
    if abs(years) <= 1:
        return pl.when(key.shift(years) == key - years).then(_as_expr(value).shift(years))
    return look_up(_as_expr(value), key - years)


def look_up(value: pl.Expr, target: pl.Expr) -> pl.Expr:
    """Return `value` from the row whose FIRM_YEAR is `target`; null without such a row."""
    row = pl.col(FIRM_YEAR).search_sorted(target).clip(upper_bound=pl.len() - 1)
    return pl.when(pl.col(FIRM_YEAR).gather(row) == target).then(value.gather(row))


def change(value: str | pl.Expr) -> pl.Expr:
    return _as_expr(value) - lag(value)


def dhs_growth(value: str | pl.Expr, years: int = 1) -> pl.Expr:
    """Return 2 (x − x₀) / (x + x₀), which lies in [-2, 2] (Davis, Haltiwanger and Schuh 1996)."""
    now = pl.when(_as_expr(value) >= 0).then(_as_expr(value))
    before = lag(now, years)
    return ratio(now - before, (now + before) / 2)


def log_growth(value: str | pl.Expr, years: int = 1) -> pl.Expr:
    level = positive(value).log()
    return level - lag(level, years)


def quantile(value: str | pl.Expr, level: float) -> pl.Expr:
    """Invert the empirical CDF, averaging where it is flat (Hyndman and Fan 1996, type 2)."""
    x = _as_expr(value)
    rank = level * x.count()
    # The two rows differ only if the rank is a whole number, up to rounding.
    low = ((rank * (1 - 1e-12)).ceil() - 1).clip(0, pl.len() - 1).cast(pl.Int64)
    high = (rank * (1 + 1e-12)).floor().clip(0, pl.len() - 1).cast(pl.Int64)
    ascending = x.sort(nulls_last=True)
    return (ascending.get(low) + ascending.get(high)) / 2


def trimmed(value: str | pl.Expr, share: float) -> pl.Expr:
    """Make the value null outside its `share` and 1 - `share` quantiles."""
    x = _as_expr(value)
    return pl.when(x.is_between(quantile(x, share), quantile(x, 1 - share))).then(x) if share else x


def quantile_class(value: pl.Expr, classes: int, among: pl.Expr) -> pl.Expr:
    """Number `value` from 1 to `classes`, by the quantiles of `among`. Ties share a class."""
    above = (value > quantile(among, cut / classes) for cut in range(1, classes))
    return sum(above, pl.lit(1, pl.Int64))


def group_sum(value: pl.Expr, *keys: pl.Expr) -> pl.Expr:
    """Sum over the rows that share `keys`. The sum is null where a key is null.

    Unlike a window, this lets `value` hold lags, and adds in the same order on any machine.
    """

    def total(columns: Sequence[pl.Series]) -> pl.Series:
        values, *labels = columns
        codes = np.zeros(len(values), dtype=np.int64)
        for label in labels:
            rank = label.rank("dense").fill_null(0).to_numpy()
            codes = codes * (int(rank.max()) + 1) + rank
        return pl.Series(np.bincount(codes, weights=values.to_numpy())[codes])

    sums = pl.map_batches(
        [value.cast(pl.Float64).fill_null(0.0), *keys], total, return_dtype=pl.Float64
    )
    return pl.when(*(key.is_not_null() for key in keys)).then(sums)


def accumulate(
    start: pl.Expr, flow: pl.Expr, survival_rate: pl.Expr | float, floor: float = -np.inf
) -> pl.Expr:
    """Build a stock by perpetual inventory: stock = survival_rate × last year's stock + flow.

    Where that cannot be computed (a firm's first row, after a gap, a null flow) or does not exceed
    `floor`, the stock starts afresh from `start`.
    """
    survival = (
        pl.repeat(survival_rate, pl.len())
        if isinstance(survival_rate, float | int)
        else survival_rate
    )
    inputs = [pl.col(FIRM_YEAR), *(x.cast(pl.Float64) for x in (start, flow, survival))]
    return pl.map_batches(inputs, partial(_accumulate, floor=floor), return_dtype=pl.Float64)


def _accumulate(columns: Sequence[pl.Series], floor: float) -> pl.Series:
    key, start, flow, survival_rate = (series.to_numpy() for series in columns)
    stock = start.copy()
    has_next_year = np.append(np.diff(key) == 1, False)
    # All runs of consecutive years advance together, so the loop is as long as the longest run.
    rows = np.flatnonzero(np.diff(key, prepend=key[:1] - 2) != 1)  # each run's first row
    while rows.size:
        rows = rows[has_next_year[rows]] + 1
        carried = survival_rate[rows] * stock[rows - 1] + flow[rows]
        stock[rows] = np.where(carried > floor, carried, start[rows])
    return pl.Series(stock, nan_to_null=True)
