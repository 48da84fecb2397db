"""The firm's problem with two assets, each with its own costs, paid for out of one budget."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine import bellman, device
from firmfit.models.engine.choice_set import AxisCost, Choices, ChoiceSet, is_continuous
from firmfit.models.engine.device import Array
from firmfit.models.engine.payout import Payout
from firmfit.models.engine.shocks import Shock, Shocks
from firmfit.models.engine.solution import Edge, Solution, solve_continuous


@dataclass(frozen=True, eq=False)
class TwoAssetProblem:
    """V(shock, k, h) = max over k', h' of resources[shock, k, h] - outlay + discount * E[V].

    outlay = cost_k[shock, k, k'] + cost_h[shock, h, h'], and at most limit[shock, k, h]

    Each array has one axis per shock, then the two shown, and may leave out by broadcasting
    what it does not depend on. Costs include the price of what is bought or sold, and may have
    any shape: fixed costs, kinks and a free move for inaction are all allowed. The search is
    quickest when h is the asset with more points.

    cost_k, cost_h: an infinite cost forbids that move.
    limit: np.inf where the firm can raise whatever it needs. With -np.inf it has no choice, so
        no firm goes there and the search skips the state.
    feasible: which (k', h') are allowed.
    choices: "grid" keeps firms on the grids' points. "continuous" lets them choose in between,
        which makes moments smooth in the parameters; docs/own-model.md says what it needs.
    """

    shocks: Shock | Sequence[Shock]
    resources: ArrayLike
    cost_k: ArrayLike
    cost_h: ArrayLike
    discount: float
    limit: ArrayLike = np.inf
    feasible: ArrayLike = True
    choices: Choices = "grid"

    def solve(self) -> Solution:
        shocks, grid = Shocks(self.shocks), self._grid()
        outlays = self.outlays(shocks)
        start = device.current().xp.zeros((shocks.size, grid[0] * grid[1]))
        edges = [
            Edge(f"{end} {asset}", axis, index)
            for axis, asset in enumerate("kh")
            for end, index in (("lowest", 0), ("highest", grid[axis] - 1))
        ]
        if is_continuous(self.choices):
            return solve_continuous(shocks, grid, outlays, start, edges)
        policy = bellman.iterate(shocks, outlays, start)
        return Solution(shocks, grid, policy, edges, choice_set=outlays.choice_set)

    def _grid(self) -> tuple[int, int]:
        for asset, cost in (("k", self.cost_k), ("h", self.cost_h)):
            if np.ndim(cost) < 2 or not np.size(cost):
                raise ModelError(
                    f"`cost_{asset}` needs an axis for this year's {asset} and one for next "
                    "year's, each with at least one point."
                )
        return max(np.shape(self.cost_k)[-2:]), max(np.shape(self.cost_h)[-2:])

    def outlays(self, shocks: Shocks) -> "Outlays":
        if not 0 <= self.discount < 1:
            raise ModelError(
                f"With discount = {self.discount:g} the value function cannot converge. Keep it "
                "between 0 and 1.",
                "firm value is infinite",
            )
        k, h = grid = self._grid()
        arrays = {
            "resources": (self.resources, grid),
            "limit": (self.limit, grid),
            "cost_k": (self.cost_k, (k, k)),
            "cost_h": (self.cost_h, (h, h)),
            "feasible": (self.feasible, grid),
        }
        stored, rows = [], []
        for name, (array, tail) in arrays.items():
            distinct, index = shocks.rows(f"`{name}`", array, tail)
            _check_numbers(name, distinct)
            stored.append(distinct)
            rows.append(index)
        resources, limit, cost_k, cost_h, allowed = stored
        order = np.argsort(cost_h, axis=-1, kind="stable")
        prepared = (
            np.array(rows),
            resources,
            limit,
            cost_k,
            np.take_along_axis(cost_h, order, axis=-1),
            order.astype(np.int32),
            np.where(allowed > 0, 0.0, -np.inf),
        )
        rows, resources, limit, cost_k, cost_h, order, barred = map(device.current().put, prepared)
        return Outlays(rows, resources, limit, cost_k, cost_h, order, barred, float(self.discount))


def _check_numbers(name: str, array: np.ndarray) -> None:
    meaningful = {"limit": (np.inf, -np.inf), "cost_k": (np.inf,), "cost_h": (np.inf,)}
    odd = array[~np.isfinite(array)]
    for infinity in meaningful.get(name, ()):
        odd = odd[odd != infinity]
    if odd.size:
        raise bellman.not_finite(name, odd[0])


@dataclass(eq=False)
class Outlays:
    """A TwoAssetProblem on the device.

    rows[i, shock] picks the row of resources, limit, cost_k, cost_h (with order_h) and barred.
    cost_h[row, h, n] is the cost of the n-th cheapest h', which is order_h[row, h, n].
    barred[row, k', h'] is zero, or -inf for a choice that is not allowed.
    """

    rows: Array
    resources: Array
    limit: Array
    cost_k: Array
    cost_h: Array
    order_h: Array
    barred: Array
    discount: float

    def sweep(self, expected: Array, value: Array, successor: Array) -> Array:
        kernels = device.current()
        shape = len(value), *self.resources.shape[1:]
        kernels.two_asset_search(self, *(x.reshape(shape) for x in (expected, value, successor)))
        return kernels.xp.full((1, 1), self.discount)

    def continuation(self, expected: Array) -> Array:
        barred = self.barred.take(self.rows[4], axis=0)
        return barred + self.discount * expected.reshape(barred.shape)

    def flat_choice(self, successor: Array) -> Array:
        return successor

    def choice_set(self) -> ChoiceSet:
        get = device.of(self.rows).get
        rows, (ks, hs) = get(self.rows), self.resources.shape[1:]
        resources = get(self.resources)[rows[0]].reshape(-1, ks * hs)
        cost_h = np.empty(self.cost_h.shape)
        np.put_along_axis(cost_h, get(self.order_h), get(self.cost_h), axis=-1)
        k, h = np.divmod(np.arange(ks * hs), hs)
        return ChoiceSet(
            resources,
            first=AxisCost.of_moves(get(self.cost_k), rows[2], k),
            second=AxisCost.of_moves(cost_h, rows[3], h),
            joint=np.zeros((1, ks, hs)),
            joint_rows=np.zeros(len(resources), dtype=int),
            payout=Payout(),
            floor=resources - get(self.limit)[rows[1]].reshape(resources.shape),
        )

    def forbid(self, doomed: np.ndarray) -> None:
        kernels = device.current()
        self.barred = self.barred[self.rows[4]]
        self.rows[4] = kernels.xp.arange(len(doomed))
        self.barred[kernels.put(doomed).reshape(self.barred.shape)] = -np.inf
