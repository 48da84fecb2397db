"""The firm's problem when dividends are worth their face value and new equity costs more."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine import bellman, device
from firmfit.models.engine.choice_set import AxisCost, Choices, ChoiceSet, is_continuous
from firmfit.models.engine.device import Array
from firmfit.models.engine.payout import Payout
from firmfit.models.engine.shocks import Shock, Shocks
from firmfit.models.engine.solution import Edge, Solution, solve_continuous

_COARSER = 4  # a large problem starts from its solution on every fourth level of capital
_WORTH_A_START = 50_000  # states


@dataclass(frozen=True, eq=False)
class FirmProblem:
    """V(shock, k, b) = max over k', b' of payout(dividend) + discount * E[V or exit_value].

    dividend = resources[shock, k, b] - cost[shock, k, k'] + proceeds[shock, k', b']
    payout   = dividend, or (1 + issuance_cost) * dividend - fixed_issuance_cost if negative

    Each array has one axis per shock, then the two shown, and may leave out by broadcasting
    what it does not depend on. Without `proceeds` there is no debt, and no b axis anywhere.

    proceeds: what borrowing b' brings in today; it must not fall along b'.
    feasible: which (k', b') are allowed, such as those within a collateral limit.
    issuance_cost: np.inf forbids equity. An infinite `cost` forbids that move.
    exit_rate, exit_value: next year the firm closes with this chance, and pays out
        exit_value[shock, k, b] at that year's state.
    choices: "grid" keeps firms on the grids' points. "continuous" lets them choose in between,
        which makes moments smooth in the parameters; docs/own-model.md says what it needs.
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

    def solve(self) -> Solution:
        shocks = Shocks(self.shocks)
        budget = self.budget(shocks)
        capitals, debts = budget.proceeds.shape[1:]
        edges = [Edge("lowest capital", 0, 0), Edge("highest capital", 0, capitals - 1)]
        # The top of a debt grid is a limit that the model means, and so is a floor of no debt.
        if self.proceeds is not None and debts > 1 and np.min(np.asarray(self.proceeds)) < 0:
            edges.append(Edge("highest cash", 1, 0))
        start, grid = _start(shocks, budget), self._grid()
        if is_continuous(self.choices):
            return solve_continuous(shocks, grid, budget, start, edges)
        policy = bellman.iterate(shocks, budget, start)
        return Solution(shocks, grid, policy, edges, choice_set=budget.choice_set)

    def _grid(self) -> tuple[int, ...]:
        if np.ndim(self.cost) < 2:
            raise ModelError(
                "`cost` needs an axis for this year's capital and one for next year's."
            )
        capitals = max(np.shape(self.cost)[-2:])
        return (capitals,) if self.proceeds is None else (capitals, *np.shape(self.proceeds)[-1:])

    def budget(self, shocks: Shocks) -> "Budget":
        self._check_rates()
        grid = self._grid()
        bonus = shocks.aligned("`exit_value`", self.exit_value, grid)
        for axis, shock in enumerate(shocks.each):
            if bonus.shape[axis] > 1:
                bonus = np.moveaxis(np.tensordot(shock.transition, bonus, (1, axis)), 0, axis)
        allowed = shocks.aligned("`feasible`", self.feasible, grid) > 0
        arrays = {
            "resources": (self.resources, grid),
            "cost": (self.cost, (grid[0], grid[0])),
            "proceeds": (0.0 if self.proceeds is None else self.proceeds, grid),
            "exit_value": (
                np.where(allowed, self.discount * self.exit_rate * bonus, -np.inf),
                grid,
            ),
        }
        stored, rows = [], []
        for name, (array, tail) in arrays.items():
            distinct, index = shocks.rows(f"`{name}`", array, tail)
            _check_finite(name, distinct, {"cost": np.inf, "exit_value": -np.inf}.get(name))
            stored.append(distinct.reshape(len(distinct), grid[0], -1))
            rows.append(index)
        if np.any(np.diff(stored[2]) < 0):
            raise ModelError("`proceeds` falls along its last axis. Order debt from low to high.")
        put = device.current().put
        resources, cost, proceeds, bonuses = map(put, stored)
        survival = float(self.discount * (1 - self.exit_rate))
        fees = float(self.issuance_cost), float(self.fixed_issuance_cost)
        return Budget(put(np.array(rows)), resources, cost, proceeds, bonuses, survival, *fees)

    def _check_rates(self) -> None:
        if not (0 <= self.exit_rate < 1 and 0 <= self.discount * (1 - self.exit_rate) < 1):
            raise ModelError(
                f"With discount = {self.discount:g} and exit_rate = {self.exit_rate:g} the value "
                "function cannot converge. Keep discount * (1 - exit_rate) between 0 and 1.",
                "firm value is infinite",
            )
        if not (self.issuance_cost >= 0 and self.fixed_issuance_cost >= 0):
            raise ModelError(
                "Issuance costs cannot be negative. Bound them below by zero.", "a negative cost"
            )


def _start(shocks: Shocks, budget: "Budget") -> Array:
    """A first guess of the value function. A poor one costs sweeps, and changes no result."""
    kernels = device.current()
    capitals, debts = budget.proceeds.shape[1:]
    start = kernels.xp.zeros((shocks.size, capitals * debts))
    if capitals < 16 * _COARSER or start.size < _WORTH_A_START:
        return start
    kept = np.linspace(0, capitals - 1, capitals // _COARSER).round().astype(int)
    with suppress(ModelError):  # wider steps may leave no feasible choice
        nothing = kernels.xp.zeros((shocks.size, len(kept) * debts))
        rough = bellman.iterate(shocks, budget.on(kept), nothing, tolerance=1e-3).value
        if float(rough.min()) > -np.inf:
            shape = shocks.size, -1, debts
            kernels.mix(kernels.put(_cubic(kept)), rough.reshape(shape), start.reshape(shape))
    return start


def _cubic(known: np.ndarray) -> np.ndarray:
    """The matrix that interpolates from the indices `known` to all, through the four nearest."""
    every = np.arange(known[-1] + 1)
    near = np.clip(np.searchsorted(known, every) - 2, 0, len(known) - 4)[:, None] + np.arange(4)
    matrix = np.zeros((len(every), len(known)))
    for own in range(4):
        others = known[np.delete(near, own, axis=1)]
        ratios = (every[:, None] - others) / (known[near[:, [own]]] - others)
        matrix[every, near[:, own]] = ratios.prod(axis=1)
    return matrix


def _check_finite(name: str, array: np.ndarray, but: float | None) -> None:
    if not (np.isfinite(array) if but is None else np.isfinite(array) | (array == but)).all():
        raise bellman.not_finite(name, "NaN or infinity")


@dataclass(eq=False)
class Budget:
    """A FirmProblem on the device. rows[i, shock] picks the row of the i-th array below.

    `bonus` is the part of the continuation that no iteration changes: the discounted exit
    value, or -inf for a choice that is not allowed.
    """

    rows: Array
    resources: Array
    cost: Array
    proceeds: Array
    bonus: Array
    discount: float
    linear: float
    fixed: float
    cache: dict[str, Any] = field(default_factory=dict)

    def sweep(self, expected: Array, value: Array, successor: Array) -> Array:
        kernels = device.current()
        states = len(value), *self.resources.shape[1:]
        choices = expected.reshape(len(value), *self.proceeds.shape[1:])
        kernels.kinked_search(self, choices, value.reshape(states), successor.reshape(states))
        return kernels.xp.full((1, 1), self.discount)

    def continuation(self, expected: Array) -> Array:
        bonus = self.bonus.take(self.rows[3], axis=0)
        return bonus + self.discount * expected.reshape(bonus.shape)

    def flat_choice(self, successor: Array) -> Array:
        return successor

    def choice_set(self) -> ChoiceSet:
        get = device.of(self.rows).get
        rows, resources, proceeds = get(self.rows), get(self.resources), get(self.proceeds)
        resources = resources[rows[0]].reshape(rows.shape[1], -1)
        capitals, debts = proceeds.shape[1:]
        return ChoiceSet(
            resources,
            first=AxisCost.of_moves(get(self.cost), rows[1], np.arange(capitals).repeat(debts)),
            second=AxisCost.free(debts, resources.shape),
            joint=-proceeds,
            joint_rows=rows[2],
            payout=Payout(fixed=self.fixed, linear=self.linear),
            second_is_debt=True,
        )

    def on(self, capitals: np.ndarray) -> "Budget":
        """The same problem with only some levels of capital."""
        kept = device.current().put(capitals)
        return replace(
            self,
            rows=self.rows.copy(),
            resources=self.resources.take(kept, axis=1),
            cost=self.cost.take(kept, axis=1).take(kept, axis=2),
            proceeds=self.proceeds.take(kept, axis=1),
            bonus=self.bonus.take(kept, axis=1),
            cache={},
        )

    def forbid(self, doomed: Array) -> None:
        kernels = device.current()
        self.bonus = self.bonus[self.rows[3]]
        self.rows[3] = kernels.xp.arange(len(doomed))
        self.bonus[doomed.reshape(self.bonus.shape)] = -np.inf
