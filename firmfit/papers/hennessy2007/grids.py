"""What each of Hennessy and Whited's printed grids does to the moments of their Table I."""

from dataclasses import dataclass

import numpy as np

from firmfit.errors import ModelError
from firmfit.models.engine.shocks import Shock
from firmfit.models.hennessy2007 import Model
from firmfit.pipeline.experiments import ExperimentContext
from firmfit.studies.moment_function import MomentFunction
from firmfit.tables import Exhibit, Table, Values

CAPITAL_REFINEMENT, DEBT_REFINEMENT = 4, 32
_EXTRA_STEPS = 15  # printed steps of capital, which go 70% below the lowest printed point
_AT_BOTTOM, _STEP = "Share of firms at the lowest capital", "Debt's step over mean capital"


@dataclass(frozen=True)
class Refined(Model):
    """The printed problem, with each step of a grid divided into so many.

    A refined capital grid also reaches lower, since firms pile up at the printed one's bottom.
    """

    capital_refinement: int = 1
    debt_refinement: int = 1

    def _grids(self, shock: Shock) -> tuple[np.ndarray, np.ndarray | None]:
        capital, debt = map(np.asarray, super()._grids(shock))
        if self.capital_refinement > 1:
            lowest = capital[0] * (capital[0] / capital[1]) ** _EXTRA_STEPS
            steps = (len(capital) - 1 + _EXTRA_STEPS) * self.capital_refinement
            capital = np.geomspace(lowest, capital[-1], steps + 1)
        half = len(debt) // 2 * self.debt_refinement
        return capital, debt[-1] * np.arange(-half, half + 1) / half


def _measured(context: ExperimentContext, capital: int, debt: int) -> Values:
    """The moments with these refinements, and two measures of how much the grids constrain."""

    def measure(context: ExperimentContext) -> Values:
        model = Refined(
            **context.values, grid="paper", capital_refinement=capital, debt_refinement=debt
        )
        economy, points = model.economy(), np.asarray(model.problem().debt)
        function = MomentFunction.of(context.study, device=context.runtime.device)
        return {
            **function.measure(economy).values,
            _AT_BOTTOM: round(economy.firms.edge_mass()["lowest capital"], 4),
            _STEP: float(points[1] - points[0]) / economy.aggregates["mean_capital"],
        }

    return context.with_study(grid="paper").once(f"grids {capital} {debt}", measure)


def audited(context: ExperimentContext, capital: int = 1, debt: int = 1) -> Values:
    """The same, by the audit's keys."""
    return {f"moments/{name}": x for name, x in _measured(context, capital, debt).items()}


def table(context: ExperimentContext) -> list[Exhibit]:
    refinements = {
        "Printed grids": (1, 1),
        "Finer capital": (CAPITAL_REFINEMENT, 1),
        "Finer debt": (1, DEBT_REFINEMENT),
    }
    columns: dict[str, Values] = {"Paper": context.study.printed.model}
    for heading, (capital, debt) in refinements.items():
        try:
            columns[heading] = _measured(context, capital, debt)
        except ModelError as error:
            context.warnings.append(f"There is no result for: {heading}. {error}")
    names = list(context.study.model_moments)
    columns["Continuous"] = context.with_study(grid="fine").moments(names)
    simulation = context.study.simulation
    note = (
        "The paper prints 31 points for capital and 15 for debt, and says that no firm chooses an "
        f"end of either. Finer capital has {CAPITAL_REFINEMENT} points for each printed step, and "
        f"reaches {_EXTRA_STEPS} such steps lower. Finer debt has {DEBT_REFINEMENT} points for "
        "each printed step. The last column has continuous choices, on the fine grid. The two "
        f"moments of income are simulated, on {simulation.firm_years:,} firm-years."
    )
    title = "What the printed grids do to the moments"
    return [Table.by_name(title, "Moment", [*names, _AT_BOTTOM, _STEP], columns, note)]
