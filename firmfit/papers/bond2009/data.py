"""Investment, Q and cash flow, from Compustat or from three columns of a loaded panel."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from firmfit.errors import InputError, unknown
from firmfit.etl import store
from firmfit.etl.options import check_options
from firmfit.etl.sample import Where, refine_sample, user_sample
from firmfit.etl.sample_builder import Sample, SampleBuilder
from firmfit.etl.variables.capital import total_q
from firmfit.etl.variables.finance import CASH_FLOW
from firmfit.etl.variables.panel import lag, ratio, trimmed
from firmfit.stats.definition import Definition, Moment, UndefinedMoment
from firmfit.stats.panel import Panel
from firmfit.stats.regression import Analyses, regress
from firmfit.tables import Cell, Table

_ACCOUNTS = ("ppegt", "capx", "ib", "dp", "prcc_f", "csho", "dltt", "dlc", "act")
ITEMS: dict[str, tuple[str, ...]] = {
    "comp.funda": ("curcd", "sich", *_ACCOUNTS),
    "comp.company": ("sic",),
}
VARIABLES = ("investment", "q", "cash_flow")
EFFECTS = {"none": (), "year": ("year",), "firm_year": ("firm", "year")}


@dataclass(frozen=True)
class Options:
    # Columns of the loaded panel; without them the variables come from Compustat.
    investment: str = ""
    q: str = ""
    cash_flow: str = ""
    first_year: int = 1950
    last_year: int = 2050
    min_capital: float = 5.0  # Compustat only: the least ppegt, in millions
    trim: float = 0.01
    effects: str = "none"  # removed from slopes, variances and autocorrelations

    def __post_init__(self) -> None:
        check_options(self, min_capital=(0, math.inf), trim=(0, 0.5), effects=list(EFFECTS))
        unnamed = [name for name in VARIABLES if not getattr(self, name)]
        if 0 < len(unnamed) < len(VARIABLES):
            raise InputError(
                f"A panel needs all three of its columns named. Set {' and '.join(unnamed)} too."
            )


def sample(data: Path, options: Options, allow_missing: bool = False) -> Sample:
    parameters = asdict(options) | {"compustat": not options.q, "known": VARIABLES}
    if options.q:
        builder = _from_panel(data, {name: getattr(options, name) for name in VARIABLES})
    else:
        needed = ("curcd", "sic", *_ACCOUNTS)
        builder = SampleBuilder.for_study(
            data, "compustat", "bond2009", needed, (), allow_missing, ITEMS
        )
        builder.apply_screens("bond2009", parameters)
        builder.define(
            investment=ratio("capx", lag("ppegt")),
            q=lag(total_q(pl.lit(0.0))),
            cash_flow=ratio(CASH_FLOW, lag("ppegt")),
        )
    builder.apply_screens("bond2009", parameters, stage=2)
    return builder.build()


def _from_panel(data: Path, columns: dict[str, str]) -> SampleBuilder:
    loaded = store.clean_columns(data, "panel")
    for column in columns.values():
        if column not in loaded:
            raise unknown("column", column, loaded, "the loaded panel")
    builder = SampleBuilder.from_table(data, "panel")
    for name, column in columns.items():
        if not builder.frame[column].dtype.is_numeric():
            raise InputError(f"The panel's {column} is not numeric. Name another for {name}.")
    # All at once, since a column may bear the name of another of the three.
    builder.frame = builder.frame.with_columns(
        pl.col(column).cast(pl.Float64).alias(name) for name, column in columns.items()
    )
    return builder


def user_panel(
    options: Mapping[str, Any], data: Path, where: Where, variables: Mapping[str, str]
) -> Sample:
    """The sample of a study file with source = "panel", which defines the variables in SQL."""
    panel = user_sample(data, "panel", where, variables)
    if missing := [name for name in VARIABLES if name not in panel.frame.columns]:
        raise InputError(
            f"The panel has no column called {' or '.join(missing)}. Define it under "
            f'[variables], as in {missing[0]} = "COLUMN".'
        )
    years = f"year BETWEEN {options['first_year']} AND {options['last_year']}"
    return refine_sample(panel, [years, *(f"{name} IS NOT NULL" for name in VARIABLES)], {})


def moments(options: Options) -> dict[str, Definition]:
    level = partial(Moment, trim=options.trim or None)
    within = partial(level, absorb=EFFECTS[options.effects])
    return {
        "mean_q": level("mean", "q"),
        "mean_investment": level("mean", "investment"),
        "q_slope": within("slope", "investment", on="q", controls=["cash_flow"]),
        "cash_flow_slope": within("slope", "investment", on="cash_flow", controls=["q"]),
        "mean_cash_flow": level("mean", "cash_flow"),
        **{f"var_{name}": within("var", name) for name in VARIABLES},
        **{f"autocorr_{name}": within("autocorr", name) for name in VARIABLES},
        # Two autocorrelations tell the persistent shock from the transitory one.
        "autocorr2_cash_flow": within("autocorr", "cash_flow", lag=2),
    }


def analyses(sample: Sample, options: Options) -> Analyses:
    """The regression of investment on Q and cash flow, under each choice of effects."""
    result = Analyses()
    if missing := [name for name in VARIABLES if name in sample.skipped]:
        result.skipped["Q regressions"] = ", ".join(sample.skipped[name] for name in missing)
        return result
    variables = {name: trimmed(name, options.trim) for name in VARIABLES}
    panel = Panel.from_frame(sample.frame.select("firm", "year", **variables, constant=1))
    rows: list[list[Cell]] = []
    for name, effects in EFFECTS.items():
        try:
            fit = regress(panel, "investment", ["q", "cash_flow"], effects or ["constant"])
        except UndefinedMoment as error:
            result.skipped[f"Q regression with effects {name}"] = str(error)
            continue
        result.regressions[name] = fit
        values = result.values[name] = {}
        for regressor in ("q", "cash_flow"):
            values[f"{regressor}_slope"] = float(fit.params[regressor])
            values[f"{regressor}_slope_se"] = float(fit.std_errors[regressor])
        rows.append([name, *values.values(), int(fit.nobs)])
    columns = ("Effects", "Q", "Std. error", "Cash flow", "Std. error", "Rows")
    note = "Standard errors, in parentheses, are clustered by firm."
    result.tables.append(Table("Investment on Q and cash flow", columns, rows, note))
    return result
