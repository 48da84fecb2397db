"""Compiles kernels before their first use, so that two processes can share a first run's wait.

Each is called on the smallest arrays of the right types, and numba stores what it compiles.
"""

import numpy as np

from firmfit.models.engine import cpu
from firmfit.models.engine.firm_problem import FirmProblem
from firmfit.models.engine.inaction import common_inaction
from firmfit.models.engine.interpolation import interpolate
from firmfit.models.engine.regimes import Axis, Regime
from firmfit.models.engine.shocks import Shock


def compile_local_search() -> None:
    """The search between grid points, which takes as long to compile as all else together."""
    by_state, rows, lines = np.empty((0, 0)), np.empty((0, 0), np.int32), np.empty((0, 0, 0, 0))
    axis = Axis(np.empty((0, 0, 0)), rows, rows, is_linear=False, has_choice=False)
    regime = Regime(
        swapped=False,
        resources=by_state,
        floor=by_state,
        inner=axis,
        outer=axis,
        joint_rows=np.empty(0, np.int32),
        joint=lines,
        terms=np.zeros(8),
        table=by_state,
        strides=(1, 1),
        optimum=np.empty((4, 0, 0)),
    )
    feasible = np.empty((0, 0, 2), np.int32)
    cpu.local_search(regime, lines, feasible, rows, np.empty((3, 0, 0)))
    cpu.refine_between_lines(regime, lines, feasible)


def compile_grid_search() -> None:
    """The search on the grid, policy evaluation, and the interpolation of a model's arrays."""
    shock, cost = Shock(np.zeros(4), np.full((4, 4), 0.25)), np.array([[0.0, 1.0], [0.0, 1.0]])
    FirmProblem(shock, resources=np.tile([1.0, 3.0], (4, 1)), cost=cost, discount=0.9).solve()
    common_inaction(cost)
    cpu.with_derivatives(cost[None], None, np.zeros(1, np.int32))
    interpolate(cost[None], np.zeros(1, np.int64), np.zeros(1), np.zeros(1), linear_in_y=False)
