"""The firm's problem when what shareholders get is any increasing function of the cash flow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine import arrays, bellman, device, problem
from firmfit.models.engine.choice_set import AxisCost, ChoiceSet, choice_axes
from firmfit.models.engine.device import Array
from firmfit.models.engine.edges import Edge, both_edges, without_limits
from firmfit.models.engine.fixed_point import bicgstab
from firmfit.models.engine.payout import Payout, PayoutTable
from firmfit.models.engine.problem import Choices, checked_rows
from firmfit.models.engine.shocks import Shock, Shocks
from firmfit.models.engine.solution import Solution

if TYPE_CHECKING:
    from firmfit.models.engine.continuous_solution import ContinuousSolution

SolvedFrontier: TypeAlias = "FrontierSolution | ContinuousSolution"

_INFINITE_VALUE = 1e7  # times the present value of receiving the largest cash flow for ever
_MAX_PERSISTENT_POINTS = 200  # up to which a dense transition matrix is cheap


@dataclass(frozen=True, eq=False)
class FrontierProblem:
    """A firm with any increasing payout function, whose outlay does not depend on its state b.

    V(shock, b) = max over a, b' of payout(flow) + discount * growth[shock, a, b'] * E[V]
    flow = resources[shock, b] - outlay[shock, a, b']

    b is the state that the firm carries forward, and a is any other choice. Each array has one
    axis per shock, then those shown, and may leave out by broadcasting what it does not depend
    on. The solution's `chosen` takes arrays on (shock, a, b'), and `today` on (shock, b).

    shocks: a Shock, or a list of independent ones.
    resources: cash before the firm chooses.
    outlay: what a choice costs today. np.inf forbids that choice.
    discount: the discount factor.
    payout: what a cash flow is worth to shareholders; by default its face value.
    growth: for a model per unit of capital, next year's capital over this year's.
    edges: the edges of the a (axis 0) and b' (axis 1) grids at which firms should not pile up; by
        default those of every grid that has several points.
    choices, limits: as in FirmProblem. Edges are called "lowest a", "highest b" and so on.
    """

    shocks: Shock | Sequence[Shock]
    resources: ArrayLike
    outlay: ArrayLike
    discount: float
    payout: Payout | PayoutTable = field(default_factory=Payout)
    growth: ArrayLike = 1.0
    edges: Sequence[Edge] | None = None
    choices: Choices = "grid"
    limits: Sequence[str] = ()

    def solve(self) -> SolvedFrontier:
        """Solve the Bellman equation by modified policy iteration (Puterman and Shin 1978)."""
        shocks = Shocks(self.shocks)
        search = self.search(shocks)
        shape = search.discount.shape[1:]
        grid, edges = {"b": shape[1]}, self.edges
        if edges is None:
            edges = both_edges("a", 0, shape[0]) + both_edges("b", 1, shape[1])
            edges = [edge for edge in edges if shape[edge.axis] > 1]
        edges = without_limits(edges, self.limits)
        if problem.is_continuous(self.choices):
            start = _policy_iteration_start(shocks, search, tolerance=1e-2)
            return problem.solve_continuous(shocks, grid, search, start, edges)
        start = _policy_iteration_start(shocks, search, tolerance=1e2 * bellman.TOLERANCE)
        policy = bellman.iterate(shocks, search, start)
        choice, choice_set = device.current().get(search.flat_choice), search.choice_set
        return FrontierSolution(
            shocks, grid, policy, edges, choice_set=choice_set, choices=shape, flat_choice=choice
        )

    def search(self, shocks: Shocks) -> "FrontierSearch":
        """Check the arrays and put them on the device. `shocks` is Shocks(self.shocks)."""
        problem.check_discount(self.discount)
        if np.ndim(self.outlay) < 2 or not np.size(self.outlay):
            raise ModelError("`outlay` needs an axis for a and one for b', if only of one point.")
        a_points = max(np.shape(self.outlay)[-2], np.atleast_2d(self.growth).shape[-2])
        b_points = max(np.shape(self.outlay)[-1], np.atleast_1d(self.resources).shape[-1])
        axes = choice_axes((a_points, b_points))
        outlay, outlay_row = checked_rows(shocks, "outlay", self.outlay, axes, allow=[np.inf])
        resources, resources_row = checked_rows(
            shocks, "resources", self.resources, {"b": b_points}
        )
        growth = shocks.checked("`growth`", self.growth, axes)
        arrays.require("`growth`", growth >= 0, shocks.axes | axes, "a negative number")
        growth, growth_row = shocks.rows("", growth, axes)
        sorted_choices = SortedChoices.of(outlay, outlay_row, self.payout)
        largest_flow = np.abs(resources).max() + np.abs(outlay[outlay < np.inf]).max(initial=0)
        largest_flow = max(largest_flow, np.abs(self.payout.as_data()[1]).max(initial=0))
        put, states = device.current().put, (shocks.size, b_points)
        resources = resources[resources_row]
        return FrontierSearch(
            sorted_choices,
            self.payout,
            on_host=(resources, outlay.copy(), outlay_row.copy()),
            resources=put(resources),
            discount=put(self.discount * growth[growth_row]),
            offset=put(np.zeros(states)),
            max_value=_INFINITE_VALUE * float(largest_flow) / (1 - self.discount),
            flat_choice=put(np.zeros(states, dtype=np.int32)),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class FrontierSolution(Solution):
    """A Solution whose choices include more than next year's state. `edges` lie along them."""

    choices: tuple[int, ...]  # the shape of the grid of choices
    flat_choice: np.ndarray  # by (shock, node)

    def chosen(self, array: ArrayLike) -> np.ndarray:
        """The value of array[shock, a, b'] at each firm's choice."""
        rows, row = self.shocks.rows("An array given to chosen", array, choice_axes(self.choices))
        return rows[row[:, None], *self._visited_positions()].ravel()

    def edge_mass(self) -> dict[str, float]:
        position, mass = self._visited_positions(), self.chain.mass
        return {e.name: float(mass[position[e.axis] == e.index].sum()) for e in self.edges}

    @property
    def positions(self) -> tuple[np.ndarray, ...]:
        """The index along each axis of choice, by (shock, node)."""
        return np.unravel_index(self.flat_choice, self.choices)

    def _flat_choices(self) -> np.ndarray:
        return self.flat_choice

    def _visited_positions(self) -> tuple[np.ndarray, ...]:
        return np.unravel_index(self.flat_choice.take(self.chain.nodes, axis=1), self.choices)


@dataclass(frozen=True, eq=False)
class SortedChoices:
    """A firm's choices from cheapest to dearest, and its payout function, on the device.

    outlay[rows[shock], n] is the cost of the n-th cheapest choice, which is order[rows[shock], n].
    terms, table, breaks: as `Payout.as_data` returns them.
    """

    rows: Array
    outlay: Array
    order: Array
    terms: Array
    table: Array
    breaks: Array

    @classmethod
    def of(
        cls, outlay: np.ndarray, rows: np.ndarray, payout: Payout | PayoutTable
    ) -> "SortedChoices":
        """From outlay[row, *choices], whose choices are then numbered as one flat index."""
        if not isinstance(payout, Payout | PayoutTable):
            raise ModelError("`payout` must be a Payout or a PayoutTable. Tabulate a function.")
        flat = outlay.reshape(len(outlay), -1)
        order = np.argsort(flat, axis=1, kind="stable")
        parts = rows, np.take_along_axis(flat, order, axis=1), order.astype(np.int32)
        return cls(*(device.current().put(np.array(x)) for x in (*parts, *payout.as_data())))

    def best(self, resources: Array, continuation: Array) -> tuple[Array, Array]:
        """One maximisation step, for a model that computes continuation[shock, *choices] itself.

        Returns the value and the flat choice at each of resources[shock, state], on the device
        that `continuation` came from.
        """
        kernels = device.current()
        xp = kernels.xp
        if not all(device.read((abs(resources) < np.inf).all(), (continuation < np.inf).all())):
            raise ModelError(
                "`resources` or `continuation` holds NaN or infinity. Check the parameters.",
                "an array is not finite",
            )
        flat = continuation.reshape(len(continuation), -1)
        if flat.shape != (len(self.rows), self.order.shape[1]) or len(resources) != len(flat):
            raise ModelError("`resources` and `continuation` do not match the shape of `outlay`.")
        inputs = [xp.ascontiguousarray(kernels.put(x), dtype=float) for x in (resources, flat)]
        value, choice = xp.empty(resources.shape), xp.empty(resources.shape, dtype=np.int32)
        kernels.frontier_search(self, *inputs, value, choice)
        if device.of(continuation) is kernels:
            return value, choice
        return kernels.get(value), kernels.get(choice)


@dataclass(eq=False)
class FrontierSearch:
    """The maximisation step of a FrontierProblem, on the device."""

    sorted_choices: SortedChoices
    payout: Payout | PayoutTable
    on_host: tuple[np.ndarray, ...]  # resources, outlay and its rows, for `choice_set`
    resources: Array
    discount: Array  # the discount factor times growth[shock, a, b']
    offset: Array  # by (shock, b'): zero, or -inf for an infeasible choice
    max_value: float  # above which firm value is taken to be infinite
    flat_choice: Array  # this and the continuation value are those of the last step
    continuation: Array = None
    has_offset: bool = False

    def maximise(self, expected: Array, value: Array, successor: Array) -> Array:
        kernels, flat = device.current(), (len(value), -1)
        if device.number(expected.max()) > self.max_value:
            raise ModelError(
                "Firm value is infinite: the firm can grow faster than its payouts are "
                "discounted. Make growth less profitable, or discount more.",
                "firm value is infinite",
            )
        self.continuation = self.discount * expected[:, None, :]
        if self.has_offset:
            self.continuation += self.offset[:, None, :]
        continuation, choice = self.continuation.reshape(flat), self.flat_choice
        kernels.frontier_search(self.sorted_choices, self.resources, continuation, value, choice)
        successor[:] = choice % value.shape[1]
        return kernels.xp.take_along_axis(self.discount.reshape(flat), choice, axis=1)

    def continuation_and_choice(self, expected: Array, successor: Array) -> tuple[Array, Array]:
        return self.continuation, self.flat_choice

    def choice_set(self) -> ChoiceSet:
        (resources, outlay, rows), shape = self.on_host, self.discount.shape[1:]
        return ChoiceSet(
            resources,
            x_cost=AxisCost.zero(shape[0], self.resources.shape),
            y_cost=AxisCost.zero(shape[1], self.resources.shape),
            joint_cost=outlay,
            joint_rows=rows,
            payout=self.payout,
            x_is_state=False,
        )

    def forbid(self, infeasible: Array) -> None:
        device.current().xp.copyto(self.offset, -np.inf, where=infeasible)
        self.has_offset = True


def _policy_iteration_start(shocks: Shocks, search: FrontierSearch, tolerance: float) -> Array:
    """A first guess of the value function, by policy iteration (Howard 1960) on expected values.

    Those do not depend on i.i.d. shocks, so there are few. With growth, Howard steps converge
    slowly, and this is far quicker. bellman.iterate checks the guess, and goes on if it is poor.
    """
    from scipy import sparse

    xp = device.current().xp
    value = xp.zeros_like(search.resources)
    # A group is a set of shocks that differ only in their i.i.d. parts.
    persistent = [not shock.is_iid for shock in shocks.components]
    transitions, iid_weights = [], []
    for shock, is_persistent in zip(shocks.components, persistent, strict=True):
        transitions.append(shock.transition if is_persistent else np.eye(1))
        iid_weights.append(np.ones(len(shock.values)) if is_persistent else shock.transition[0])
    group_shape = tuple(map(len, transitions))
    groups, nodes = math.prod(group_shape), value.shape[1]
    # SciPy works on the host, so on a GPU every step would copy the states there and back.
    if xp is not np or all(persistent) or groups > _MAX_PERSISTENT_POINTS:
        return value
    transition, probability = reduce(np.kron, transitions), reduce(np.kron, iid_weights)[:, None]
    group = np.broadcast_to(np.arange(groups).reshape(group_shape), shocks.shape).reshape(-1, 1)
    origin, size = (group * nodes + np.arange(nodes)).ravel(), groups * nodes
    new, successor = np.empty_like(value), np.empty_like(search.flat_choice)

    def expect(group_means: np.ndarray) -> np.ndarray:
        return np.einsum("ij,jn->in", transition, group_means.reshape(groups, nodes)).ravel()

    known_infeasible = 0
    for _ in range(30):
        discount = search.maximise(shocks.expect(value), new, successor)
        infeasible = new == -np.inf
        if infeasible.sum() > known_infeasible:
            search.forbid(shocks.reaches(infeasible))
            known_infeasible = infeasible.sum()
            continue
        gain, target = np.where(infeasible, 0.0, new - value), group * nodes + successor
        weights = np.where(infeasible, 0.0, probability * discount).ravel()
        moves = sparse.csr_array((weights, (origin, target.ravel())), shape=(size, size))
        mean_gain = expect(np.bincount(origin, (probability * gain).ravel(), size))
        change = bicgstab(lambda x: expect(moves @ x), mean_gain)  # noqa: B023
        # A policy that grows too fast has no finite value, and the equations give a wrong sign.
        if change is None or (mean_gain.min() >= 0 > change.min() + 1e-3 * np.abs(change).max()):
            break
        value = np.where(infeasible, 0.0, new + discount * change[target])
        if np.abs(gain).max() <= tolerance * np.abs(value).max():
            break
    return value
