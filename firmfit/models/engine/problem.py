"""What the problems have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine import bellman, device
from firmfit.models.engine.arrays import Axes
from firmfit.models.engine.choice_set import GridSearch
from firmfit.models.engine.device import Array
from firmfit.models.engine.edges import Edge
from firmfit.models.engine.entry_exit import Entry, ExitRule
from firmfit.models.engine.shocks import Shocks
from firmfit.models.engine.solution import Solution

if TYPE_CHECKING:
    from firmfit.models.engine.continuous_solution import ContinuousSolution

Choices = Literal["grid", "continuous"]


def is_continuous(choices: str) -> bool:
    if choices not in ("grid", "continuous"):
        raise ModelError(f'`choices` must be "grid" or "continuous", not {choices!r}.')
    return choices == "continuous"


def solve_continuous(
    shocks: Shocks,
    axes: Axes,
    search: GridSearch,
    start: Array,
    edges: Sequence[Edge],
    entry: Entry | None = None,
    exit: ExitRule | None = None,
) -> "ContinuousSolution":
    # Imported on first use, so that building a sample need not wait for numba.
    from firmfit.models.engine import continuous_solution

    return continuous_solution.solve(shocks, axes, search, start, edges, entry, exit)


def solve_on_grid(
    shocks: Shocks,
    axes: Axes,
    search: GridSearch,
    start: Array,
    edges: Sequence[Edge],
    entry: Entry | None,
    exit: ExitRule | None,
) -> Solution:
    """For a search whose choice is next year's node."""
    policy = bellman.iterate(shocks, search, start, exit=exit)
    solution = Solution(shocks, axes, policy, edges, entry, choice_set=search.choice_set)
    if exit is None:
        return solution
    from firmfit.models.engine.mixed_solution import MixedSolution

    return MixedSolution.of(solution)


def points_of_moves(name: str, cost: ArrayLike, asset: str) -> int:
    """The number of points on an asset's grid, from the cost of moving between them."""
    if np.ndim(cost) < 2 or not np.size(cost):
        raise ModelError(
            f"`{name}` needs an axis for this year's {asset} and one for next year's, each with at "
            "least one point."
        )
    return max(np.shape(cost)[-2:])


def axes_of_moves(asset: str, points: int) -> Axes:
    return {asset: points, f"next year's {asset}": points}


def check_exit_rate(discount: float, exit_rate: float) -> None:
    if not (0 <= exit_rate < 1 and 0 <= discount * (1 - exit_rate) < 1):
        raise ModelError(
            f"With discount = {discount:g} and exit_rate = {exit_rate:g} the value function "
            "cannot converge. Keep discount * (1 - exit_rate) between 0 and 1.",
            "firm value is infinite",
        )


def check_discount(discount: float) -> None:
    if not 0 <= discount < 1:
        raise ModelError(
            f"With discount = {discount:g} the value function cannot converge. Keep it "
            "between 0 and 1.",
            "firm value is infinite",
        )


def checked_rows(
    shocks: Shocks, name: str, array: object, tail: Axes, allow: Sequence[float] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """`Shocks.rows` of an array that must be finite, apart from the infinities in `allow`."""
    return shocks.rows(name, shocks.checked(f"`{name}`", array, tail, allow), tail)


@dataclass(eq=False)
class NextStateSearch:
    """The arrays, on the device, of a search whose choice is next year's node.

    rows: rows[i, shock] picks the row of the search's i-th array. `offset` is the last of them.
    offset: the term of the continuation value that does not depend on the value function. It is
        -inf for an infeasible choice.
    """

    rows: Array
    resources: Array
    offset: Array
    discount: float

    def continuation_and_choice(self, expected: Array, successor: Array) -> tuple[Array, Array]:
        offset = self.offset.take(self.rows[-1], axis=0)
        return offset + self.discount * expected.reshape(offset.shape), successor

    def forbid(self, infeasible: Array) -> None:
        self.offset = self.offset[self.rows[-1]]  # each shock gets a row of its own
        xp = device.current().xp
        self.rows[-1] = xp.arange(len(infeasible))
        xp.copyto(self.offset, -np.inf, where=infeasible.reshape(self.offset.shape))
