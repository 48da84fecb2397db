"""Solves a model whose firms choose between the points of their grids."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine import accuracy, bellman, cells, device
from firmfit.models.engine.arrays import Axes
from firmfit.models.engine.chain_states import ChainStates
from firmfit.models.engine.choice_set import GridSearch, choice_axes
from firmfit.models.engine.continuous import ContinuousSearch
from firmfit.models.engine.device import Array
from firmfit.models.engine.edges import Edge
from firmfit.models.engine.entry_exit import Entry, ExitRule
from firmfit.models.engine.interpolation import interpolate
from firmfit.models.engine.mixed_solution import LotterySolution
from firmfit.models.engine.shocks import Shocks

_START_TOLERANCE = 3e-3  # to which the problem is first solved on the grid alone
# Tolerances are on the Bellman residual, relative to the largest value. A state with two maxima of
# nearly one height can cycle between them for ever. A residual below the error of interpolation
# is then accepted.
_EXACT: dict[str, Any] = {"tolerance": 1e-8, "fallback_tolerance": 1e-5}
_ROUGH: dict[str, Any] = {"tolerance": 1e-6, "fallback_tolerance": 3e-4, "patience": 6}


def solve(
    shocks: Shocks,
    axes: Axes,
    on_grid: GridSearch,
    start: Array,
    edges: Sequence[Edge],
    entry: Entry | None,
    exit: ExitRule | None,
) -> "ContinuousSolution":
    kernels, search = device.current(), ContinuousSearch(on_grid)
    start = bellman.iterate(shocks, on_grid, start, _START_TOLERANCE, exit=exit).value
    start = kernels.xp.where(start > -np.inf, start, 0.0)
    limits = _ROUGH if accuracy.is_rough() else _EXACT
    try:
        policy = bellman.iterate(
            shocks, search, start, evaluate_policy=search.evaluate_policy, exit=exit, **limits
        )
    except ModelError as error:
        if error.reason != "the value function did not converge":
            raise
        advice = 'Or the grids are too coarse to interpolate: add points, or use choices="grid".'
        raise ModelError(f"{error} {advice}", error.reason) from error
    search.refine_between_lines()
    shape, linear_in_y = search.choices.shape, search.choices.linear_in_y
    solved: dict[str, Any] = {"choices": shape, "linear_in_y": linear_in_y}
    if device.on_gpu(start) and device.wants_moments_only.get() and entry is None:
        on_gpu = device.cuda("solution")
        optima = on_gpu.optima(search.regimes, policy.value)
        return on_gpu.GpuSolution(shocks, axes, policy, edges, optima=optima, **solved)
    optima = np.array([[kernels.get(x).ravel() for x in r.results] for r in search.regimes])
    optima[:, 0, kernels.get(policy.value).ravel() == -np.inf] = -np.inf
    if policy.stay is not None:
        optima[:, 0, kernels.get(policy.stay).ravel() == 0] = -np.inf
    return ContinuousSolution(shocks, axes, policy, edges, entry, optima=optima, **solved)


@dataclass(frozen=True, eq=False, kw_only=True)
class ContinuousSolution(LotterySolution):
    """A Solution whose `tomorrow` interpolates at each firm's choice.

    Where regimes meet, as inaction and adjustment do, a grid point's firms are split between them.
    """

    optima: np.ndarray  # by (regime, 4, flat state): the best value, x, y and cash flow
    choices: tuple[int, int]  # the shape of the grid of choices, along which `edges` lie
    linear_in_y: bool
    has_continuous_choices = True

    @property
    def choice(self) -> tuple[np.ndarray, ...]:
        """Next year's position along each grid, as a fractional index, in every state."""
        shape = self.shocks.shape + self.grid
        return tuple(self.positions[axis].reshape(shape) for axis in self._state_axes)

    @cached_property
    def positions(self) -> tuple[np.ndarray, ...]:
        """The best regime's fractional index along each axis of choice, by (shock, node)."""
        best_regime = self.optima[:, 0].argmax(axis=0)[None, None]
        x_and_y = np.take_along_axis(self.optima[:, 1:3], best_regime, axis=0)
        return tuple(x_and_y.reshape(2, self.shocks.size, -1))

    @property
    def _state_axes(self) -> tuple[int, ...]:
        """The axes of choice that are next year's state."""
        if len(self.grid) == 2:
            return 0, 1
        return (1,) if self.grid[0] == self.choices[1] else (0,)

    def _chain_states(self) -> tuple[ChainStates, tuple[int, int]]:
        if len(self.optima) == 1:
            state, share = np.arange(self.states), np.ones(self.states)
            regime, (value, x, y, flow) = np.zeros_like(state), self.optima[0].copy()
        else:
            state, regime, share = cells.regime_shares(self.optima[:, 0], self.grid)
            value, x, y, flow = (self.optima[:, n][regime, state] for n in range(4))
        infeasible = ~(value > -np.inf)
        if infeasible.all():  # every firm exits
            x[:] = y[:] = 0.0
        elif infeasible.any():
            # As on a grid, an infeasible state copies the choice of a feasible one.
            feasible, nodes = np.flatnonzero(~infeasible), self.states // self.shocks.size
            first_of_shock = np.searchsorted(state[feasible], nodes * np.arange(self.shocks.size))
            source = feasible.take(first_of_shock, mode="clip")[state[infeasible] // nodes]
            x[infeasible], y[infeasible], flow[infeasible] = x[source], y[source], 0.0
        shape = self.choices if 0 in self._state_axes else (1, self.choices[1])
        return ChainStates(state, regime, share, x, y, flow), shape

    def tomorrow(self, array: ArrayLike) -> np.ndarray:
        """array[shock, k', b'] interpolated at each firm's choice, with this year's shock."""
        aligned = self.shocks.aligned("An array given to tomorrow", array, self.axes)
        if len(self.grid) == 1:
            aligned = np.expand_dims(aligned, -1 if self._state_axes == (0,) else -2)
        return self.chosen(aligned)

    def chosen(self, array: ArrayLike) -> np.ndarray:
        """array[shock, a, b'] interpolated at each firm's choice. It is exact at grid points."""
        aligned = self.shocks.aligned("An array given to chosen", array, choice_axes(self.choices))
        rows, row = self.shocks.rows("", aligned, choice_axes(aligned.shape[-2:]))
        states, (shock, _) = self.chain.states, self._shock_and_node
        values = interpolate(rows, row.take(shock), states.x, states.y, self.linear_in_y)
        return self._unless_exiting(values)

    def edge_mass(self) -> dict[str, float]:
        """The share of firms whose choice is at each grid edge."""
        position = self.chain.states.x, self.chain.states.y
        stays = ~self.exits
        return {e.name: self.mean((position[e.axis] == e.index) & stays) for e in self.edges}

    @cached_property
    def neighbours(self) -> np.ndarray:
        """Each state's neighbours in its own regime, as `cells.share_above` takes them."""
        regime, flat_states = self.chain.states.regime, self.flat_states
        # The last row is for firms that exit, and the last column for a missing neighbour.
        index = np.full((len(self.optima) + 1, self.states + 1), -1, dtype=np.int32)
        index[regime, flat_states] = np.arange(len(flat_states))
        return index[regime[:, None, None], cells.grid_neighbours(self.grid, flat_states)]
