"""The three problems' budgets in one form, from which continuous choices are made."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from firmfit.errors import ModelError
from firmfit.models.engine.payout import Payout, PayoutTable

Choices = Literal["grid", "continuous"]


def is_continuous(choices: str) -> bool:
    if choices not in ("grid", "continuous"):
        raise ModelError(f'`choices` must be "grid" or "continuous", not {choices!r}.')
    return choices == "continuous"


@dataclass(frozen=True, eq=False)
class AxisCost:
    """What each point along one axis of choice costs: cost[rows[shock, node], point]."""

    cost: np.ndarray
    rows: np.ndarray

    @classmethod
    def free(cls, points: int, states: tuple[int, ...]) -> "AxisCost":
        return cls(np.zeros((1, points)), np.zeros(states, dtype=np.int32))

    @classmethod
    def of_moves(cls, cost: np.ndarray, rows: np.ndarray, now: np.ndarray) -> "AxisCost":
        """From cost[rows[shock], point now, next point], where each node is at now[node]."""
        points = cost.shape[-1]
        return cls(cost.reshape(-1, points), (points * rows[:, None] + now).astype(np.int32))


@dataclass(frozen=True, eq=False)
class ChoiceSet:
    """flow = resources[shock, node] - first[x] - second[y] - joint[joint_rows[shock], x, y].

    A firm that chooses (x, y) gets payout(flow), and may not let the flow fall below `floor`.
    The arrays are on the host.

    carries_first: whether x is a state next year, as y always is.
    second_is_debt: positions between points of y are in proportion to `joint`, so that its grid
        may be spaced in any way. Otherwise they are in proportion to the index.
    """

    resources: np.ndarray
    first: AxisCost
    second: AxisCost
    joint: np.ndarray
    joint_rows: np.ndarray
    payout: Payout | PayoutTable
    floor: np.ndarray | float = -np.inf
    carries_first: bool = True
    second_is_debt: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.joint.shape[1], self.joint.shape[2]

    def flow(self, states: np.ndarray, choices: np.ndarray) -> np.ndarray:
        """The cash flow at flat states, each with a flat choice on the grid."""
        x, y = np.divmod(choices, self.shape[1])
        shock = states // self.resources.shape[1]
        outlay = self.first.cost[self.first.rows.take(states), x]
        outlay += self.second.cost[self.second.rows.take(states), y]
        return self.resources.take(states) - outlay - self.joint[self.joint_rows[shock], x, y]
