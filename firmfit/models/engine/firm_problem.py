"""The firm's problem when dividends are worth their face value and new equity costs more."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine import bellman, device, problem
from firmfit.models.engine.choice_set import AxisCost, ChoiceSet
from firmfit.models.engine.device import Array
from firmfit.models.engine.edges import both_edges, debt_edges, without_limits
from firmfit.models.engine.entry_exit import Exit, entry_and_exit
from firmfit.models.engine.payout import Payout
from firmfit.models.engine.problem import Choices, NextStateSearch, checked_rows
from firmfit.models.engine.shocks import Shock, Shocks
from firmfit.models.engine.solution import Solution

_COARSENING = 4  # a large problem starts from its solution on every fourth level of capital
_MIN_STATES_FOR_COARSE_START = 50_000


@dataclass(frozen=True, eq=False)
class FirmProblem:
    """A firm that chooses capital k and debt b, and pays a cost to issue equity.

    V(shock, k, b) = max over k', b' of payout(dividend) + discount * E[V or exit_value]
    dividend = resources[shock, k, b] - cost[shock, k, k'] + proceeds[shock, k', b']
    payout   = dividend, or (1 + issuance_cost) * dividend - fixed_issuance_cost if negative

    Each array has one axis per shock, then the two shown, and may leave out by broadcasting
    what it does not depend on. Without `proceeds` there is no debt, and no b axis anywhere.

    shocks: a Shock, or a list of independent ones.
    resources: cash before investing and borrowing, such as profit less the debt that is due.
    cost: investment and adjustment costs. np.inf forbids that move.
    discount: the discount factor.
    proceeds: what borrowing b' brings in today; it must not fall along b'.
    feasible: which (k', b') are allowed, such as those within a collateral limit.
    issuance_cost, fixed_issuance_cost: the cost per dollar of new equity (np.inf forbids equity),
        and per issue.
    exit_rate, exit_value: next year the firm closes with this probability, and pays out
        exit_value[shock, k, b] at that year's state.
    choices: "grid" keeps firms on the grids' points. "continuous" lets them choose in between,
        which makes moments smooth in the parameters; docs/own-model.md says what it needs.
    exit: an Exit, if the firm may also choose to close.
    entrants: weights by (shock, k, b) of the firms that replace all that close. Along a shock's
        axis that is left out they have its stationary distribution. Without entrants, exit_rate
        only discounts.
    limits: the edges of the grids that are constraints of the model, such as "highest debt". At
        any other edge, firms get a warning.
    """

    shocks: Shock | Sequence[Shock]
    resources: ArrayLike
    cost: ArrayLike
    discount: float
    proceeds: ArrayLike | None = None
    feasible: ArrayLike = True
    issuance_cost: float = 0.0
    fixed_issuance_cost: float = 0.0
    exit_rate: float = 0.0
    exit_value: ArrayLike = 0.0
    choices: Choices = "grid"
    exit: Exit | None = None
    entrants: ArrayLike | None = None
    limits: Sequence[str] = ()

    def solve(self) -> Solution:
        """Solve the Bellman equation by modified policy iteration (Puterman and Shin 1978)."""
        shocks = Shocks(self.shocks)
        search, axes = self.budget(shocks), self._axes()
        edges = both_edges("capital", axis=0, points=axes["capital"])
        edges += debt_edges(np.atleast_1d(0.0 if self.proceeds is None else self.proceeds), axis=1)
        edges = without_limits(edges, self.limits)
        turnover = entry_and_exit(self.exit, self.entrants, self.exit_rate, shocks, axes)
        is_continuous = problem.is_continuous(self.choices)
        solve = problem.solve_continuous if is_continuous else problem.solve_on_grid
        return solve(shocks, axes, search, _coarse_grid_start(shocks, search), edges, *turnover)

    def budget(self, shocks: Shocks) -> "FirmSearch":
        """Check the arrays and put them on the device. `shocks` is Shocks(self.shocks)."""
        self._check_rates()
        grid = self._axes()
        moves = problem.axes_of_moves("capital", grid["capital"])
        expected_exit = shocks.checked("`exit_value`", self.exit_value, grid, allow=[-np.inf])
        for axis, shock in enumerate(shocks.components):
            if expected_exit.shape[axis] > 1:
                product = np.tensordot(shock.transition, expected_exit, (1, axis))
                expected_exit = np.moveaxis(product, 0, axis)
        feasible = shocks.aligned("`feasible`", self.feasible, grid) > 0
        offset = np.where(feasible, self.discount * self.exit_rate * expected_exit, -np.inf)
        borrowed = 0.0 if self.proceeds is None else self.proceeds
        resources, resources_row = checked_rows(shocks, "resources", self.resources, grid)
        cost, cost_row = checked_rows(shocks, "cost", self.cost, moves, allow=[np.inf])
        proceeds, proceeds_row = checked_rows(shocks, "proceeds", borrowed, grid)
        offset, offset_row = checked_rows(shocks, "exit_value", offset, grid, allow=[-np.inf])
        if len(grid) == 1:  # the kernels always take an axis for debt
            resources, proceeds, offset = np.atleast_3d(resources, proceeds, offset)
        if np.any(np.diff(proceeds) < 0):
            raise ModelError("`proceeds` falls along its last axis. Order debt from low to high.")
        rows = np.array([resources_row, cost_row, proceeds_row, offset_row])
        put, discount = device.current().put, float(self.discount * (1 - self.exit_rate))
        fees = float(self.issuance_cost), float(self.fixed_issuance_cost)
        given = rows, resources, cost, proceeds
        return FirmSearch(
            put(rows), put(resources), put(offset), discount, put(cost), put(proceeds), *fees, given
        )

    def _axes(self) -> dict[str, int]:
        axes = {"capital": problem.points_of_moves("cost", self.cost, "capital")}
        if self.proceeds is not None and np.ndim(self.proceeds):
            axes["debt"] = np.shape(self.proceeds)[-1]
        return axes

    def _check_rates(self) -> None:
        problem.check_exit_rate(self.discount, self.exit_rate)
        if not (self.issuance_cost >= 0 and self.fixed_issuance_cost >= 0):
            raise ModelError(
                "Issuance costs cannot be negative. Bound them below by zero.", "a negative cost"
            )


@dataclass(eq=False)
class FirmSearch(NextStateSearch):
    """The maximisation step of a FirmProblem. `offset` is the discounted expected exit value.

    `rows` are those of resources, cost, proceeds and offset.
    """

    cost: Array
    proceeds: Array
    issuance_cost: float
    fixed_issuance_cost: float
    on_host: tuple[np.ndarray, ...]  # rows, resources, cost and proceeds, for `choice_set`
    cache: dict[str, Array] = field(default_factory=dict)  # for the kernel's own layouts

    def maximise(self, expected: Array, value: Array, successor: Array) -> Array:
        kernels, shape = device.current(), (len(value), *self.resources.shape[1:])
        kernels.firm_search(self, *(x.reshape(shape) for x in (expected, value, successor)))
        return kernels.xp.full((1, 1), self.discount)

    def choice_set(self) -> ChoiceSet:
        (resources_row, cost_row, proceeds_row, _), resources, cost, proceeds = self.on_host
        capitals, debts = proceeds.shape[1:]
        resources = resources[resources_row].reshape(-1, capitals * debts)
        return ChoiceSet(
            resources,
            x_cost=AxisCost.of_moves(cost, cost_row, np.arange(capitals).repeat(debts)),
            y_cost=AxisCost.zero(debts, resources.shape),
            joint_cost=-proceeds,
            joint_rows=proceeds_row,
            payout=Payout(fixed=self.fixed_issuance_cost, linear=self.issuance_cost),
            linear_in_y=True,
        )

    def restricted_to(self, capitals: Array) -> "FirmSearch":
        return replace(
            self,
            rows=self.rows.copy(),
            resources=self.resources.take(capitals, axis=1),
            cost=self.cost.take(capitals, axis=1).take(capitals, axis=2),
            proceeds=self.proceeds.take(capitals, axis=1),
            offset=self.offset.take(capitals, axis=1),
            on_host=(),
            cache={},
        )


def _coarse_grid_start(shocks: Shocks, search: FirmSearch) -> Array:
    """A first guess of the value function. A poor one costs iterations, and changes no result."""
    kernels = device.current()
    capitals, debts = search.proceeds.shape[1:]
    start = kernels.xp.zeros((shocks.size, capitals * debts))
    if capitals < 16 * _COARSENING or start.size < _MIN_STATES_FOR_COARSE_START:
        return start
    points = np.linspace(0, capitals - 1, capitals // _COARSENING).round().astype(int)
    coarse_search = search.restricted_to(kernels.put(points))
    with suppress(ModelError):  # wider steps may leave no feasible choice
        zeros = kernels.xp.zeros((shocks.size, len(points) * debts))
        coarse_value = bellman.iterate(shocks, coarse_search, zeros, tolerance=1e-3).value
        if device.number(coarse_value.min()) > -np.inf:
            matrix, shape = kernels.put(_lagrange_matrix(points)), (shocks.size, -1, debts)
            kernels.apply_matrix(matrix, coarse_value.reshape(shape), start.reshape(shape))
    return start


def _lagrange_matrix(knots: np.ndarray) -> np.ndarray:
    """The matrix that interpolates from the indices `knots` to all, through the four nearest."""
    points = np.arange(knots[-1] + 1)
    near = np.clip(np.searchsorted(knots, points) - 2, 0, len(knots) - 4)[:, None] + np.arange(4)
    matrix = np.zeros((len(points), len(knots)))
    for j in range(4):
        others = knots[np.delete(near, j, axis=1)]
        ratios = (points[:, None] - others) / (knots[near[:, [j]]] - others)
        matrix[points, near[:, j]] = ratios.prod(axis=1)
    return matrix
