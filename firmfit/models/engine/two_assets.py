"""The firm's problem with two assets, each with its own costs, paid for out of one budget."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from firmfit.models.engine import device, problem
from firmfit.models.engine.choice_set import AxisCost, ChoiceSet
from firmfit.models.engine.device import Array
from firmfit.models.engine.edges import both_edges, without_limits
from firmfit.models.engine.entry_exit import Exit, entry_and_exit
from firmfit.models.engine.payout import Payout
from firmfit.models.engine.problem import Choices, NextStateSearch, axes_of_moves, checked_rows
from firmfit.models.engine.shocks import Shock, Shocks
from firmfit.models.engine.solution import Solution


@dataclass(frozen=True, eq=False)
class TwoAssetProblem:
    """A firm that chooses two assets, k and h, subject to one limit on what it spends.

    V(shock, k, h) = max over k', h' of resources[shock, k, h] - outlay + discount * E[V]
    outlay = cost_k[shock, k, k'] + cost_h[shock, h, h'], and at most limit[shock, k, h]

    Each array has one axis per shock, then the two shown, and may leave out by broadcasting
    what it does not depend on. The search is quickest when h is the asset with more points.

    shocks: a Shock, or a list of independent ones.
    resources: cash before investing, such as revenue.
    cost_k, cost_h: the price of what is bought or sold, plus adjustment costs of any shape: fixed
        costs, kinks and free inaction are all allowed. np.inf forbids that move.
    discount: the discount factor.
    limit: np.inf where the firm can raise whatever it needs. With -np.inf the state is infeasible,
        so no firm goes there and the search skips it.
    feasible: which (k', h') are allowed.
    choices, exit, entrants, limits: as in FirmProblem. Edges are called "lowest k" and so on.
    """

    shocks: Shock | Sequence[Shock]
    resources: ArrayLike
    cost_k: ArrayLike
    cost_h: ArrayLike
    discount: float
    limit: ArrayLike = np.inf
    feasible: ArrayLike = True
    choices: Choices = "grid"
    exit: Exit | None = None
    entrants: ArrayLike | None = None
    limits: Sequence[str] = ()

    def solve(self) -> Solution:
        """Solve the Bellman equation by modified policy iteration (Puterman and Shin 1978)."""
        shocks, axes = Shocks(self.shocks), self._axes()
        search = self.outlays(shocks)
        start = device.current().xp.zeros((shocks.size, axes["k"] * axes["h"]))
        edges = both_edges("k", 0, axes["k"]) + both_edges("h", 1, axes["h"])
        turnover = entry_and_exit(self.exit, self.entrants, 0.0, shocks, axes)
        is_continuous = problem.is_continuous(self.choices)
        solve = problem.solve_continuous if is_continuous else problem.solve_on_grid
        return solve(shocks, axes, search, start, without_limits(edges, self.limits), *turnover)

    def outlays(self, shocks: Shocks) -> "TwoAssetSearch":
        """Check the arrays and put them on the device. `shocks` is Shocks(self.shocks)."""
        problem.check_discount(self.discount)
        grid = self._axes()
        k, h = (axes_of_moves(*axis) for axis in grid.items())
        resources, resources_row = checked_rows(shocks, "resources", self.resources, grid)
        limit, limit_row = checked_rows(shocks, "limit", self.limit, grid, allow=[np.inf, -np.inf])
        cost_k, cost_k_row = checked_rows(shocks, "cost_k", self.cost_k, k, allow=[np.inf])
        cost_h, cost_h_row = checked_rows(shocks, "cost_h", self.cost_h, h, allow=[np.inf])
        feasible, feasible_row = checked_rows(shocks, "feasible", self.feasible, grid)
        put, order = device.current().put, np.argsort(cost_h, axis=-1, kind="stable")
        rows = np.array([resources_row, limit_row, cost_k_row, cost_h_row, feasible_row])
        return TwoAssetSearch(
            rows=put(rows),
            resources=put(resources),
            offset=put(np.where(feasible > 0, 0.0, -np.inf)),
            discount=float(self.discount),
            limit=put(limit),
            cost_k=put(cost_k),
            cost_h=put(np.take_along_axis(cost_h, order, axis=-1)),
            order_h=put(order.astype(np.int32)),
            on_host=(rows, resources, limit, cost_k, cost_h.copy()),
        )

    def _axes(self) -> dict[str, int]:
        return {
            "k": problem.points_of_moves("cost_k", self.cost_k, "k"),
            "h": problem.points_of_moves("cost_h", self.cost_h, "h"),
        }


@dataclass(eq=False)
class TwoAssetSearch(NextStateSearch):
    """The maximisation step of a TwoAssetProblem.

    `rows` are those of resources, limit, cost_k, cost_h (with order_h) and offset.
    cost_h[row, h, n] is the cost of the n-th cheapest h', which is order_h[row, h, n].
    """

    limit: Array
    cost_k: Array
    cost_h: Array
    order_h: Array
    on_host: tuple[np.ndarray, ...]  # rows, resources, limit and both costs, for `choice_set`

    def maximise(self, expected: Array, value: Array, successor: Array) -> Array:
        kernels, shape = device.current(), (len(value), *self.resources.shape[1:])
        kernels.two_asset_search(self, *(x.reshape(shape) for x in (expected, value, successor)))
        return kernels.xp.full((1, 1), self.discount)

    def choice_set(self) -> ChoiceSet:
        rows, resources, limit, cost_k, cost_h = self.on_host
        (resources_row, limit_row, cost_k_row, cost_h_row, _), (ks, hs) = rows, resources.shape[1:]
        resources = resources[resources_row].reshape(-1, ks * hs)
        k, h = np.divmod(np.arange(ks * hs), hs)
        return ChoiceSet(
            resources,
            x_cost=AxisCost.of_moves(cost_k, cost_k_row, k),
            y_cost=AxisCost.of_moves(cost_h, cost_h_row, h),
            joint_cost=np.zeros((1, ks, hs)),
            joint_rows=np.zeros(len(resources), dtype=int),
            payout=Payout(),
            floor=resources - limit[limit_row].reshape(resources.shape),
        )
