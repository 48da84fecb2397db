"""Hennessy and Whited's experiments, and what explains the figures that they do not give."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from statistics import NormalDist

import numpy as np

from firmfit.models.hennessy2007 import underwriting_fee
from firmfit.papers.hennessy2007 import default, departures, elasticities
from firmfit.papers.hennessy2007.study import DEBT_FEE, study
from firmfit.pipeline.audit import Argument, Change, Check, with_explanations
from firmfit.pipeline.exhibits import Labels, table_by_source
from firmfit.pipeline.experiments import Experiment, ExperimentContext, PrintedAndOurs
from firmfit.tables import Cell, Exhibit, Figure, Plot, Table

_SUMMARY = {
    "investment": "Investment / assets",
    "q": "Tobin's q",
    "leverage": "Net debt / market value",
    "equity_issuance": "Equity issued / assets",
}
_TABLE_IV_COLUMNS = (*_SUMMARY.values(), "Frequency of issues")
# With and without costs of finance.
_TABLE_IV = {
    "large": ((0.140, 1.592, 0.160, 0.077, 0.191), (0.151, 1.913, 0.178, 0.081, 0.203)),
    "small": ((0.125, 2.913, 0.061, 0.139, 0.331), (0.159, 3.724, 0.099, 0.142, 0.386)),
}
_FREE_FINANCE = dict.fromkeys(("lambda0", "lambda1", "lambda2", "xi"), 0.0)
_FEES = {"full": (83_410, 616), "small": (107_143, 569), "large": (50_332, 343)}
_FIRMS = {"full": "All firms", "small": "Small firms", "large": "Large firms"}
# One-sided p-values in the text, that lambda1 is the same in two splits.
_TESTS = {
    "Small against large firms": ("small", "large", 0.065),
    "High against low Whited-Wu index": ("high_ww", "low_ww", 0.069),
}


def _table_iv(context: ExperimentContext) -> Iterator[tuple[Labels, Sequence[float], list[float]]]:
    """The printed row and ours, by the firms' size and the cost of finance."""
    for size, rows in _TABLE_IV.items():
        estimates = study(size, {}).values
        cases = {"Costly": estimates, "Free": {**estimates, **_FREE_FINANCE}}
        for (cost, values), printed in zip(cases.items(), rows, strict=True):
            economy = context.economy(values)
            columns = [np.asarray(economy.variables[name]) for name in _SUMMARY]
            columns.append(np.asarray(economy.variables["equity_issuance"]) > 0)
            yield (_FIRMS[size], cost), printed, [economy.firms.mean(x) for x in columns]


def _audit_table_iv(context: ExperimentContext) -> PrintedAndOurs:
    """The table's claim is what costly finance changes, so that stands for the free firms' row."""
    rows = {case: (printed, ours) for case, printed, ours in _table_iv(context)}
    pairs = {}
    for firms in (_FIRMS[size] for size in _TABLE_IV):
        costly, free = rows[firms, "Costly"], rows[firms, "Free"]
        for column, label in enumerate(_TABLE_IV_COLUMNS):
            printed, ours = (source[column] for source in costly)
            pairs[f"{firms}, costly finance: {label}"] = printed, ours
            change = round(free[0][column] - printed, 3), free[1][column] - ours
            pairs[f"{firms}, change with free finance: {label}"] = change
    return pairs


def _constrained(context: ExperimentContext) -> list[Exhibit]:
    context = context.finer()
    rows = {case: {"Ours": ours, "Paper": printed} for case, printed, ours in _table_iv(context)}
    note = (
        "Means over firms, at the paper's estimates for large and for small firms. Free finance "
        f"has no cost of issuing equity and none of default. Solved on the {context.study.grid} "
        "grid. Free equity is often issued in tiny amounts, so its frequency depends on the grid."
    )
    title = "Constrained and unconstrained firms (Table IV)"
    return [table_by_source(title, ("Firms", "Finance"), _TABLE_IV_COLUMNS, rows, note)]


def _by_size(context: ExperimentContext) -> Iterator[tuple[str, str, float, float | None]]:
    """The firms, the moment, the paper's model and ours, at the paper's estimates for that size."""
    for size in ("small", "large"):
        published = study(size, {})
        ours = context.solve(published.values).moments
        for name, value in published.printed.model.items():
            yield _FIRMS[size], name, value, ours.get(name)


def _sizes(context: ExperimentContext) -> list[Exhibit]:
    context, columns = context.finer(), dict[str, dict[str, Cell]]()
    for firms, name, printed, ours in _by_size(context):
        columns.setdefault(f"{firms}, paper", {})[name] = printed
        columns.setdefault(f"{firms}, ours", {})[name] = ours
    note = (
        "The paper's simulated moments, and ours at its estimates for each size. Solved on the "
        f"{context.study.grid} grid."
    )
    title = "Moments of small and large firms (Tables II and III, panel A)"
    return [Table.by_name(title, "Moment", next(iter(columns.values())).keys(), columns, note)]


def _audit_sizes(context: ExperimentContext) -> PrintedAndOurs:
    labels = context.study.labels.descriptions
    return {
        f"{firms}: {labels.get(name, name)}": (printed, np.nan if ours is None else ours)
        for firms, name, printed, ours in _by_size(context)
    }


def _audit_fees(context: ExperimentContext) -> PrintedAndOurs:
    pairs = {}
    for size, printed in _FEES.items():
        values = study(size, {}).printed.parameters
        ours = underwriting_fee(values["lambda1"], values["lambda2"])
        for column, label in enumerate(("fee on the first million", "rise per million")):
            pairs[f"{_FIRMS[size]}: {label}"] = float(printed[column]), ours[column]
    return pairs


def _fees(context: ExperimentContext) -> list[Exhibit]:
    costs = {_FIRMS[size]: study(size, {}).printed.parameters for size in _FEES}
    printed: list[Sequence[int | None]] = list(_FEES.values())
    current = {name: context.values[name] for name in ("lambda0", "lambda1", "lambda2")}
    if not any(current.items() <= published.items() for published in costs.values()):
        costs["This study's parameters"] = current
        printed.append((None, None))
    rows: list[list[Cell]] = []
    for (firms, values), (printed_fee, printed_rise) in zip(costs.items(), printed, strict=True):
        fee, rise = underwriting_fee(values["lambda1"], values["lambda2"])
        rows.append([firms, round(fee), printed_fee, round(rise), printed_rise])
    sizes = np.geomspace(2, 200, 13)
    curves = {
        firms: (100 * (v["lambda0"] / sizes + v["lambda1"] + v["lambda2"] * sizes)).tolist()
        for firms, v in costs.items()
    }
    source = "All, small and large firms are at the paper's estimates."
    columns = (
        "Firms",
        "Fee on the first million",
        "Paper's fee",
        "Rise per million",
        "Paper's rise",
    )
    note = (
        "Dollars of underwriting fee for each further million of gross proceeds, at no proceeds "
        f"and leaving out the fixed cost (equation 34). {source}"
    )
    plot = Plot(
        "Cost of an issue",
        "Millions raised, net",
        "Percent of the sum raised",
        sizes.tolist(),
        curves,
        log_x=True,
    )
    return [
        Table("Implied underwriting fees", columns, rows, note),
        Figure("The average cost of new equity", [plot], f"It includes the fixed cost. {source}"),
    ]


def _audit_tests(context: ExperimentContext) -> PrintedAndOurs:
    """z = (a − b) / √(se(a)² + se(b)²), since the two splits share no firm."""
    pairs = {}
    for label, (*splits, printed) in _TESTS.items():
        high, low = (study(split, {}).printed for split in splits)
        se = np.hypot(high.standard_errors["lambda1"], low.standard_errors["lambda1"])
        z = (high.parameters["lambda1"] - low.parameters["lambda1"]) / se
        pairs[label] = printed, NormalDist().cdf(-z)
    return pairs


def _tests(context: ExperimentContext) -> list[Exhibit]:
    rows = [(splits, *pair) for splits, pair in _audit_tests(context).items()]
    note = (
        "One-sided p-values that the linear cost of equity, lambda1, is the same in both splits. "
        "Ours come from the paper's rounded estimates and standard errors, not from the model."
    )
    return [Table("Tests of equal costs of equity", ("Splits", "Paper", "Ours"), rows, note)]


def _is_below_depreciation(context: ExperimentContext, check: Check) -> tuple[bool, str]:
    """The printed grid spans 15 years of depreciation, and the table's firms live 1,000 years."""
    delta = context.values["delta"]
    least = delta + 15 * math.log(1 - delta) / 1000
    return check.printed + 0.0005 < least, f"the least is {least:.4f}"  # 0.0005 for its rounding


def _is_explosive(context: ExperimentContext, check: Check) -> tuple[bool, str]:
    rho = (1 + elasticities.STEP) * context.values["rho"]
    return rho >= 1, f"1.5 rho = {rho:.3f}"


_LEVELS = ["moments/*", "sizes/*", "constrained/*"]
EXPERIMENTS = with_explanations(
    {
        "sizes": Experiment(
            "Small and large firms (Tables II and III)", _sizes, audit=_audit_sizes
        ),
        "constrained": Experiment(
            "Costly against free finance (Table IV)", _constrained, audit=_audit_table_iv
        ),
        "elasticities": Experiment(
            "Elasticities (Tables VII and VIII)",
            lambda context: elasticities.tables(context.finer()),
            audit=elasticities.audit,
        ),
        "fees": Experiment("Implied underwriting fees", _fees, audit=_audit_fees),
        "tests": Experiment("Tests of equal costs of equity", _tests, audit=_audit_tests),
        "default": Experiment("Endogenous default (Figure 1)", default.figure),
        "grids": Experiment("What the printed grids and the recovery do", departures.table),
    },
    Argument(
        "investment-bound",
        "The paper defines investment as k′/k − 1 + δ. Where capital is stationary the mean of "
        "log(k′/k) is zero, so by Jensen's inequality the mean of k′/k is at least one, and mean "
        "investment at least δ. Over the table's 1,000 shocks, a firm that fell from the top of "
        "the printed grid to its bottom would lower that by only 15 |log(1 − δ)| / 1,000.",
        ["constrained/*costly finance: Investment / assets"],
        condition=_is_below_depreciation,
    ),
    Argument(
        "explosive-shock",
        "Equation (35) solves the model at 1.5 times each estimate. That takes ρ above one, where "
        "the printed grid of the shock, ±4σ/√(1 − ρ²), does not exist. So the printed method "
        "cannot give this elasticity. Ours moves ρ by less.",
        ["elasticities/*elasticity to rho"],
        condition=_is_explosive,
    ),
    Change(
        "finer-capital",
        "Debt stays on the printed grid, whose step is several times a typical firm's capital. "
        f"Capital gets {departures.CAPITAL_REFINEMENT} points for each printed step, and a lower "
        "end.",
        _LEVELS,
        study=partial(departures.with_model, "Finer capital"),
        if_sensitive=True,
    ),
    Change(
        "finer-debt",
        f"Capital stays on the printed grid, and debt gets {departures.DEBT_REFINEMENT} points for "
        "each printed step.",
        _LEVELS,
        study=partial(departures.with_model, "Finer debt"),
        if_sensitive=True,
    ),
    Change(
        "assets-only",
        "Firms default where net worth would be negative, and go on from zero. Lenders then "
        "recover assets and income, but not the going-concern value that equation (19) gives them.",
        _LEVELS,
        study=partial(departures.with_model, "Assets only"),
        if_sensitive=True,
    ),
    Change(
        "debt-fee",
        f"Borrowing costs {DEBT_FEE:.2%} each year, the fee of the paper's Table V.",
        ["moments/mean_leverage", "moments/freq_negative_debt"],
        parameters={"debt_fee": DEBT_FEE},
        grid="fine",
    ),
)
