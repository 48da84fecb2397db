"""The sample and moments of Catherine, Chaney, Huang, Sraer and Thesmar (2022)."""

import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import polars as pl

from firmfit.errors import InputError, unknown
from firmfit.etl import store
from firmfit.etl.options import check_options
from firmfit.etl.sample_builder import Sample, SampleBuilder
from firmfit.etl.variables import capital, finance, real_estate
from firmfit.etl.variables.panel import FIRM, YEAR, lag, log_growth, or_zero, quantile, ratio
from firmfit.papers.catherine2022 import controls, printed
from firmfit.papers.catherine2022.definitions import EXTRA_ITEMS, RATIOS, accounts
from firmfit.stats.covariance import cluster_influence
from firmfit.stats.definition import Definition, Moment, UndefinedMoment
from firmfit.stats.panel import Panel
from firmfit.stats.regression import Analyses, regress
from firmfit.stats.statistics import statistic
from firmfit.tables import Cell

_ACCOUNTS = (
    *("at", "dltt", "dlc", "che", "sale", "ppent", "capx", "ib", "dp", "oibdp"),
    *("prcc_c", "csho", "ceq", "txdb", "sstk", "prstkc", "dv", *real_estate.ITEMS),
)
_WITHOUT_TOTAL_Q = {"intangible": ("intan", "prcc_f", "act"), "all": ("intan",)}
_OTHERS = tuple(
    dict.fromkeys(i for items in (*EXTRA_ITEMS.values(), *_WITHOUT_TOTAL_Q.values()) for i in items)
)
_TOTAL_Q = ("k_int", "k_int_offbs", "q_tot")
ITEMS: dict[str, tuple[str, ...]] = {
    "comp.funda": ("curcd", "sich", *_ACCOUNTS, *_OTHERS),
    "comp.company": ("sic", "state", "city"),
    "totalq.total_q": _TOTAL_Q,
}
OPTIONAL_COLUMNS = ("msa", "msa_code")  # which a user may add to the download
_VALUE_ADDED = 0.6  # as a share of sales
_STOCK_START = 1981
_MODEL_CONTROLS = ("inverse_capital", "price", "cash_flow", "q", "tobins_q")


@dataclass(frozen=True)
class Options:
    definition: str = "standard"
    weighting: str = "equal"  # or "assets": of mean leverage and the slope
    local_prices: str = "state"  # or "msa", given a column msa_code of metropolitan codes
    first_year: int = 1993
    last_year: int = 2007
    base_year: int = 1993  # the last in which Compustat splits depreciation by kind of asset
    min_years: int = 3
    winsorize_iqr: float = 5.0  # interquartile ranges from the median; 0 leaves the tails
    tax_rate: float = 0.3  # at which intangible spending was deducted from cash flow
    depreciation: float = 0.06
    rd_depreciation: float = 0.15
    intangible_start: str = "zero"  # or "steady": as if spending had grown at prior_growth
    prior_growth: float = 0.1
    model_controls: str = "inverse_capital"  # of the slope on the model's firms; or "none"

    def __post_init__(self) -> None:
        rates = ("tax_rate", "depreciation", "rd_depreciation", "prior_growth")
        check_options(
            self,
            definition=list(EXTRA_ITEMS),
            weighting=["equal", "assets"],
            local_prices=["state", "msa"],
            min_years=(1, math.inf),
            winsorize_iqr=(0, math.inf),
            intangible_start=["zero", "steady"],
            **dict.fromkeys(rates, (0, 1)),
        )
        model_controls(self.model_controls)
        if not self.first_year <= self.base_year <= self.last_year:
            raise InputError("base_year must lie between first_year and last_year. Change one.")


def model_controls(option: str) -> list[str]:
    names = [] if option == "none" else str(option).replace(",", " ").split()
    for name in names:
        if name not in _MODEL_CONTROLS:
            raise unknown("control", name, (*_MODEL_CONTROLS, "none"), "model_controls")
    return list(dict.fromkeys(names))


def sample(data: Path, options: Options, allow_missing: bool = False) -> Sample:
    has_total_q = store.has_clean(data, "total_q")
    needed = ["curcd", "sic", "state", *_ACCOUNTS, *EXTRA_ITEMS[options.definition]]
    if not has_total_q:
        needed += _WITHOUT_TOTAL_Q.get(options.definition, ())
    series = ["state_prices", "cpi"]
    area = _area_column(data)
    if options.local_prices == "msa":
        series.append("msa_prices")
        if not area:
            raise InputError(
                "local_prices = 'msa' needs a column msa_code, with the metropolitan code of each "
                "firm's head office. Compustat has none, and its item msa is an amount. Add the "
                "codes to the extract, or use 'state'."
            )
    optional = (*_OTHERS, *area, "city")
    builder = SampleBuilder.for_study(
        data, "compustat", "catherine2022", needed, optional, allow_missing, ITEMS, series
    )
    if area:
        builder.frame = builder.frame.with_columns(msa=area[0])
    builder.apply_screens("catherine2022", asdict(options))
    _add_intangibles(builder, data, options, has_total_q)
    _add_real_estate(builder, data, options, series)
    books = accounts(options.tax_rate)
    ratios = {
        f"{kind}_{name}": value for name in books for kind, value in books[name].ratios().items()
    }
    ratios |= {
        "growth_1y": log_growth("sale"),
        "growth_5y": log_growth("sale", 5),
        "net_issuance": ratio(finance.NET_EQUITY_ISSUANCE, _VALUE_ADDED * pl.col("sale")),
        "real_estate_share": ratio("real_estate_value", "at"),
    }
    builder.define(
        leases=finance.leases_from_rent(),
        capital_stock=capital.perpetual_inventory(options.depreciation, YEAR >= _STOCK_START),
        age=YEAR - YEAR.min().over(FIRM),
        assets=books[options.definition].assets,
        asset_weight=1 + lag(pl.when(pl.col("at") >= 0).then("at")),
        **ratios,
    )
    builder.apply_screens("catherine2022", asdict(options), stage=2)
    if options.winsorize_iqr:
        _winsorize(
            builder, [name for name in ratios if builder.has_columns(name)], options.winsorize_iqr
        )
    builder.define(
        equity_issuance=pl.col("net_issuance").clip(lower_bound=0),
        **{kind: pl.col(f"{kind}_{options.definition}") for kind in RATIOS},
    )
    if items := builder.missing_items(controls.INPUTS):
        # The slope needs all of them, so one entry says it for the whole list.
        builder.skip(controls.CONTROLS[0], items)
    else:
        builder.define(**controls.classes(options.base_year))
        builder.frame = builder.frame.with_columns(**controls.interactions())
    if builder.has_columns("real_estate_value"):
        valued = builder.frame.filter(pl.col("real_estate_value").is_not_null())["firm"].n_unique()
        builder.notes.append(
            f"Real estate has a value for {valued:,} of {builder.attrition[-1].firms:,} firms, at "
            f"{options.local_prices} prices; the rest lack its items or a price index."
        )
    return builder.build()


def _area_column(data: Path) -> list[str]:
    """The loaded column of metropolitan codes, if there is one."""
    loaded = store.read_clean(data, "compustat", OPTIONAL_COLUMNS).frame
    if "msa_code" in loaded.columns:
        return ["msa_code"]
    return ["msa"] if "msa" in loaded.columns and real_estate.are_area_codes(loaded["msa"]) else []


def _add_intangibles(
    builder: SampleBuilder, data: Path, options: Options, has_total_q: bool
) -> None:
    if has_total_q:
        loaded = [name for name in _TOTAL_Q if name in store.clean_columns(data, "total_q")]
        if missing := [name for name in _TOTAL_Q if name not in loaded]:
            raise InputError(
                f"The loaded total-Q table lacks: {' '.join(missing)}\n"
                "Add them to the WRDS query of totalq.total_q, and load it again."
            )
        table = builder.read_table(data, "total_q", ["gvkey", "fyear", *loaded])
        builder.join(
            table.select("gvkey", *loaded, year=pl.col("fyear").cast(int)), "gvkey", "year"
        )
        builder.notes.append("Intangible capital and total Q come from the loaded total-Q table.")
        return
    growth = options.prior_growth if options.intangible_start == "steady" else None
    builder.define(
        k_int_offbs=capital.knowledge_capital(options.rd_depreciation, growth)
        + capital.organisation_capital(growth=growth),
        k_int=pl.col("k_int_offbs") + or_zero("intan"),
        q_tot=capital.total_q(pl.col("k_int")),
    )
    if builder.has_columns("k_int_offbs"):
        builder.notes.append(
            "No total-Q table is loaded, so intangible capital is built from the loaded years, "
            f"from {builder.frame.select(YEAR.min()).item()} on."
        )


def _add_real_estate(
    builder: SampleBuilder, data: Path, options: Options, series: list[str]
) -> None:
    loaded = {
        name: builder.read_national_series(data, name)
        if name == "cpi"
        else builder.read_series(data, name)
        for name in series
    }
    prices = {name: table for name, table in loaded.items() if table is not None}
    if unloaded := [name for name in series if name not in prices]:
        builder.skip("price", sorted([*unloaded, *builder.missing_items(["state"])]))
        builder.skip(
            "real_estate_value", [*unloaded, *builder.missing_items(["state", *real_estate.ITEMS])]
        )
        return
    local = prices[f"{options.local_prices}_prices"]
    last = min(options.last_year, builder.frame.select(YEAR.max()).item())
    if uncovered := sorted(set(range(options.base_year, last + 1)) - set(local["year"])):
        raise InputError(
            f"The series {options.local_prices}_prices has no value for "
            f"{', '.join(map(str, uncovered))}. Load a longer one, or narrow the sample's years."
        )
    held = real_estate.base_value(prices["state_prices"], prices["cpi"], options.base_year)
    builder.define(
        price=real_estate.local_price(local, options.local_prices, options.base_year),
        real_estate_value=pl.when(options.base_year <= YEAR).then(held * pl.col("price")),
    )


def _winsorize(builder: SampleBuilder, names: list[str], ranges: float) -> None:
    """Clip each variable at this many interquartile `ranges` from its median."""
    for name in names:
        quartiles = {str(level): quantile(name, level) for level in (0.25, 0.5, 0.75)}
        low, median, high = builder.frame.select(**quartiles).row(0)
        if median is None:
            continue
        if low == high:
            builder.notes.append(f"{name} is not winsorised: its interquartile range is zero.")
            continue
        distance = ranges * (high - low)
        builder.define(**{name: pl.col(name).clip(median - distance, median + distance)})


def _slope(suffix: str, weight: str | None) -> Moment:
    return Moment(
        "slope",
        f"investment{suffix}",
        on=f"real_estate{suffix}",
        controls=[f"cash_flow{suffix}", f"q{suffix}"],
        partial=controls.CONTROLS,
        absorb=["firm", "year"],
        weight=weight,
    )


def moments(options: Options) -> dict[str, Definition]:
    weight = "asset_weight" if options.weighting == "assets" else None
    return {
        "sd_growth_1y": Moment("sd", "growth_1y"),
        "sd_growth_5y": Moment("sd", "growth_5y"),
        "autocorr_investment": Moment("autocorr", "investment"),
        "mean_equity_issuance": Moment("mean", "equity_issuance"),
        "mean_real_estate": Moment("mean", "real_estate_share"),
        "investment_real_estate_slope": _slope("", weight),
        "mean_leverage": Moment("mean", "leverage", weight=weight),
    }


def analyses(sample: Sample, options: Options) -> Analyses:
    """Leverage and the slope under every definition and both weightings, and city-year effects."""
    result = Analyses()
    panel = Panel.from_frame(sample.frame)

    def estimate(label: str, moment: Moment, definition: str) -> dict[str, Cell]:
        if missing := [name for name in moment.variables if name not in sample.frame.columns]:
            items = {item for name in missing for item in sample.skipped.get(name, "").split(", ")}
            extra = (*EXTRA_ITEMS[definition], *_WITHOUT_TOTAL_Q.get(definition, ()))
            items |= {item for item in extra if item not in sample.frame.columns}
            result.skipped[label] = ", ".join(sorted(items - {""}))
            return {"value": None, "se": None}
        try:
            if moment.on is None:
                mean = statistic(moment, panel)
                by_firm = cluster_influence(label, mean, panel.clusters("firm"))
                return {"value": mean.value, "se": math.hypot(*by_firm)}
            regressors = [moment.on, *moment.controls]
            fit = regress(
                panel, moment.of, regressors, moment.absorb, moment.partial, moment.weight
            )
        except UndefinedMoment as error:
            result.skipped[label] = str(error)
            return {"value": None, "se": None}
        result.regressions[label] = fit
        return {"value": float(fit.params.iloc[0]), "se": float(fit.std_errors.iloc[0])}

    for weighting, weight in (("equal", None), ("assets", "asset_weight")):
        rows: list[list[Cell]] = []
        for name in EXTRA_ITEMS:
            mean = Moment("mean", f"leverage_{name}", weight=weight)
            leverage = estimate(f"leverage_{name}_{weighting}", mean, name)
            slope = estimate(f"slope_{name}_{weighting}", _slope(f"_{name}", weight), name)
            result.values.setdefault(weighting, {})[name] = {"leverage": leverage, "slope": slope}
            rows.append([name, *leverage.values(), *slope.values()])
        result.tables.append(printed.definitions_table(rows, is_weighted=bool(weight)))

    labels = [f"slope_{options.definition}_{options.weighting}", "slope_city_year"]
    city = next((name for name in ("msa", "city") if name in sample.frame.columns), None)
    if city is None:
        result.skipped["slope_city_year"] = "city"
    else:
        weight = None if options.weighting == "equal" else "asset_weight"
        effect = "msa:year" if city == "msa" else "state:city:year"
        moment = replace(_slope(f"_{options.definition}", weight), absorb=["firm", effect])
        result.values["city_year"] = estimate("slope_city_year", moment, options.definition)
    fits = [result.regressions.get(label) for label in labels]
    if any(fits):
        settings = options.definition, options.weighting, options.local_prices
        result.tables.append(printed.city_year_table(fits, *settings, city))
    return result
