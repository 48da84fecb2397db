"""Yi's sample of Chinese manufacturers, and its moments net of year effects (section 3)."""

import math
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from firmfit.errors import InputError
from firmfit.etl import store
from firmfit.etl.options import check_options
from firmfit.etl.sample_builder import Sample, SampleBuilder
from firmfit.etl.variables.panel import or_zero
from firmfit.papers.yi2024 import figures, reports
from firmfit.papers.yi2024.stocks import BASE_YEAR, BOOKS, Asset, stocks
from firmfit.stats.definition import CustomMoment, Definition, Moment, UndefinedMoment
from firmfit.stats.design import design, quantile_influence, quantiles
from firmfit.stats.effects import Effects
from firmfit.stats.panel import Panel
from firmfit.stats.regression import Analyses
from firmfit.stats.sums import Sums, ratio_of_sums

_BALANCE_SHEET = (
    *("a001000000", "a001101000", "a001107000", "a001109000"),
    *("a002101000", "a002201000", "a002203000"),
)
_INCOME = ("b001300000", "b001207000", "b001211000")
_CASH_FLOW = ("d000103000", "d000104000", "d000105000")
_COMPANY = ("nnindcd", "markettype")
ITEMS: dict[str, tuple[str, ...]] = {
    "csmar.fs_combas": _BALANCE_SHEET,
    "csmar.fs_comins": _INCOME,
    "csmar.fs_comscfi": _CASH_FLOW,
    "csmar.trd_co": _COMPANY,
    "csmar.fn_fn020": ("fn02001", "fn02002", "fn02013"),
}
_PRICES = "china_investment_prices"
_OWN_PRICES = {"k": "china_equipment_prices", "h": "china_building_prices"}
_WITHOUT_NOTE = (
    "yi2024 needs the note on fixed assets, FN_Fn020, with Stkcd, Accper, Typrep, Fn02001, Fn02002 "
    "and Fn02013. No moment can do without it, even with --allow-missing. Download it from CSMAR, "
    "and load it with the statements."
)
_RELATIVE_SPIKE = 2.5
_EDGE_STEP = 0.05  # in a quintile's level, for a central difference


@dataclass(frozen=True)
class Options:
    first_year: int = 2003
    last_year: int = 2019
    min_years: int = 4
    trim: float = 0.01
    spike: float = 0.3  # the investment rate above which a year is a spike
    delta_k: float = 0.1275
    delta_h: float = 0.0487
    life_k: float = 15.0
    life_h: float = 30.0
    # The grid of elasticities of substitution on which the revenue function is estimated.
    sigma_low: float = 0.05
    sigma_high: float = 2.0
    sigma_points: int = 20
    instrument_lags: int = 1  # as in the paper's text; the author's slides have 2

    def __post_init__(self) -> None:
        check_options(
            self,
            min_years=(1, math.inf),
            trim=(0, 0.5),
            spike=(0, math.inf),
            delta_k=(0, 1),
            delta_h=(0, 1),
            life_k=(0, 200),
            life_h=(0, 200),
            sigma_low=(0.001, math.inf),
            sigma_high=(self.sigma_low, math.inf),
            sigma_points=(1, 1000),
            instrument_lags=(1, 3),
        )


def sample(data: Path, options: Options, allow_missing: bool = False) -> Sample:
    needed = (*_COMPANY, *_INCOME, *_CASH_FLOW, *_BALANCE_SHEET)
    separate = all(store.has_clean(data, f"series_{name}") for name in _OWN_PRICES.values())
    indexes = _OWN_PRICES if separate else dict.fromkeys("kh", _PRICES)
    note = "" if store.has_clean(data, "csmar_fixed_assets") else _WITHOUT_NOTE
    builder = SampleBuilder.for_study(
        data, "csmar", "yi2024", needed, (), allow_missing, ITEMS, [indexes["k"]], note
    )
    builder.apply_screens("yi2024", asdict(options))
    books = builder.read_table(data, "csmar_fixed_assets", ["stkcd", "year", *BOOKS])
    books = books.select(*BOOKS, firm="stkcd", year=pl.col("year").cast(pl.Int64))
    books = books.filter(pl.col("year").is_between(BASE_YEAR, options.last_year))
    if books.is_empty():
        raise InputError(
            f"The loaded fixed assets have no year from {BASE_YEAR} to {options.last_year}. "
            "Load FN_Fn020 for those years, or raise last_year."
        )
    prices = _prices(builder, data, indexes, range(BASE_YEAR, max(books["year"]) + 1))
    k = Asset(options.delta_k, options.life_k, prices["k"])
    builder.join(
        stocks(books, k, Asset(options.delta_h, options.life_h, prices["h"])), "firm", "year"
    )
    builder.apply_screens("yi2024", asdict(options), stage=2)
    if count := builder.frame["restarted"].sum():
        builder.notes.append(
            f"In {count:,} rows disposals exceed a capital stock, which starts again from its "
            "book value."
        )
    added_back = [or_zero(item) for item in (*_INCOME[1:], *_CASH_FLOW[1:])]
    builder.define(
        revenue=sum(added_back, pl.col("b001300000") + pl.col("d000103000")) / k.price(),
        assets=pl.col("a001000000"),
        cash=pl.col("a001101000") + or_zero(pl.coalesce("a001107000", "a001109000")),
        short_debt=or_zero("a002101000"),
        long_debt=or_zero("a002201000") + or_zero("a002203000"),
    )
    return builder.build()


def _prices(
    builder: SampleBuilder, data: Path, indexes: dict[str, str], years: range
) -> dict[str, dict[int, float]]:
    """Each asset's price by year, with BASE_YEAR at one."""
    prices = {}
    for asset, name in indexes.items():
        series = builder.read_national_series(data, name)
        if series is None:
            builder.notes.append(f"Capital and revenue are nominal, since {name} is not loaded.")
            return dict.fromkeys("kh", dict.fromkeys(years, 1.0))
        levels = dict(series.iter_rows())
        if uncovered := [year for year in years if year not in levels]:
            raise InputError(
                f"The series {name} has no value for {', '.join(map(str, uncovered))}, and the "
                f"capital stocks need {years[0]} to {years[-1]}. Load a longer one, or lower "
                "last_year."
            )
        prices[asset] = {year: levels[year] / levels[BASE_YEAR] for year in years}
    if indexes != _OWN_PRICES:
        builder.notes.append(
            "One price index deflates both assets, so relative_price misses the rise of building "
            f"prices over equipment's. For that, load {' and '.join(_OWN_PRICES.values())}."
        )
    return prices


def moments(options: Options) -> dict[str, Definition]:
    moment = partial(Moment, absorb=["year"], trim=options.trim or None)
    definitions: dict[str, Definition] = {
        "spike_k": moment("share", "investment_k", above=options.spike),
        "spike_h": moment("share", "investment_h", above=options.spike),
        "mean_h_k": moment("mean", "h_k"),
        "median_h_k": moment("quantile", "h_k", q=0.5),
        "autocorr_investment_k": moment("autocorr", "investment_k"),
        "autocorr_investment_h": moment("autocorr", "investment_h"),
        "skew_h_k": moment("skewness", "h_k"),
    }
    for quintile in range(1, 6):
        definitions[f"mean_h_k_q{quintile}"] = CustomMoment(
            f"mean h_k in capital quintile {quintile}, net of year effects; trim {options.trim:g}",
            ("h_k", "capital"),
            partial(_quintile_mean, moment("mean", "h_k"), quintile),
            options.trim,
        )
    for kind, sign in (("relative", 1), ("relative_negative", -1)):
        for asset in "kh":
            rate = f"investment_{asset}"
            definitions[f"{kind}_spike_{asset}"] = CustomMoment(
                f"share of {rate} beyond {sign * _RELATIVE_SPIKE:g} times the size of the firm's "
                f"mean, net of year effects; trim {options.trim:g}",
                (rate,),
                partial(_relative_spikes, moment("mean", rate), sign),
                options.trim,
            )
    return definitions


def _quintile_mean(h_k: Moment, quintile: int, panel: Panel) -> Sums:
    """The mean in a quintile of size. Its error includes that of the quintile's two edges."""
    capital = panel.column("capital")
    data = design(h_k, panel, capital > 0)
    size = Effects([panel.year[data.rows]], data.weight).remove(np.log(capital[data.rows]))

    def mean_between(levels: np.ndarray) -> Sums:
        low, high = quantiles(size, levels, data.weight)
        inside = data.weight * ((size > low) | (levels[0] == 0)) * (size <= high)
        if not inside.any():
            raise UndefinedMoment("capital takes too few values to have quintiles. Drop it.")
        return ratio_of_sums(panel, data.rows, inside * data.adjusted, inside)

    levels, through_edges = np.array([quintile - 1, quintile]) / 5, np.zeros(panel.rows)
    for level, step in zip(levels, _EDGE_STEP * np.eye(2), strict=True):
        if 0 < level < 1:
            change = mean_between(levels + step).value - mean_between(levels - step).value
            through_edges[data.rows] += change / (2 * _EDGE_STEP) * quantile_influence(size, level)
    return replace(mean_between(levels), adjustment=through_edges)


def _relative_spikes(rate: Moment, sign: int, panel: Panel) -> Sums:
    """Spikes against the firm's own mean rate (Power 1998), with the year effects held fixed."""
    data = design(rate, panel)
    firm_mean = data.adjusted - Effects([panel.firm[data.rows]], data.weight).remove(data.adjusted)
    is_spike = sign * data.adjusted > _RELATIVE_SPIKE * np.abs(firm_mean)
    return ratio_of_sums(panel, data.rows, data.weight * is_spike, data.weight)


def analyses(sample: Sample, options: Options) -> Analyses:
    """`values["revenue_function"]` is the estimate at the σ where the objective is least."""
    result = Analyses()
    frame, skipped = sample.frame, sample.skipped
    reports.describe(result, frame, options.trim)
    _draw_sample(result, frame, options.trim)
    if "revenue" in skipped:
        result.skipped["revenue_function"] = skipped["revenue"]
    else:
        sigmas = np.linspace(options.sigma_low, options.sigma_high, options.sigma_points)
        reports.revenue_function(result, frame, np.unique(sigmas).tolist(), options.instrument_lags)
    for name in (*reports.BALANCES, "assets"):
        if name in skipped:
            result.skipped[f"event study with {name}"] = skipped[name]
    if "assets" not in skipped:
        balances = [name for name in reports.BALANCES if name not in skipped]
        reports.event_study(result, frame, balances, options.spike, options.trim)
    return result


def _draw_sample(result: Analyses, frame: pl.DataFrame, trim: float) -> None:
    panel, h_k = Panel.from_frame(frame), Moment("mean", "h_k", absorb=["year"], trim=trim or None)
    try:
        by_quintile = [_quintile_mean(h_k, quintile, panel).value for quintile in range(1, 6)]
        result.figures.append(figures.composition(frame, trim, by_quintile))
    except UndefinedMoment as error:
        result.skipped["Figure 1"] = str(error)
    if frame["investment_k"].count() and frame["investment_h"].count():
        result.figures += figures.investment_rates(frame, trim)
    else:
        result.skipped["Figures A1 and A2"] = "an asset has no investment rate."
