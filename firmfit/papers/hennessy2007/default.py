"""Hennessy and Whited's Figure 1, which they sketch, drawn from the solved model."""

import numpy as np

from firmfit.models.engine.risky_debt.continuous import Continuous
from firmfit.models.hennessy2007 import Model
from firmfit.pipeline.experiments import ExperimentContext
from firmfit.tables import Exhibit, Figure, Plot


def figure(context: ExperimentContext) -> list[Exhibit]:
    problem = Model(**context.values, grid="fine").problem()
    schedule, firms = Continuous.of(problem).solve().boundary, problem.solve()
    choices, mass = firms.today(np.arange(len(firms.capital))).astype(int), firms.chain.mass.ravel()
    defaults = np.bincount(choices, mass * firms.today(firms.default))
    chosen = (defaults if defaults.any() else np.bincount(choices, mass)).argmax()
    k, b, interest = (float(x[chosen]) for x in (firms.capital, firms.debt, firms.interest))
    realized = problem.net_worth(np.array(k), b, interest, problem.z)
    curves = {"Realized net worth": realized.tolist(), "Default schedule": schedule.tolist()}
    plot = Plot("Net worth", "Next year's shock z′", "", problem.z.tolist(), curves)
    which = "choice that most defaults follow" if defaults.any() else "commonest choice"
    note = (
        f"For the {which}: capital of {k:.3g} and debt of {b:.3g}. The firm defaults after a shock "
        "at which its realized net worth is below the schedule, where equity is worth nothing. "
        f"Each year {defaults.sum():.3%} of firms default. Solved on the fine grid."
    )
    return [Figure("Endogenous default (Figure 1)", [plot], note)]
