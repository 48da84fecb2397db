"""Hennessy and Whited's Tables VII and VIII: how moments and indicators move with parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from firmfit.errors import ModelError
from firmfit.etl.variables import finance
from firmfit.etl.variables.panel import sort_panel
from firmfit.models.engine.solution import Economy
from firmfit.papers.hennessy2007.study import BOUNDS
from firmfit.pipeline.exhibits import Labels, table_by_source
from firmfit.pipeline.experiments import ExperimentContext, PrintedAndOurs
from firmfit.stats.definition import Moment
from firmfit.stats.model import model_moments
from firmfit.studies.moment_function import simulation_errors
from firmfit.tables import Cell, Exhibit, Table, Values

PrintedRows = Mapping[str, tuple[str, Sequence[float]]]  # by name, a label and the printed row

STEP = 0.5  # the paper moves each parameter by this share of its value
# The baseline, then the elasticities in the order of BOUNDS.
_TABLE_VII: PrintedRows = {
    "mean_equity_issuance": (
        "Mean equity issued",
        (0.0892, 0.3976, -1.1545, -0.7550, -0.1010, 1.3606, 0.0214, 1.7625, -0.9539),
    ),
    "var_equity_issuance": (
        "Variance of equity issued",
        (0.0911, 0.6034, -0.6356, -0.6303, -0.0040, 0.5033, 0.0262, 1.3983, -0.6883),
    ),
    "var_investment": (
        "Variance of investment",
        (0.0068, 1.0371, -0.4725, -0.1962, -0.4607, 0.4079, -0.4539, 1.3979, 0.5361),
    ),
    "freq_equity_issuance": (
        "Frequency of issues",
        (0.1751, 0.7305, -0.8172, -0.7319, -0.1561, 1.3937, 0.1256, 1.0418, -0.4435),
    ),
    "payout_ratio": (
        "Payout ratio",
        (0.2226, 0.0334, 0.0407, 0.0170, 0.0184, -0.1778, -0.8514, -0.6841, 0.2986),
    ),
    "freq_negative_debt": (
        "Frequency of negative debt",
        (0.3189, 0.3408, -0.2098, -0.2567, 0.0900, 0.5328, 0.5967, 0.7004, 0.2139),
    ),
    "var_distributions": (
        "Variance of distributions",
        (0.0013, 0.4529, -0.0761, 0.1819, 0.1975, 0.0069, -0.5561, 1.6851, 0.2931),
    ),
    "mean_leverage": (
        "Mean leverage",
        (0.1204, -0.3109, 0.5373, 0.1052, -0.0235, -1.2708, -0.6710, -0.8551, 0.2538),
    ),
    "cov_investment_equity": (
        "Covariance of investment and equity issued",
        (0.0004, 0.4821, -0.3826, -0.8728, -0.0025, 0.8456, -0.0674, 0.8571, -0.0561),
    ),
    "cov_investment_leverage": (
        "Covariance of investment and leverage",
        (-0.0018, 0.5002, 0.8213, 0.4954, 0.1626, -1.6183, -0.7967, 0.5636, 0.1923),
    ),
    "autocorr_income": (
        "Persistence of income",
        (0.5121, -0.1065, -0.0913, 0.0696, 0.0713, 0.6314, 0.0870, -0.0598, 1.5608),
    ),
    "sd_income_shock": (
        "Standard deviation of income's shock",
        (0.1185, -0.6122, -0.0686, 0.0553, 0.0184, 0.8591, 0.0822, 1.0443, -0.5471),
    ),
}
_TABLE_VIII: PrintedRows = {
    "q_slope": (
        "Slope of investment on q",
        (0.0061, 0.0475, -0.3782, -0.4214, -0.1757, -0.0187, 0.1428, 0.4009, 0.3967),
    ),
    "cash_flow_slope": (
        "Slope of investment on cash flow",
        (0.1917, -1.0023, -0.5493, -0.5089, -0.1577, 0.5584, 0.0016, 0.1174, 0.5093),
    ),
    "ww": (
        "Whited-Wu index",
        (0.6741, 0.0108, 0.2890, 0.2785, 0.0304, -0.0390, -0.2482, -0.1746, -0.2884),
    ),
    "cleary": (
        "Cleary index",
        (-0.2422, -0.1772, 0.8579, 0.7516, 0.0211, -0.2821, -0.2499, -0.6485, 0.3338),
    ),
    "kz": (
        "Kaplan-Zingales index",
        (0.9010, 0.5685, -0.0150, -0.5388, -0.0899, -0.3464, -0.5241, -0.3504, 0.4543),
    ),
}
_REGRESSION = {
    "q_slope": Moment("slope", "investment", on="q", controls=["cash_flow"]),
    "cash_flow_slope": Moment("slope", "investment", on="cash_flow", controls=["q"]),
}
_SYMBOLS = (
    "alpha is the curvature of profit; lambda0, lambda1 and lambda2 are the fixed, linear and "
    "quadratic costs of equity; xi is the share of capital lost in default; phi is how fast the "
    "tax on distributions rises; sigma and rho are the shock's volatility and persistence."
)


@dataclass(frozen=True)
class _Elasticities:
    """by_parameter[parameter][measure]. steps: each parameter's, if one had a solution."""

    levels: Values
    by_parameter: Mapping[str, Values]
    steps: Values


def _measures(
    context: ExperimentContext, changes: Values, noise: bool = False
) -> tuple[Values, Values]:
    """The rows of Tables VII and VIII and, with `noise`, their simulation errors."""
    for name, value in changes.items():
        if value not in context.study.require_model().domains[name]:
            raise ModelError(f"{name} cannot be {value:g}.")
    known = {**context.study.model_moments, **_REGRESSION}
    definitions = {name: known[name] for name in (*_TABLE_VII, *_REGRESSION)}
    economy = context.economy(changes)
    moments = model_moments(economy, definitions, context.study.simulation, noise)
    errors = simulation_errors(moments) if noise else {}
    return moments.values | _indexes(context, economy), errors


def _slopes(context: ExperimentContext, name: str) -> tuple[float, Values] | None:
    """The largest step h that has a solution, and (m(θ (1 + h)) − m(θ (1 − h))) / 2h."""
    value = context.values[name]
    for step in (STEP, 0.25, 0.1) if value else ():
        try:
            up, _ = _measures(context, {name: value * (1 + step)})
            down, _ = _measures(context, {name: value * (1 - step)})
        except ModelError:
            continue
        return step, {n: (up[n] - down[n]) / (2 * step) for n in up if n in down}
    return None


def _elasticities(context: ExperimentContext) -> _Elasticities:
    """Equation (35)."""
    levels, errors = _measures(context, {}, noise=True)
    nonzero = {n for n, x in levels.items() if abs(x) > max(3 * errors.get(n, 0), 1e-7)}
    by_parameter: dict[str, Values] = {name: {} for name in BOUNDS}
    steps = {}
    for name, found in zip(BOUNDS, context.map(partial(_slopes, context), BOUNDS), strict=True):
        if found:
            steps[name], slopes = found
            by_parameter[name] = {n: x / levels[n] for n, x in slopes.items() if n in nonzero}
    return _Elasticities(levels, by_parameter, steps)


def _exceptions(context: ExperimentContext, steps: Values) -> str:
    text = ""
    for name in BOUNDS:
        if context.values[name] == 0:
            text += f" {name} is zero, so it has no elasticities."
        elif name not in steps:
            text += f" No change of 10% in {name} has a usable solution."
        elif steps[name] < STEP:
            text += f" {name} moves by {steps[name]:.0%}, as 50% leaves no usable solution."
    return text


def tables(context: ExperimentContext) -> list[Exhibit]:
    ours = context.once("elasticities", _elasticities)
    coarse, _ = _measures(context.with_study(grid="fast"), {})

    def table(title: str, printed: PrintedRows, note: str) -> Table:
        rows: dict[Labels, dict[str, Sequence[Cell]]] = {}
        same_sign = []
        for name, (label, row) in printed.items():
            values = [ours.by_parameter[parameter].get(name) for parameter in BOUNDS]
            levels = [coarse.get(name), ours.levels.get(name)]
            rows[label,] = {"Ours": [*levels, *values], "Paper": [None, *row]}
            same_sign += [x * y > 0 for x, y in zip(values, row[1:], strict=True) if x is not None]
        method = (
            "Each elasticity comes from moving one parameter 50% either way, on the "
            f"{context.study.grid} grid.{_exceptions(context, ours.steps)} Where the level differs "
            "between the grids, an elasticity smaller than that relative gap may be grid error. A "
            "level of zero, up to simulation noise, has none. The paper's rows are at its "
            f"estimates for all firms. Of our {len(same_sign)} elasticities, {sum(same_sign)} have "
            "the paper's sign."
        )
        columns = ("Level, fast grid", "Level", *BOUNDS)
        return table_by_source(title, ["Measure"], columns, rows, f"{method} {note} {_SYMBOLS}")

    return [
        table(
            "Elasticities of the moments (Table VII)",
            _TABLE_VII,
            "Flows are over assets. The levels that the paper prints here are those of its data.",
        ),
        table(
            "Elasticities of indicators of financial constraints (Table VIII)",
            _TABLE_VIII,
            "The slopes come from one regression, in which cash flow is net of debt repaid, as the "
            "paper defines it. Each index is a mean over simulated firms, higher when they look "
            "more constrained, by the formula used on the data; Cleary's lacks the current ratio, "
            "which the model does not have.",
        ),
    ]


def audit(context: ExperimentContext) -> PrintedAndOurs:
    """Table VII's levels are the data's, so only those of Table VIII are audited."""
    ours, pairs = context.once("elasticities", _elasticities), {}
    for name, (label, (level, *row)) in {**_TABLE_VII, **_TABLE_VIII}.items():
        if name in _TABLE_VIII:
            pairs[f"{label}: level"] = level, ours.levels.get(name, np.nan)
        for parameter, printed in zip(BOUNDS, row, strict=True):
            elasticity = ours.by_parameter[parameter].get(name, np.nan)
            pairs[f"{label}: elasticity to {parameter}"] = printed, elasticity
    return pairs


def _indexes(
    context: ExperimentContext, economy: Economy, firms: int = 20_000, years: int = 6
) -> dict[str, float]:
    """Simulated firms get Compustat's accounts, so that the sample's own formulas apply."""
    ratios = ("debt", "net_income", "interest", "distributions", "q")
    seed = context.study.simulation.seed
    panel = economy.simulate(["capital", "sales", *ratios], firms, years, seed)[0]
    k, sales = panel["capital"].ravel(), panel["sales"].ravel()
    debt, income, interest, paid, value = (panel[name].ravel() * k for name in ratios)
    firm, year = np.divmod(np.arange(len(k)), years)
    accounts = pl.DataFrame(
        {
            **dict.fromkeys(("at", "ppent", "ceq"), k),
            **dict.fromkeys(("sale", "oibdp"), sales),
            **dict.fromkeys(("dlc", "dvp", "txdb", "act", "invt", "rect", "np"), 0.0),
            **dict.fromkeys(("csho", "lct", "sic"), 1.0),
            "firm": firm,
            "year": year,
            "ib": income,
            "dp": context.values["delta"] * k,
            "dltt": np.maximum(debt, 0),
            "che": np.maximum(-debt, 0),
            "xint": np.maximum(interest, 0),
            "dvc": paid,
            "prcc_f": value,  # with book equity at assets, this makes market-to-book equal q
        }
    )
    means = sort_panel(accounts).select(
        ww=finance.whited_wu().mean(),
        cleary=finance.cleary(context.values["tau_profit"]).mean(),
        kz=finance.kaplan_zingales().mean(),
    )
    return means.row(0, named=True)
