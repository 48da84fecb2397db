"""Capital stocks that the balance sheet understates or leaves out."""

from collections.abc import Sequence

import polars as pl

from firmfit.etl.variables.finance import DEBT
from firmfit.etl.variables.panel import CLOCK, FIRM, accumulate, or_zero, ratio

SGA_INVESTED = 0.3


def perpetual_inventory(depreciation: float = 0.06, since: pl.Expr | None = None) -> pl.Expr:
    """Net plant in the first year, then capital spending less sales of plant.

    Rows where `since` is false are passed over.
    """
    start, flow = pl.col("ppent"), pl.col("capx") - or_zero("sppe")
    if since is not None:
        start, flow = pl.when(since).then(start), pl.when(since).then(flow)
    return accumulate(start, flow, 1 - depreciation, floor=0.0)


def _net_sga() -> pl.Expr:
    # Compustat folds R&D into xsga, unless the firm books it under the cost of goods sold.
    sga, research = pl.col("xsga"), or_zero("xrd")
    separate = (sga < research) & (research < pl.col("cogs"))
    return pl.when(separate).then(sga).otherwise(sga - research - or_zero("rdip"))


INTANGIBLE_INVESTMENT = or_zero("xrd") + SGA_INVESTED * or_zero(_net_sga())


def knowledge(depreciation: float | pl.Expr = 0.15, growth: float | None = None) -> pl.Expr:
    return _intangible(pl.col("xrd"), depreciation, growth)


def organisation(
    depreciation: float = 0.2, growth: float | None = None, share: float = SGA_INVESTED
) -> pl.Expr:
    return _intangible(share * _net_sga(), depreciation, growth)


def total_q(intangible_capital: pl.Expr) -> pl.Expr:
    value = pl.col("prcc_f") * pl.col("csho") + DEBT - pl.col("act")
    return ratio(value, pl.col("ppegt") + intangible_capital)


def _intangible(flow: pl.Expr, depreciation: float | pl.Expr, growth: float | None) -> pl.Expr:
    """The stock is empty before the first year, or the result of spending that grew at `growth`."""
    # A blank in a year with a balance sheet means no spending; without one, nothing is known.
    known = pl.when(pl.col("at").is_null()).then(flow).otherwise(or_zero(flow)).cast(pl.Float64)
    rate = depreciation if isinstance(depreciation, pl.Expr) else pl.repeat(depreciation, pl.len())

    def stock(columns: Sequence[pl.Series]) -> pl.Series:
        seen = pl.DataFrame(dict(zip((CLOCK, "flow", "rate"), columns, strict=True)))
        span = pl.int_ranges(pl.col(CLOCK).min(), pl.col(CLOCK).max() + 1).first().alias(CLOCK)
        years = seen.group_by(FIRM.alias("firm"), maintain_order=True).agg(span).explode(CLOCK)
        full = years.join(seen, on=CLOCK, how="left", maintain_order="left").with_columns(
            pl.col("flow").interpolate().over("firm").fill_null(0.0),
            pl.col("rate").forward_fill().backward_fill().over("firm"),
        )
        spent, decay = pl.col("flow"), pl.col("rate")
        start = spent if growth is None else spent * (1 + growth) / (growth + decay)
        stocks = pl.when(decay.is_not_null()).then(accumulate(start, spent, 1 - decay))
        return full.select(stocks).to_series().gather(full[CLOCK].search_sorted(seen[CLOCK]))

    return pl.map_batches([pl.col(CLOCK), known, rate], stock, return_dtype=pl.Float64)
