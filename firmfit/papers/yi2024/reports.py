"""What the paper reports about its data: Tables 1, A1 and A2, and the event study of A.4."""

from collections.abc import Sequence
from dataclasses import asdict

import polars as pl

from firmfit.etl.variables.panel import lag, positive, quantile, sort_panel, trimmed
from firmfit.papers.yi2024 import figures
from firmfit.papers.yi2024.revenue import PARAMETERS, RevenueFunction
from firmfit.stats.definition import UndefinedMoment
from firmfit.stats.panel import Panel
from firmfit.stats.regression import Analyses, regress
from firmfit.tables import Cell, Table

BALANCES = ("cash", "long_debt", "short_debt")
# Years since the spike. A row two years before one has a spike in its second lead.
_EVENT_YEARS = {"before_2": -2, "before_1": -1, "during": 0, "after_1": 1, "after_2": 2}
_BALANCED_YEARS = 5


def describe(result: Analyses, frame: pl.DataFrame, trim: float) -> None:
    rates = ("investment", "investment_k", "investment_h", "h_k", "relative_price")
    variables = {name: trimmed(name, trim) for name in rates}
    variables |= {f"log {n}": positive(n).log() for n in ("revenue", "k", "h") if n in frame}
    rows: list[list[Cell]] = []
    for name, variable in variables.items():
        values = frame.select(x=variable).drop_nulls()
        if len(values) < 2:
            result.skipped[f"description of {name}"] = "it has fewer than two values."
            continue
        quartiles = values.select(**{str(q): quantile("x", q) for q in (0.25, 0.5, 0.75)}).row(0)
        numbers = values["x"].to_numpy()
        rows.append([name, float(numbers.mean()), float(numbers.std()), *quartiles, len(values)])
        if name == "relative_price":
            result.values[name] = {"mean": rows[-1][1], "median": quartiles[1]}
    columns = ("Variable", "Mean", "s.d.", "25%", "Median", "75%", "Rows")
    result.tables.append(Table("Investment and capital (Table 1)", columns, rows))


def revenue_function(
    result: Analyses, frame: pl.DataFrame, sigmas: Sequence[float], lags: int = 1
) -> None:
    complete = pl.all_horizontal(pl.col("revenue", "k", "h") > 0)
    recent = frame.filter(complete, pl.col("year") > pl.col("year").max() - _BALANCED_YEARS)
    balanced = recent.filter(pl.len().over("firm") == _BALANCED_YEARS)
    _over_sigma(result, "revenue_function", "Revenue function (Table A1)", frame, sigmas, lags)
    if fits := result.values.get("revenue_function_grid"):
        result.figures.append(figures.revenue_function(fits))
    title = f"Revenue function, balanced panel of the last {_BALANCED_YEARS} years (Table A2)"
    _over_sigma(result, "revenue_function_balanced", title, balanced, sigmas, lags)


def _over_sigma(
    result: Analyses, key: str, title: str, frame: pl.DataFrame, sigmas: Sequence[float], lags: int
) -> None:
    try:
        if frame.is_empty():
            raise UndefinedMoment("no firm has positive revenue and capital in all of its years.")
        function = RevenueFunction(Panel.from_frame(frame), lags)
    except UndefinedMoment as error:
        result.skipped[key] = str(error)
        return
    fits = []
    for sigma in sigmas:
        try:
            fits.append(function.estimate(sigma))
        except UndefinedMoment as error:
            result.skipped[f"{key} at sigma {sigma:.4g}"] = str(error)
    interior = [fit for fit in fits if fit.converged and not fit.on_bound]
    if rejected := [f"{fit.sigma:.4g}" for fit in fits if fit not in interior]:
        result.warnings.append(
            f"{title}: at σ = {', '.join(rejected)} the search ended on a bound or did not "
            "converge. Those estimates are not considered, and their standard errors do not hold."
        )
    result.values[f"{key}_grid"] = [asdict(fit) for fit in fits]
    note = f"Two-step GMM on {function.rows:,} rows of {function.firms:,} firms, clustered by firm."
    note += (
        f" The instruments are log k and log h, and their lags and log revenue's up to t − {lags}."
        " σ is the elasticity of substitution, ρ the persistence of the revenue shock z, α the "
        "curvature of revenue, and a the share of capital other than real estate. J is the GMM "
        "criterion, and s.e. the standard error of the column before."
    )
    if interior:
        best = min(interior, key=lambda fit: fit.objective)
        result.values[key] = asdict(best)
        note += f" J is least at σ = {best.sigma:.4g}."
    else:
        result.skipped[key] = "no σ gave an estimate inside the bounds."
    rows: list[list[Cell]] = []
    for fit in fits:
        estimates = [x for name in PARAMETERS for x in (getattr(fit, name), fit.se[name])]
        rows.append([fit.sigma, *estimates, fit.sigma_z, fit.objective])
    columns = ("σ", "ρ", "s.e.", "α", "s.e.", "a", "s.e.", "s.d. of z's shock", "J")
    result.tables.append(Table(title, columns, rows, note))


def event_study(
    result: Analyses, frame: pl.DataFrame, balances: Sequence[str], spike: float, trim: float
) -> None:
    """Cash and debt around spikes. Ownership is a snapshot, so the firm effects absorb it."""
    logs = {f"log_{name}": positive(name).log() for name in (*balances, "assets")}
    rate = pl.col("rate")
    base = sort_panel(frame).with_columns(**logs, rate=trimmed("investment", trim))
    for sign, event in (("positive", rate > spike), ("negative", rate < -spike)):
        around = {name: lag(event.cast(pl.Float64), n) for name, n in _EVENT_YEARS.items()}
        panel = Panel.from_frame(base.with_columns(**around))
        rows: list[list[Cell]] = []
        for name in balances:
            label = f"{name}_around_{sign}_spikes"
            try:
                fit = regress(panel, f"log_{name}", [*around, "log_assets"], ["firm", "year"])
            except UndefinedMoment as error:
                result.skipped[label] = str(error)
                continue
            result.regressions[label] = fit
            values, errors = (
                fit.params[list(around)].tolist(),
                fit.std_errors[list(around)].tolist(),
            )
            path = {"years": list(_EVENT_YEARS.values()), "value": values, "se": errors}
            result.values.setdefault("event_study", {}).setdefault(sign, {})[name] = path
            rows += [[f"log {name}", *values, int(fit.nobs)], ["s.e.", *errors, None]]
        if rows:
            columns = ("Years since the spike", "-2", "-1", "0", "1", "2", "Rows")
            note = "With firm and year effects and log assets. Zero balances have no log."
            result.tables.append(Table(f"Cash and debt around {sign} spikes", columns, rows, note))
            result.figures.append(
                figures.event_study(sign, result.values["event_study"][sign], spike)
            )
