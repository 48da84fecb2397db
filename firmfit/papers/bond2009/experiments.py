"""Bond and Söderbom's regressions on the model's firms, as outside funds get dearer."""

import math

from firmfit.papers.bond2009 import data
from firmfit.papers.bond2009.regimes import by_regime
from firmfit.pipeline.exhibits import vary
from firmfit.pipeline.experiments import Experiment, ExperimentContext
from firmfit.tables import Cell, Exhibit, Figure, Plot, Table, Values

PHI = (0.0, 0.5, 1.0, 2.0, 3.0, 4.0)
ETA = (0.05, 0.25, 1.0, 5.0, 20.0)

_REDUCED_FORM = {
    "mean_q": "Mean Q",
    "mean_investment": "Mean investment",
    "q_slope": "Slope on Q",
    "cash_flow_slope": "Slope on cash flow",
    "share_issuing": "Share issuing equity",
    "mean_debt": "Mean debt",
    "mean_marginal_q": "Mean marginal q",
}
_UNITS = (
    "Investment, cash flow, debt and new equity are per unit of capital. Q is the value of equity "
    "and debt over capital, and marginal q is the value of one more unit of capital. "
)
_NOT_PRINTED = " The paper's tables are not in its appendix, so no printed figure is shown."


def _equity_cost(context: ExperimentContext) -> list[Exhibit]:
    results = _regressions(context, "phi", PHI, {"eta": math.inf})
    meaning = "Issuing equity of n costs phi/2 times n squared, and firms cannot borrow. "
    return _exhibits(context, "Cost of equity (phi)", PHI, results, meaning)


def _debt_cost(context: ExperimentContext) -> list[Exhibit]:
    results = _regressions(context, "eta", ETA, {})
    meaning = (
        "The interest rate rises by eta times debt. Issuing equity of n costs phi/2 times n "
        f"squared, with phi = {context.values['phi']:.3g}. "
    )
    return _exhibits(context, "Cost of debt (eta)", ETA, results, meaning)


def _regressions(
    context: ExperimentContext, parameter: str, costs: tuple[float, ...], others: Values
) -> list[Values]:
    """At each cost, on all of the model's firms, whatever the sample's trimming and effects."""
    untrimmed = context.with_study(model_moments=data.moments(data.Options(trim=0.0)))

    def measure(changes: Values) -> Values:
        solved = untrimmed.solve(changes)
        return {**solved.moments, **solved.aggregates, "phi": solved.parameters["phi"]}

    return vary(context, parameter, costs, measure, {"Model": others})["Model"]


def _exhibits(
    context: ExperimentContext,
    label: str,
    costs: tuple[float, ...],
    results: list[Values],
    meaning: str,
) -> list[Exhibit]:
    b = context.values["b"]
    meaning += f"Solved on the {context.study.grid} grid. "

    def column(name: str) -> list[float | None]:
        # A slope that is zero in theory should show neither rounding error nor a minus sign.
        return [round(row[name], 6) + 0.0 if name in row else None for row in results]

    borrows = any(column("mean_debt"))
    shown = [n for n in _REDUCED_FORM if borrows or n not in ("mean_debt", "mean_marginal_q")]
    reduced: dict[str, list[Cell]] = {label: list(costs)}
    reduced |= {_REDUCED_FORM[name]: list(column(name)) for name in shown}
    structural: dict[str, list[Cell]] = {
        label: list(costs),
        "Slope on equity's Q": list(column("structural_q")),
        "Slope on debt": list(column("structural_debt")),
        "Theory: 1/b": [1 / b] * len(costs),
        "Slope on equity's Q times new equity": list(column("structural_q_issuance")),
        "Theory: −phi/b": [-row["phi"] / b if row else None for row in results],
    }
    log_x = min(costs) > 0
    plots = [
        Plot(_REDUCED_FORM[name], label, "Slope", costs, {"Model": column(name)}, log_x=log_x)
        for name in ("q_slope", "cash_flow_slope")
    ]
    by = label[0].lower() + label[1:]
    adjustment = f"b = {b:.3g} is the cost of adjusting capital"
    return [
        Table.from_columns(
            f"Investment on Q and cash flow, by the {by}",
            reduced,
            f"{meaning}{_UNITS}The two slopes come from one least-squares regression. With free "
            f"finance they are 1/b and zero, where {adjustment}.{_NOT_PRINTED}",
        ),
        Table.from_columns(
            f"The structural investment equation, by the {by}",
            structural,
            f"{meaning}Equity's Q leaves out debt, and {adjustment}. Slopes are by two-stage least "
            "squares, with productivity, opening debt and their products as instruments.",
        ),
        Figure(f"Investment's response to Q and cash flow, by the {by}", plots, meaning.strip()),
    ]


EXPERIMENTS = {
    "equity_cost": Experiment("Investment regressions as equity gets dearer", _equity_cost),
    "debt_cost": Experiment("Investment regressions as debt gets dearer", _debt_cost),
    "regimes": Experiment("Investment regressions by financial regime", by_regime),
}
