"""A solved model whose firms choose between the points of their grids."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from firmfit.models.engine import cells, continuous, device
from firmfit.models.engine.continuous import ContinuousSearch, GridSearch
from firmfit.models.engine.device import Array
from firmfit.models.engine.interpolation import interpolate
from firmfit.models.engine.lottery_chain import Kinds, LotteryChain
from firmfit.models.engine.shocks import Shocks
from firmfit.models.engine.solution import Edge, Solution, check_none_stranded


@dataclass(frozen=True, eq=False, kw_only=True)
class ContinuousSolution(Solution):
    """A Solution whose `tomorrow` interpolates at each firm's choice.

    Where regimes meet, as inaction and adjustment do, a state has one kind of firm for each.

    found: each regime's value, two positions and cash flow, by (regime, those four, flat state).
    choices: the shape of the grid of choices. `edges` lie along its axes.
    second_is_debt: whether arrays are linear between points of the second axis.
    """

    found: np.ndarray
    choices: tuple[int, int]
    second_is_debt: bool

    @classmethod
    def of(
        cls,
        shocks: Shocks,
        grid: tuple[int, ...],
        on_grid: GridSearch,
        start: Array,
        edges: Sequence[Edge],
    ) -> "ContinuousSolution":
        search = ContinuousSearch(on_grid)
        policy, get = continuous.solve(shocks, search, start), device.current().get
        found = np.array([[get(x).ravel() for x in regime.results] for regime in search.regimes])
        found[:, 0, get(policy.value).ravel() == -np.inf] = -np.inf
        shape, debt = search.choices.shape, search.choices.second_is_debt
        return cls(shocks, grid, policy, edges, found=found, choices=shape, second_is_debt=debt)

    @property
    def choice(self) -> tuple[np.ndarray, ...]:
        """Next year's position along each grid, as a fractional index, in every state."""
        shape = self.shocks.shape + self.grid
        return tuple(self.positions[axis].reshape(shape) for axis in self._carried)

    @cached_property
    def positions(self) -> tuple[np.ndarray, ...]:
        """The best regime's fractional index along each axis of choice, by (shock, node)."""
        best = self.found[:, 0].argmax(axis=0)[None, None]
        chosen = np.take_along_axis(self.found[:, 1:3], best, axis=0)
        return tuple(chosen.reshape(2, self.shocks.size, -1))

    @property
    def _carried(self) -> tuple[int, ...]:
        """The axes of choice that are next year's state."""
        return (0, 1) if len(self.grid) == 2 else (1,) if self.grid[0] == self.choices[1] else (0,)

    @cached_property
    def chain(self) -> LotteryChain:
        if len(self.found) == 1:
            state, share = np.arange(self.states), np.ones(self.states)
            regime, (value, x, y, flow) = np.zeros_like(state), self.found[0].copy()
        else:
            state, regime, share = cells.regime_shares(self.found[:, 0], self.grid)
            value, x, y, flow = (self.found[:, n][regime, state] for n in range(4))
        if not (feasible := value > -np.inf).all():
            # As on a grid, states without a choice are sent where a live firm goes.
            live, nodes = np.flatnonzero(feasible), self.states // self.shocks.size
            first_of_shock = np.searchsorted(state[live], nodes * np.arange(self.shocks.size))
            refuge = live.take(first_of_shock, mode="clip")[state[~feasible] // nodes]
            x[~feasible], y[~feasible], flow[~feasible] = x[refuge], y[refuge], 0.0
        kinds = Kinds(state, regime, share, x, y, flow)
        shape = self.choices if 0 in self._carried else (1, self.choices[1])
        chain = LotteryChain(self.shocks, shape, kinds, self.entry, self.policy.value)
        check_none_stranded(chain.mass[self.value.take(chain.kinds.state) == -np.inf])
        return chain

    @property
    def flat_states(self) -> np.ndarray:
        return self.chain.kinds.state

    @property
    def dividend(self) -> np.ndarray:
        return self.chain.kinds.flow

    def today(self, array: ArrayLike) -> np.ndarray:
        rows, row = self.shocks.rows("An array given to today", array, self.grid)
        shock, node = self._shock_and_node
        return rows.take(node if len(rows) == 1 else row.take(shock) * rows[0].size + node)

    def tomorrow(self, array: ArrayLike) -> np.ndarray:
        given = self.shocks.aligned("An array given to tomorrow", array, self.grid)
        if len(self.grid) == 1:
            given = np.expand_dims(given, -1 if self._carried == (0,) else -2)
        return self.chosen(given)

    def chosen(self, array: ArrayLike) -> np.ndarray:
        """array[shock, *choices] at each firm's choice. It is exact at grid points."""
        given = self.shocks.aligned("An array given to chosen", array, self.choices)
        rows, row = self.shocks.rows("", given, given.shape[-2:])
        kinds, row = self.chain.kinds, row.take(self._shock_and_node[0])
        return interpolate(rows, row, kinds.x, kinds.y, self.second_is_debt)

    @cached_property
    def _shock_and_node(self) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(self.flat_states, self.states // self.shocks.size)

    def edge_mass(self) -> dict[str, float]:
        """The share of firms whose choice is held at each edge."""
        kinds = self.chain.kinds
        return {e.name: self.mean((kinds.x, kinds.y)[e.axis] == e.index) for e in self.edges}

    @cached_property
    def neighbours(self) -> np.ndarray:
        """Each kind's neighbours in its own regime, as `cells.share_above` takes them."""
        kinds = self.chain.kinds
        number = np.full((len(self.found), self.states + 1), -1, dtype=np.int32)
        number[kinds.regime, kinds.state] = np.arange(len(kinds.state))
        states = cells.grid_neighbours((-1, *self.grid), len(self.grid), kinds.state)
        return number[kinds.regime[:, None, None], states]
