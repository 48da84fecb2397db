"""Hennessy and Whited's sample, its ten splits and its twelve moments (appendix C)."""

import math
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.options import check_options
from firmfit.etl.sample_builder import Sample, SampleBuilder
from firmfit.etl.variables import finance
from firmfit.etl.variables.panel import FIRM, lag, or_zero, quantile_class, ratio
from firmfit.stats.definition import CustomMoment, Definition, Moment, UndefinedMoment
from firmfit.stats.design import design
from firmfit.stats.gmm import Autoregression, autoregression_moment, trimmed
from firmfit.stats.panel import Panel
from firmfit.stats.regression import Analyses
from firmfit.stats.statistics import value
from firmfit.stats.sums import Sums, ratio_of_sums
from firmfit.tables import Cell, Table

_POSITIVE = ("at", "ppegt", "sale")
_REPORTED = ("capxv", "oibdp", "ib", "dp", "dltt", "dlc", "che")
_OFTEN_BLANK = ("sppe", "sstk", "dvp", "dvc", "prstkc")
_INDEX_ITEMS = {
    "kz": ("ceq", "txdb", "prcc_f", "csho"),
    "cleary": ("act", "lct", "xint", "invt", "rect", "np", "ppent"),
}
_ACCOUNTS = (*_POSITIVE, *_REPORTED, *_OFTEN_BLANK)
_FOR_INDEXES = (*_INDEX_ITEMS["kz"], *_INDEX_ITEMS["cleary"])
ITEMS: dict[str, tuple[str, ...]] = {
    "comp.funda": ("curcd", "sich", *_ACCOUNTS, *_FOR_INDEXES),
    "comp.company": ("sic",),
}
_PRINTED_COSTS, _PRINTED_FEE = (0.091, 0.0004), 86_109  # Table I's λ1 and λ2, and the text's fee
# Each split's indicator, and the third of the firms that it keeps.
SPLITS = {
    "small": ("size", 1),
    "large": ("size", 3),
    **{
        f"{end}_{indicator}": (indicator, third)
        for indicator in ("dividends", "ww", "cleary", "kz")
        for end, third in (("low", 1), ("high", 3))
    },
}


@dataclass(frozen=True)
class Options:
    split: str = "full"
    issue_threshold: float = 0.0  # a sale of stock is an issue above this share of assets
    assets: str = "lagged"  # what flows are divided by: "lagged", as in the model, or "current"
    zero_fill: bool = False  # blank sppe, sstk, dvp, dvc and prstkc are zero, not grounds to drop
    first_year: int = 1988
    last_year: int = 2001
    min_years: int = 2
    trim: float = 0.02
    instrument_lags: int = 2  # lagged levels in each year of the income autoregression

    def __post_init__(self) -> None:
        check_options(
            self,
            split=["full", *SPLITS],
            issue_threshold=(0, math.inf),
            assets=["lagged", "current"],
            min_years=(1, math.inf),
            trim=(0, 0.5),
            instrument_lags=(1, 20),
        )


def sample(data: Path, options: Options, allow_missing: bool = False) -> Sample:
    indicator, third = SPLITS.get(options.split, ("", 0))
    needed = ("curcd", "sic", *_ACCOUNTS, *_INDEX_ITEMS.get(indicator, ()))
    builder = SampleBuilder.for_study(
        data, "compustat", "hennessy2007", needed, _FOR_INDEXES, allow_missing, ITEMS
    )
    parameters = asdict(options) | {
        "positive": _POSITIVE,
        "reported": _REPORTED if options.zero_fill else (*_REPORTED, *_OFTEN_BLANK),
        "thirds": [f"{indicator}_third"] if indicator else [],
        "third": third,
    }
    builder.apply_screens("hennessy2007", parameters)
    builder.add_deflator(data, "gdp_deflator", "Sizes and sales growth in the splits are nominal.")
    prices = pl.col("gdp_deflator") / pl.col("gdp_deflator").max()
    assets = lag("at") if options.assets == "lagged" else pl.col("at")
    builder.define(
        investment=ratio(pl.col("capxv") - or_zero("sppe"), assets),
        equity_issuance=ratio(or_zero("sstk"), assets),
        distributions=ratio(finance.DIVIDENDS + or_zero("prstkc"), assets),
        income=ratio("oibdp", assets),
        cash_flow=ratio(finance.CASH_FLOW, assets),
        leverage=ratio(finance.NET_DEBT, "at"),
        size=pl.col("at") / prices,
        dividends=ratio(finance.DIVIDENDS, "at"),
        ww=finance.whited_wu(prices),
        cleary=finance.cleary(deflator=prices),
        kz=finance.kaplan_zingales(),
    )
    builder.define(**{f"{name}_third": _third(name) for name, _ in SPLITS.values()})
    if indicator and (items := builder.missing_items([indicator])):
        # Skipping this rule would pass the full sample off as the split.
        raise InputError(
            f"The split {options.split} cannot be made without: {' '.join(items)}\n"
            "Add them to the WRDS query and run `firmfit load compustat` again."
        )
    builder.apply_screens("hennessy2007", parameters, stage=2)
    if not options.issue_threshold:
        builder.notes.append(
            "Any sale of stock counts as an issue, even employees' exercise of options. "
            "Set issue_threshold, such as 0.03, to count only larger ones."
        )
    return builder.build()


def _third(indicator: str) -> pl.Expr:
    """Each firm's tercile, by its median, so that a split keeps whole histories."""
    median = pl.col(indicator).median().over(FIRM)
    return quantile_class(median, 3, among=pl.when(FIRM.is_first_distinct()).then(median))


def moments(options: Options) -> dict[str, Definition]:
    moment = partial(Moment, trim=options.trim or None)
    income = partial(
        autoregression_moment, of="income", lags=options.instrument_lags, trim=options.trim
    )
    return {
        "mean_equity_issuance": moment("mean", "equity_issuance"),
        "var_equity_issuance": moment("var", "equity_issuance"),
        "var_investment": moment("var", "investment"),
        "freq_equity_issuance": moment("share", "equity_issuance", above=options.issue_threshold),
        "payout_ratio": CustomMoment(
            f"mean distributions over mean income; trim {options.trim:g}",
            ("distributions", "income"),
            partial(_payout_ratio, trim=options.trim),
            options.trim,
        ),
        "freq_negative_debt": moment("share", "leverage", below=0.0),
        "var_distributions": moment("var", "distributions"),
        "mean_leverage": moment("mean", "leverage"),
        "cov_investment_equity": moment("cov", "investment", on="equity_issuance"),
        "cov_investment_leverage": moment("cov", "investment", on="leverage"),
        "autocorr_income": income("persistence"),
        "sd_income_shock": income("shock_sd"),
    }


def _payout_ratio(panel: Panel, trim: float) -> Sums:
    """A ratio of means, since a firm's own ratio explodes where its income nears zero."""
    rows = design(Moment("cov", "distributions", on="income", trim=trim or None), panel)
    distributions, income = (rows.weight * column for column in rows.columns)
    if income.sum() <= 0:
        raise UndefinedMoment(
            "mean operating income is not positive in this sample. Drop the moment, or the split."
        )
    return ratio_of_sums(panel, rows.rows, distributions, income)


def _marginal_fees(frame: pl.DataFrame, threshold: float) -> Table:
    """Equation (34) at each firm-year's sales of stock, which are in millions of dollars."""
    lambda1, lambda2 = _PRINTED_COSTS
    fee = 1e6 * (1 - 1 / (1 + lambda1 + 2 * lambda2 * or_zero("sstk").clip(0)))
    is_issue = pl.col("equity_issuance") > threshold
    means = frame.select(every=fee.mean(), issues=fee.filter(is_issue).mean()).row(0)
    note = (
        "Dollars of underwriting fee for a further million of proceeds, at the paper's estimates "
        "for all firms. Sales of stock are taken as net of fees. The paper does not say over which "
        "firm-years it takes its mean."
    )
    columns = ("Fee", "All firm-years", "Those with an issue", "Paper")
    return Table("The sample's mean marginal fee", columns, [("Mean", *means, _PRINTED_FEE)], note)


def analyses(sample: Sample, options: Options) -> Analyses:
    """The income autoregression in full and, from the full sample, every split's moments."""
    result = Analyses()
    if "income" in sample.skipped:
        result.skipped["income autoregression"] = sample.skipped["income"]
    else:
        panel = Panel.from_frame(sample.frame)
        try:
            income = trimmed(panel, "income", options.trim)
            fit = Autoregression(panel, income, options.instrument_lags).fit("income")
            result.regressions["income"] = fit
        except UndefinedMoment as error:
            result.skipped["income autoregression"] = str(error)
    if options.split == "full" and "equity_issuance" not in sample.skipped:
        result.tables.append(_marginal_fees(sample.frame, options.issue_threshold))
    frames = {options.split: sample.frame}
    splits = SPLITS if options.split == "full" else {}
    for split, (indicator, third) in splits.items():
        if indicator in sample.frame.columns:
            frames[split] = sample.frame.filter(pl.col(f"{indicator}_third") == third)
        else:
            items = (*_ACCOUNTS, "sic", *_INDEX_ITEMS.get(indicator, ()))
            result.skipped[split] = ", ".join(i for i in items if i not in sample.frame.columns)
    definitions = {
        name: moment
        for name, moment in moments(options).items()
        if not sample.skipped.keys() & set(moment.variables)
    }
    for split, frame in frames.items():
        panel = Panel.from_frame(frame)
        values: dict[str, Cell] = {"rows": panel.rows, "firms": panel.firms}
        for name, moment in definitions.items():
            try:
                values[name] = value(moment, panel)
            except UndefinedMoment as error:
                values[name] = None
                result.skipped[f"{name} of {split}"] = str(error)
        result.values[split] = values
    for part in filter(None, (list(frames)[:5], list(frames)[5:])):  # two tables fit the page
        names = ("rows", "firms", *definitions)
        rows = [[name, *(result.values[split][name] for split in part)] for name in names]
        result.tables.append(Table("Moments by sample split", ("Moment", *part), rows))
    return result
