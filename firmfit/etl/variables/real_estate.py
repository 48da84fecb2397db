"""The market value of a firm's real estate (Chaney, Sraer and Thesmar 2012)."""

import polars as pl

from firmfit.etl.variables.panel import FIRM_YEAR, YEAR, look_up, positive, ratio

ITEMS = ("ppegt", "fatn", "fate", "fato", "fatl", "fatb", "fatp", "fatc", "dpacb")
BUILDING_LIFE = 40
# Compustat rounds to thousandths, so a difference of five items may miss zero by this much.
_ROUNDING = 0.0025


def value_in_year(value: pl.Expr, year: int) -> pl.Expr:
    """Return the firm's `value` in `year`, on each of its rows."""
    # A look-up, since a window would confine any quantile or rank in `value` to the one firm.
    return look_up(value, pl.col(FIRM_YEAR) - YEAR + year)


def _price(series: pl.DataFrame, year: pl.Expr, region: pl.Expr | None = None) -> pl.Expr:
    """Look up a price in a series (region, year, value); null where it has no positive value."""

    def key(region: pl.Expr | None, year: pl.Expr) -> pl.Expr:
        text = year.cast(pl.Int64).cast(pl.String)
        return text if region is None else pl.concat_str(region, text, separator=" ")

    series_key = key(None if region is None else pl.col("region"), pl.col("year"))
    table = series.select(key=series_key, value=positive("value")).drop_nulls()
    return key(region, year).replace_strict(
        table["key"], table["value"], default=None, return_dtype=pl.Float64
    )


def region_name(name: str) -> pl.Expr:
    """Return a region as text, whether its code was read as text, an integer or a decimal."""
    return pl.col(name).cast(pl.String).str.strip_chars().str.strip_suffix(".0")


def local_price(prices: pl.DataFrame, region: str, base_year: int) -> pl.Expr:
    """Return each year's price over that of `base_year`, where the firm was in `base_year`."""
    home = value_in_year(region_name(region), base_year)
    return _price(prices, YEAR, home) / _price(prices, pl.lit(base_year), home)


def base_value(state_prices: pl.DataFrame, cpi: pl.DataFrame, base_year: int) -> pl.Expr:
    """Return book value in `base_year`, inflated from the year when the buildings were bought."""
    rest = pl.col("ppegt") - pl.col("fatn") - pl.col("fate") - pl.col("fato") - pl.col("fatl")
    parts = pl.col("fatb") + pl.col("fatp") + pl.col("fatc")
    book = pl.coalesce(
        pl.when(rest > _ROUNDING).then(rest).when(rest >= -_ROUNDING).then(0.0),
        pl.when(parts >= 0).then(parts),
    )
    depreciated_share = pl.when(pl.col("dpacb") >= 0).then(ratio("dpacb", "fatb"))
    bought = base_year - (BUILDING_LIFE * depreciated_share + 1e-9).floor()
    # House prices begin in 1975; consumer prices carry older buildings up to then.
    start = bought.clip(lower_bound=state_prices.select(pl.min("year")).item())
    cpi_rise = pl.when(bought < start).then(_price(cpi, start) / _price(cpi, bought)).otherwise(1)
    state = region_name("state")
    house_rise = _price(state_prices, pl.lit(base_year), state) / _price(state_prices, start, state)
    return value_in_year(
        pl.when(book == 0).then(0.0).otherwise(book * cpi_rise * house_rise), base_year
    )


def are_area_codes(msa: pl.Series) -> bool:
    """Compustat's own item msa is the marketable securities adjustment, and is mostly zero.

    Metropolitan codes are whole numbers from 40 up.
    """
    known = msa.drop_nulls()
    if not known.dtype.is_numeric():
        return len(known) > 0
    return len(known) > 0 and bool(((known >= 40) & (known % 1 == 0)).all())
