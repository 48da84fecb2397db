"""The firm's problem when what shareholders get is any increasing function of the cash flow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine import bellman, device
from firmfit.models.engine.choice_set import AxisCost, Choices, ChoiceSet, is_continuous
from firmfit.models.engine.device import Array
from firmfit.models.engine.payout import Payout, PayoutTable
from firmfit.models.engine.perpetuity import perpetuity
from firmfit.models.engine.shocks import Shock, Shocks
from firmfit.models.engine.solution import Edge, Solution, solve_continuous

if TYPE_CHECKING:
    from firmfit.models.engine.continuous_solution import ContinuousSolution

_BOUNDLESS = 1e7  # a value of this many times the largest cash flow's perpetuity
_FEW_PERSISTENT = 200  # points, for which a dense transition is cheap


@dataclass(frozen=True, eq=False)
class Menu:
    """A firm's choices and its payout, on the device.

    outlay[rows[shock], n] is the n-th cheapest choice's, which is order[rows[shock], n].
    terms: a Payout's six fields in order. They apply unless `table` has columns, and so holds a
        PayoutTable's flows and values.
    breaks: the payout is concave from each up to the next, and infeasible below the first.
    """

    rows: Array
    outlay: Array
    order: Array
    terms: Array
    table: Array
    breaks: Array

    @classmethod
    def of(cls, outlay: np.ndarray, rows: np.ndarray, payout: Payout | PayoutTable) -> "Menu":
        """From outlay[row, *choices], whose choices are then numbered as one flat index."""
        if not isinstance(payout, Payout | PayoutTable):
            raise ModelError("`payout` must be a Payout or a PayoutTable. Tabulate a function.")
        flat = outlay.reshape(len(outlay), -1)
        _require("outlay", flat > -np.inf, "NaN or minus infinity")
        order = np.argsort(flat, axis=1, kind="stable")
        arrays = rows, np.take_along_axis(flat, order, axis=1), order.astype(np.int32)
        return cls(*(device.current().put(np.array(x)) for x in (*arrays, *payout.as_data())))

    def best(self, resources: Array, continuation: Array) -> tuple[Array, Array]:
        """One search, for a model that works out continuation[shock, *choices] by itself.

        Returns the value and the flat choice at each of resources[shock, state], on the device
        that `continuation` came from.
        """
        kernels = device.current()
        xp = kernels.xp
        _require("resources", abs(resources) < np.inf, "NaN or infinity")
        _require("continuation", continuation < np.inf, "NaN or infinity")
        flat = continuation.reshape(len(continuation), -1)
        if flat.shape != (len(self.rows), self.order.shape[1]) or len(resources) != len(flat):
            raise ModelError("`resources` and `continuation` do not have the menu's shape.")
        given = [xp.ascontiguousarray(kernels.put(x), dtype=float) for x in (resources, flat)]
        value, choice = (xp.empty(resources.shape, dtype=t) for t in (float, np.int32))
        kernels.frontier_search(self, *given, value, choice)
        if device.of(continuation) is kernels:
            return value, choice
        return kernels.get(value), kernels.get(choice)


@dataclass(frozen=True, eq=False, kw_only=True)
class FrontierSolution(Solution):
    """A policy whose choices, of shape `choices`, say more than where the firm moves to.

    picked[shock, node] is each state's flat choice. `edges` lie along the choices' axes.
    """

    choices: tuple[int, ...]
    picked: np.ndarray

    def chosen(self, array: ArrayLike) -> np.ndarray:
        """array[shock, *choices] at each firm's choice."""
        given = self.shocks.aligned("An array given to chosen", array, self.choices)
        shock = np.unravel_index(np.arange(self.shocks.size)[:, None], self.shocks.shape)
        return np.broadcast_to(given, self.shocks.shape + self.choices)[*shock, *self._at()].ravel()

    def edge_mass(self) -> dict[str, float]:
        at = self._at()
        return {e.name: float(self.chain.mass[at[e.axis] == e.index].sum()) for e in self.edges}

    @property
    def positions(self) -> tuple[np.ndarray, ...]:
        """The index along each axis of choice, by (shock, node)."""
        return np.unravel_index(self.picked, self.choices)

    @property
    def _flat_choice(self) -> np.ndarray:
        return self.picked

    def _at(self) -> tuple[np.ndarray, ...]:
        return np.unravel_index(self.picked.take(self.chain.nodes, axis=1), self.choices)


@dataclass(frozen=True, eq=False)
class FrontierProblem:
    """V(shock, b) = max over a, b' of payout(flow) + discount * growth[shock, a, b'] * E[V].

    flow = resources[shock, b] - outlay[shock, a, b']

    b is the state that the firm carries forward, and a is any other choice. Each array has one
    axis per shock, then those shown, and may leave out by broadcasting what it does not depend
    on. The solution's `chosen` takes arrays on (shock, a, b'), and `today` on (shock, b).

    outlay: np.inf forbids that choice.
    growth: for a model per unit of capital, next year's capital over this year's.
    edges: the ends of the a (axis 0) and b' (axis 1) grids at which firms should not pile up; by
        default those of every grid that has several points.
    choices: "grid" keeps firms on the grids' points. "continuous" lets them choose in between,
        which makes moments smooth in the parameters; docs/own-model.md says what it needs.
    """

    shocks: Shock | Sequence[Shock]
    resources: ArrayLike
    outlay: ArrayLike
    discount: float
    payout: Payout | PayoutTable = field(default_factory=Payout)
    growth: ArrayLike = 1.0
    edges: Sequence[Edge] | None = None
    choices: Choices = "grid"

    def solve(self) -> "FrontierSolution | ContinuousSolution":
        kernels, shocks = device.current(), Shocks(self.shocks)
        search = self.search(shocks)
        choices = search.growth.shape[1:]
        ends = [
            Edge(f"{end} {name}", axis, index)
            for axis, name in enumerate("ab")
            for end, index in (("lowest", 0), ("highest", choices[axis] - 1))
            if choices[axis] > 1
        ]
        edges = ends if self.edges is None else self.edges
        if is_continuous(self.choices):
            start = _head_start(shocks, search, tolerance=1e-2)
            return solve_continuous(shocks, choices[1:], search, start, edges)
        policy = bellman.iterate(shocks, search, _head_start(shocks, search))
        return FrontierSolution(
            *(shocks, choices[1:], policy, edges),
            choice_set=search.choice_set,
            choices=choices,
            picked=kernels.get(search.picked),
        )

    def search(self, shocks: Shocks) -> "Scan":
        if not 0 <= self.discount < 1:
            raise ModelError(
                f"With discount = {self.discount:g} the value function cannot converge. Keep it "
                "between 0 and 1.",
                "firm value is infinite",
            )
        if np.ndim(self.outlay) < 2 or not np.size(self.outlay):
            raise ModelError("`outlay` needs an axis for a and one for b', if only of one point.")
        own, grown = np.shape(self.outlay)[-2:], (1, 1, *np.shape(self.growth))[-2:]
        choices = max(own[0], grown[0]), max(own[1], (1, *np.shape(self.resources))[-1])
        outlay, rows = shocks.rows("`outlay`", self.outlay, choices)
        resources = _by_shock(shocks, "resources", self.resources, choices[1:])
        growth = _by_shock(shocks, "growth", self.growth, choices)
        _require("resources", np.isfinite(resources), "NaN or infinity")
        _require("growth", (growth >= 0) & (growth < np.inf), "NaN, infinity or a negative number")
        menu, put = Menu.of(outlay, rows, self.payout), device.current().put
        largest = np.abs(resources).max() + np.abs(outlay[outlay < np.inf]).max(initial=0)
        largest = max(largest, np.abs(self.payout.as_data()[1]).max(initial=0))
        return Scan(
            menu,
            put(resources),
            put(self.discount * growth),
            put(np.zeros(resources.shape)),
            put(np.zeros(resources.shape, dtype=np.int32)),
            _BOUNDLESS * float(largest) / (1 - self.discount),
            self.payout,
        )


@dataclass(eq=False)
class Scan:
    """A FrontierProblem on the device. `growth` includes the discount factor.

    barred[shock, b'] is zero, or -inf for a node that is ruled out.
    """

    menu: Menu
    resources: Array
    growth: Array
    barred: Array
    picked: Array
    ceiling: float
    payout: Payout | PayoutTable

    def sweep(self, expected: Array, value: Array, successor: Array) -> Array:
        kernels = device.current()
        if float(expected.max()) > self.ceiling:
            raise ModelError(
                "Firm value is infinite: the firm can grow faster than its payouts are "
                "discounted. Make growth less profitable, or discount more.",
                "firm value is infinite",
            )
        continuation, flat = self.continuation(expected), (len(value), -1)
        kernels.frontier_search(
            self.menu, self.resources, continuation.reshape(flat), value, self.picked
        )
        successor[:] = self.picked % value.shape[1]
        return kernels.xp.take_along_axis(self.growth.reshape(flat), self.picked, axis=1)

    @property
    def discount(self) -> Array:
        return self.growth

    def continuation(self, expected: Array) -> Array:
        continuation = self.growth * expected[:, None, :]
        if self.barred.any():
            continuation += self.barred[:, None, :]
        return continuation

    def flat_choice(self, successor: Array) -> Array:
        return self.picked

    def choice_set(self) -> ChoiceSet:
        get, choices = device.of(self.growth).get, self.growth.shape[1:]
        outlay, states = np.empty(self.menu.outlay.shape), self.resources.shape
        np.put_along_axis(outlay, get(self.menu.order), get(self.menu.outlay), axis=1)
        return ChoiceSet(
            get(self.resources),
            first=AxisCost.free(choices[0], states),
            second=AxisCost.free(choices[1], states),
            joint=outlay.reshape(-1, *choices),
            joint_rows=get(self.menu.rows),
            payout=self.payout,
            carries_first=False,
        )

    def forbid(self, doomed: Array) -> None:
        self.barred[doomed] = -np.inf


def _head_start(shocks: Shocks, search: Scan, tolerance: float = 1e2 * bellman.TOLERANCE) -> Array:
    """Policy iteration on expected values, which are few when some shocks are transitory.

    Growth leaves Howard steps without their shortcut, so this is far quicker. It only makes
    a guess: bellman.iterate still checks the result, and takes over if this goes astray.
    """
    from scipy import sparse

    kernels = device.current()
    value = kernels.xp.zeros_like(search.resources)
    lasting = [bool(np.ptp(shock.transition, axis=0).any()) for shock in shocks.each]
    kept = [n if lasts else 1 for n, lasts in zip(shocks.shape, lasting, strict=True)]
    # SciPy works on the host, so on a GPU every step would copy the states there and back.
    if kernels.xp is not np or all(lasting) or (groups := math.prod(kept)) > _FEW_PERSISTENT:
        return value
    pairs = list(zip(shocks.each, lasting, strict=True))
    moves = reduce(np.kron, [s.transition if lasts else np.eye(1) for s, lasts in pairs])
    chance = reduce(np.kron, [s.transition[0] ** (not lasts) for s, lasts in pairs])[:, None]
    group = np.broadcast_to(np.arange(groups).reshape(kept), shocks.shape).reshape(-1, 1)
    nodes = value.shape[1]
    here, size = (group * nodes + np.arange(nodes)).ravel(), groups * nodes
    new, successor = kernels.xp.empty_like(value), kernels.xp.empty_like(search.picked)

    def ahead(averages: np.ndarray) -> np.ndarray:
        return np.einsum("ij,jn->in", moves, averages.reshape(groups, nodes)).ravel()

    known_lost = 0
    for _ in range(30):
        factor = kernels.get(search.sweep(shocks.expect(value), new, successor))
        best = kernels.get(new)
        if (lost := best == -np.inf).sum() > known_lost:
            search.forbid(shocks.reaches(new == -np.inf))
            known_lost = lost.sum()
            continue
        gain = np.where(lost, 0.0, best - kernels.get(value))
        there = group * nodes + kernels.get(successor)
        weights = np.where(lost, 0.0, chance * factor).ravel()
        step = sparse.csr_array((weights, (here, there.ravel())), shape=(size, size))
        mean_gain = ahead(np.bincount(here, (chance * gain).ravel(), size))
        rise = perpetuity(lambda x: ahead(step @ x), mean_gain)  # noqa: B023
        # A policy that grows too fast has no finite value, and the equations give a wrong sign.
        if rise is None or (mean_gain.min() >= 0 > rise.min() + 1e-3 * np.abs(rise).max()):
            break
        best = np.where(lost, 0.0, best + factor * rise[there])
        value = kernels.put(best)
        if np.abs(gain).max() <= tolerance * np.abs(best).max():
            break
    return value


def _by_shock(shocks: Shocks, name: str, array: ArrayLike, tail: tuple[int, ...]) -> np.ndarray:
    rows, row = shocks.rows(f"`{name}`", array, tail)
    return rows[row]


def _require(name: str, sound: Array, fault: str) -> None:
    if not sound.all():
        raise bellman.not_finite(name, fault)
