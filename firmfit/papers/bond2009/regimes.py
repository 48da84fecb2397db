"""The investment regression among firms that pay dividends, issue equity or do neither."""

import math

import numpy as np

from firmfit.errors import ModelError
from firmfit.models.engine.solution import Economy
from firmfit.pipeline.experiments import ExperimentContext
from firmfit.tables import Cell, Exhibit, Table, Values

_ETA, _FEE = 1.0, 0.05  # for a study that has no debt, or no fee
_ZERO = 1e-4  # per unit of capital: a payout that is zero up to the solver's error
_LEAST_SHARE = 0.005  # a smaller regime is too few of the grid's states for a regression


def regimes(economy: Economy) -> dict[str, np.ndarray]:
    """Whether each firm is in each regime."""
    pays, issues = (
        np.asarray(economy.variables[name]) > _ZERO for name in ("dividends", "equity_issuance")
    )
    return {
        "Pays dividends": pays,
        "Neither": ~pays & ~issues,
        "Issues equity": issues,
        "All firms": np.ones_like(pays),
    }


def slopes(economy: Economy, members: np.ndarray, controls: tuple[str, ...] = ()) -> list[Cell]:
    """Those of investment on Q and cash flow, by least squares in the stationary distribution."""
    mass = economy.mass[members]
    if mass.sum() < _LEAST_SHARE:
        return [None, None]
    investment, *regressors = (
        np.sqrt(mass) * np.asarray(economy.variables[name])[members]
        for name in ("investment", "q", "cash_flow", *controls)
    )
    design = np.column_stack([*regressors, np.sqrt(mass)])
    beta, _, rank, _ = np.linalg.lstsq(design, investment, rcond=1e-8)
    if rank < len(beta):
        return [None, None]
    # A slope that is zero in theory should show neither the solver's error nor a minus sign.
    return [round(float(slope), 4) + 0.0 for slope in beta[:2]]


def by_regime(context: ExperimentContext) -> list[Exhibit]:
    values = context.values
    eta = values["eta"] if values["eta"] < math.inf else _ETA
    fee = values["fee"] or _FEE
    economies: dict[str, Values] = {
        "No debt": {"eta": math.inf, "fee": 0.0},
        f"Debt, eta = {eta:.3g}": {"eta": eta, "fee": 0.0},
        f"No debt, fee = {fee:.3g}": {"eta": math.inf, "fee": fee},
    }
    rows: list[list[Cell]] = []
    for label, changes in economies.items():
        try:
            economy = context.economy(changes)
        except ModelError as error:
            context.warnings.append(f"There is no regression by regime for: {label}. {error}")
            continue
        for number, (regime, members) in enumerate(regimes(economy).items()):
            share = round(float(economy.mass[members].sum()), 4)
            plain, given_e = (slopes(economy, members, c) for c in ((), ("adjustment_shock",)))
            rows.append(["" if number else label, regime, share, *plain, *given_e])
    columns = (
        *("Economy", "Regime", "Share of firms"),
        *("Q", "Cash flow", "Q, given e", "Cash flow, given e"),
    )
    note = (
        "Least-squares slopes of investment on Q and cash flow, all per unit of capital, with "
        f"phi = {values['phi']:.3g}. A firm's regime depends on its adjustment-cost shock e, which "
        "biases the slopes within a regime. The last two columns control for e, and for firms that "
        f"pay dividends theory then gives 1/b = {1 / values['b']:.3g} and zero. In the paper's "
        "model an issue's marginal cost starts at zero, so a firm does neither only by chance. The "
        "last economy adds a proportional fee on equity, which the paper does not have. Flows "
        f"under {_ZERO:g} count as zero, and a regime with under {_LEAST_SHARE:.1%} of firms has "
        f"no regression. Solved on the {context.study.grid} grid. It has few values of e, so the "
        "slopes within a regime move with the grid."
    )
    return [Table("Investment on Q and cash flow, by financial regime", columns, rows, note)]
