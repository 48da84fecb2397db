"""The budget constraints of the three problems in one form, which continuous choices work on."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from firmfit.models.engine.bellman import Search
from firmfit.models.engine.device import Array
from firmfit.models.engine.payout import Payout, PayoutTable


@dataclass(frozen=True, eq=False)
class AxisCost:
    """What each point along one axis of choice costs: cost[rows[shock, node], point]."""

    cost: np.ndarray
    rows: np.ndarray

    @classmethod
    def zero(cls, points: int, states: tuple[int, ...]) -> "AxisCost":
        return cls(np.zeros((1, points)), np.zeros(states, dtype=np.int32))

    @classmethod
    def of_moves(cls, cost: np.ndarray, rows: np.ndarray, current: np.ndarray) -> "AxisCost":
        """From cost[rows[shock], current[node], next year's point]."""
        points = cost.shape[-1]
        return cls(cost.reshape(-1, points), (points * rows[:, None] + current).astype(np.int32))


@dataclass(frozen=True, eq=False)
class ChoiceSet:
    """The cash flow of each choice (x, y), as arrays on the host.

    flow = resources[shock, node] - x_cost[x] - y_cost[y] - joint_cost[joint_rows[shock], x, y]

    floor: the lowest cash flow allowed. Shareholders get payout(flow).
    x_is_state: whether x is a state next year, as y always is.
    linear_in_y: whether `joint_cost` is linear between points of y, as the proceeds of debt are.
        That grid may then be spaced in any way. Otherwise interpolation is over the index.
    """

    resources: np.ndarray
    x_cost: AxisCost
    y_cost: AxisCost
    joint_cost: np.ndarray
    joint_rows: np.ndarray
    payout: Payout | PayoutTable
    floor: np.ndarray | float = -np.inf
    x_is_state: bool = True
    linear_in_y: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.joint_cost.shape[1], self.joint_cost.shape[2]

    def flow(self, states: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """The cash flow at flat states, each with a flat choice on the grid."""
        x, y = np.divmod(choices, self.shape[1])
        shock = states // self.resources.shape[1]
        outlay = self.x_cost.cost[self.x_cost.rows.take(states), x]
        outlay += self.y_cost.cost[self.y_cost.rows.take(states), y]
        return self.resources.take(states) - outlay - self.joint_cost[self.joint_rows[shock], x, y]


def choice_axes(shape: tuple[int, ...]) -> dict[str, int]:
    """Under the names that a FrontierProblem gives them."""
    return {"a": shape[0], "next year's b": shape[1]}


class GridSearch(Search, Protocol):
    """A search on the grid, with what is needed to refine its choices between points."""

    discount: Any  # one number, or an array by (shock, x, y)

    def choice_set(self) -> ChoiceSet: ...

    def continuation_and_choice(self, expected: Array, successor: Array) -> tuple[Array, Array]:
        """In the last maximisation step: continuation[shock, x, y], and each state's flat choice.

        The continuation value is discounted, and -inf for an infeasible choice.
        """
