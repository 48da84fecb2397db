"""Departures from Hennessy and Whited's printed problem, and what they do to its moments."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from firmfit.errors import ModelError
from firmfit.models.engine import device
from firmfit.models.engine.device import Array
from firmfit.models.engine.risky_debt import RiskyDebtProblem
from firmfit.models.engine.risky_debt.equations import interpolate_rows
from firmfit.models.engine.risky_debt.on_grid import OnGrid
from firmfit.models.engine.risky_debt.solution import RiskyDebtSolution
from firmfit.models.engine.shocks import Shock
from firmfit.models.hennessy2007 import Model
from firmfit.pipeline.experiments import ExperimentContext
from firmfit.studies.study import Study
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


class _DefaultAtZero(OnGrid):
    def default_rule(self, worth: Array, value: Array) -> tuple[Array, Array]:
        zeros = device.of(value).xp.zeros((len(value), 1))
        return zeros.ravel(), interpolate_rows(zeros, worth, value)


@dataclass(frozen=True)
class AssetsOnly(Refined):
    """Firms default where net worth would be negative, and go on from zero.

    Lenders then recover assets and income, but none of the going-concern value. Debt is of the
    order of capital, which is less than one printed step, so it needs a grid of its own.
    """

    capital_refinement: int = 2

    def _grids(self, shock: Shock) -> tuple[np.ndarray, np.ndarray | None]:
        frictionless = (self.alpha / (self.r + self.delta)) ** (1 / (1 - self.alpha))
        return super()._grids(shock)[0], frictionless * np.arange(-20, 81) / 20

    def _solve(self, problem: RiskyDebtProblem) -> RiskyDebtSolution:
        return _DefaultAtZero.of(problem).firms()


MODELS: dict[str, Callable[..., Model]] = {
    "Printed grids": partial(Model),  # as the study builds it, so that they share a solution
    "Finer capital": partial(Refined, capital_refinement=CAPITAL_REFINEMENT),
    "Finer debt": partial(Refined, debt_refinement=DEBT_REFINEMENT),
    "Assets only": AssetsOnly,
}


def with_model(name: str, study: Study) -> Study:
    return replace(study, model=replace(study.require_model(), build=MODELS[name]))


def _measured(context: ExperimentContext, name: str) -> Values:
    """The moments of one of the MODELS, and two measures of how much its grids constrain."""
    context = context.with_study(with_model(name, context.study), grid="paper")
    economy = context.economy()
    points = np.asarray(MODELS[name](**context.values, grid="paper").problem().debt)
    return {
        **context.solve().moments,
        _AT_BOTTOM: round(economy.firms.edge_mass()["lowest capital"], 4),
        _STEP: float(points[1] - points[0]) / economy.aggregates["mean_capital"],
    }


def table(context: ExperimentContext) -> list[Exhibit]:
    columns: dict[str, Values] = {"Paper": context.study.printed.model}
    for name in MODELS:
        try:  # the table shows the firms at an edge, so they need no warning
            columns[name] = _measured(replace(context, edges={}), name)
        except ModelError as error:
            context.warnings.append(f"There is no result for: {name}. {error}")
    names = list(context.study.model_moments)
    columns["Continuous"] = context.with_study(grid="fine").moments(names)
    simulation = context.study.simulation
    note = (
        "The paper prints 31 points for capital and 15 for debt, and says that no firm chooses an "
        f"end of either. Finer capital has {CAPITAL_REFINEMENT} points for each printed step, and "
        f"reaches {_EXTRA_STEPS} such steps lower. Finer debt has {DEBT_REFINEMENT} points for "
        "each printed step. Assets only departs from the printed equations: firms default where "
        "net worth would be negative, so lenders recover no going-concern value. The last column "
        "has the printed equations with continuous choices, on the fine grid. The two moments of "
        f"income are simulated, on {simulation.firm_years:,} firm-years."
    )
    title = "What the printed grids and the lenders' recovery do to the moments"
    return [Table.by_name(title, "Moment", [*names, _AT_BOTTOM, _STEP], columns, note)]
