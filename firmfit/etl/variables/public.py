"""The public variables: each checks its arguments and evaluates an expression on the frame."""

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.variables import capital, finance, panel, real_estate
from firmfit.etl.variables.frames import (
    Frame,
    Values,
    check_rate,
    check_years,
    evaluate,
    numbers,
    price_series,
    select,
)

FIRM, YEAR = "gvkey", "fyear"


def lag(frame: Frame, column: str, years: int = 1, *, firm: str = FIRM, year: str = YEAR) -> Values:
    """The firm's `column` so many years earlier (later, if negative); missing without that year."""
    earlier = panel.lag(column, check_years(years, -1000))
    return evaluate(frame, firm, year, "lag", earlier, labels=[column])


def dhs_growth(
    frame: Frame, column: str, years: int = 1, *, firm: str = FIRM, year: str = YEAR
) -> Values:
    """The change over the average of both ends; missing if either is negative or both are zero."""
    return evaluate(
        frame, firm, year, "dhs_growth", panel.dhs_growth(column, check_years(years, 1))
    )


def log_growth(
    frame: Frame, column: str, years: int = 1, *, firm: str = FIRM, year: str = YEAR
) -> Values:
    """The change in the log; missing unless both ends are positive."""
    return evaluate(
        frame, firm, year, "log_growth", panel.log_growth(column, check_years(years, 1))
    )


def gross_leverage(frame: Frame, *, firm: str = FIRM, year: str = YEAR) -> Values:
    """(dltt + dlc) / at. No blank counts as zero."""
    return evaluate(frame, firm, year, "gross_leverage", panel.ratio(finance.DEBT, "at"))


def net_leverage(frame: Frame, *, firm: str = FIRM, year: str = YEAR) -> Values:
    """(dltt + dlc − che) / at. No blank counts as zero."""
    return evaluate(frame, firm, year, "net_leverage", panel.ratio(finance.NET_DEBT, "at"))


def payables_leverage(frame: Frame, *, firm: str = FIRM, year: str = YEAR) -> Values:
    """(dltt + dlc − che + ap) / at. No blank counts as zero."""
    owed = finance.NET_DEBT + pl.col("ap")
    return evaluate(frame, firm, year, "payables_leverage", panel.ratio(owed, "at"))


def net_equity_issuance(frame: Frame, *, firm: str = FIRM, year: str = YEAR) -> Values:
    """sstk − prstkc − dv, as an amount. Each blank counts as zero."""
    return evaluate(frame, firm, year, "net_equity_issuance", finance.NET_EQUITY_ISSUANCE)


def leases_from_rent(
    frame: Frame, *, rate: float = 0.1, firm: str = FIRM, year: str = YEAR
) -> Values:
    """Leased capital, at × last year's mrc1 / (dp + rate × at), after Eisfeldt and Rampini (2009).

    A blank mrc1 counts as zero. Zero from fiscal 2019, when leases came on the balance sheet.
    """
    check_rate("rate", rate)
    return evaluate(frame, firm, year, "leases_from_rent", finance.leases_from_rent(rate))


def leases_from_commitments(
    frame: Frame, *, rate: float = 0.1, firm: str = FIRM, year: str = YEAR
) -> Values:
    """mrc1 to mrc5, each with a fifth of mrcta, discounted at `rate`.

    Each blank counts as zero. Zero from fiscal 2019, when leases came on the balance sheet.
    """
    check_rate("rate", rate)
    value = finance.leases_from_commitments(rate)
    return evaluate(frame, firm, year, "leases_from_commitments", value)


def perpetual_inventory_capital(
    frame: Frame, *, depreciation: float = 0.06, firm: str = FIRM, year: str = YEAR
) -> Values:
    """ppent in the first year, then (1 − depreciation) × last year's stock + capx − sppe.

    A blank sppe counts as zero. It starts again from ppent after a gap, with a blank capx, and
    where sales of plant would leave nothing.
    """
    check_rate("depreciation", depreciation)
    stock = capital.perpetual_inventory(depreciation)
    return evaluate(frame, firm, year, "perpetual_inventory_capital", stock)


def knowledge_capital(
    frame: Frame,
    *,
    depreciation: float | str = 0.15,
    prior_growth: float | None = None,
    firm: str = FIRM,
    year: str = YEAR,
) -> Values:
    """Accumulated xrd (Peters and Taylor 2017). `depreciation` is a rate or a column of rates.

    A blank xrd counts as zero, but is interpolated where at is blank too, and so are gaps. The
    stock is zero before the first row, unless spending had always grown at `prior_growth`.
    """
    _check_prior_growth(prior_growth)
    if isinstance(depreciation, str):
        rates = numbers(select(frame, "depreciation", [depreciation]).to_series(), "depreciation")
        for rate in rates.drop_nulls().unique():
            check_rate(f"Each value of {depreciation}", rate)
    else:
        check_rate("depreciation", depreciation)
    decay = pl.col(depreciation) if isinstance(depreciation, str) else depreciation
    return evaluate(frame, firm, year, "knowledge_capital", capital.knowledge(decay, prior_growth))


def organisation_capital(
    frame: Frame,
    *,
    depreciation: float = 0.2,
    share: float = 0.3,
    prior_growth: float | None = None,
    firm: str = FIRM,
    year: str = YEAR,
) -> Values:
    """Accumulated `share` of xsga − xrd − rdip, or of xsga where xsga < xrd < cogs.

    Blank xrd and rdip count as zero. A blank xsga, gaps and the start are as in knowledge_capital.
    """
    check_rate("depreciation", depreciation)
    check_rate("share", share)
    _check_prior_growth(prior_growth)
    stock = capital.organisation(depreciation, prior_growth, share)
    return evaluate(frame, firm, year, "organisation_capital", stock)


def total_q(
    frame: Frame, *, intangibles: str | None = None, firm: str = FIRM, year: str = YEAR
) -> Values:
    """(prcc_f × csho + dltt + dlc − act) / (ppegt + intangible capital).

    Intangible capital is the column `intangibles`, or else intan (blank counts as zero) plus
    knowledge and organisation capital at their defaults.
    """
    built = capital.knowledge() + capital.organisation() + panel.or_zero("intan")
    stock = built if intangibles is None else pl.col(intangibles)
    return evaluate(frame, firm, year, "total_q", capital.total_q(stock))


def real_estate_value(
    frame: Frame,
    *,
    state_prices: Frame,
    cpi: Frame,
    msa_prices: Frame | None = None,
    base_year: int = 1993,
    firm: str = FIRM,
    year: str = YEAR,
) -> Values:
    """Market value of the real estate held in `base_year` (Chaney, Sraer and Thesmar 2012).

    Prices have the columns region, year and value; `cpi` needs no region. The column state picks
    the index, or after `base_year` the column msa if `msa_prices` is given. No blank counts as
    zero. Missing before `base_year`, and where an index has no value.
    """
    if type(base_year) is not int:
        raise InputError(f"base_year must be a whole year such as 1993, not {base_year!r}.")
    states = local = price_series(state_prices, "state_prices", regional=True)
    if msa_prices is not None:
        local = price_series(msa_prices, "msa_prices", regional=True)
        local = local.with_columns(real_estate.region_name("region"))
    if not all((series["year"] == base_year).any() for series in (states, local)):
        raise InputError(f"The house prices have no value for {base_year}. Give a longer series.")
    held = real_estate.base_value(states, price_series(cpi, "cpi", regional=False), base_year)
    price = real_estate.local_price(local, "state" if msa_prices is None else "msa", base_year)
    value = pl.when(base_year <= panel.YEAR).then(held * price)
    return evaluate(frame, firm, year, "real_estate_value", value, labels=["state", "msa"])


def kaplan_zingales(frame: Frame, *, firm: str = FIRM, year: str = YEAR) -> Values:
    """The Kaplan-Zingales index as in Hennessy and Whited (2007). High is constrained.

    Blank dvp, dvc and txdb count as zero.
    """
    return evaluate(frame, firm, year, "kaplan_zingales", finance.kaplan_zingales())


def whited_wu(frame: Frame, *, firm: str = FIRM, year: str = YEAR) -> Values:
    """The Whited-Wu index as in Hennessy and Whited (2007). High is constrained.

    Blank dvp and dvc count as zero. Industry growth is that of the frame's own firms in each
    three-digit sic. Amounts are taken as they are, in millions: deflate them first for real growth.
    """
    return evaluate(frame, firm, year, "whited_wu", finance.whited_wu())


def cleary(frame: Frame, *, tax_rate: float = 0.4, firm: str = FIRM, year: str = YEAR) -> Values:
    """Minus Cleary's (1999) score, as in Hennessy and Whited (2007). High is constrained.

    Blank xint, dvp, invt, rect and np count as zero.
    """
    check_rate("tax_rate", tax_rate, high=0.99)
    return evaluate(frame, firm, year, "cleary", finance.cleary(tax_rate))


def _check_prior_growth(growth: float | None) -> None:
    if growth is not None:
        check_rate("prior_growth", growth)
