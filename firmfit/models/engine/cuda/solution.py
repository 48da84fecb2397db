"""A ContinuousSolution that stays on the GPU, for an evaluation that wants only moments."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cupy as xp
import numpy as np
from numpy.typing import ArrayLike

from firmfit.models.engine.chain_states import ChainStates
from firmfit.models.engine.choice_set import choice_axes
from firmfit.models.engine.continuous_solution import ContinuousSolution
from firmfit.models.engine.cuda.chain import GpuChain
from firmfit.models.engine.cuda.launcher import launch
from firmfit.models.engine.cuda.transfers import flatnonzero, get, put
from firmfit.models.engine.device import Array
from firmfit.models.engine.gpu_array import GpuArray, is_on_gpu, on_gpu
from firmfit.models.engine.lottery_chain import LotteryChain
from firmfit.models.engine.regimes import Regime
from firmfit.models.engine.solution import check_no_infeasible_mass


def optima(regimes: Sequence[Regime], value: Array) -> GpuArray:
    results = xp.stack([x.ravel() for regime in regimes for x in regime.results])
    results = results.reshape(len(regimes), 4, -1)
    xp.copyto(results[:, 0], -np.inf, where=value.ravel() == -np.inf)
    return GpuArray(results)


@dataclass(frozen=True, eq=False, kw_only=True)
class GpuSolution(ContinuousSolution):
    """Its arrays by firm are GpuArrays. If a model gives it entrants, they are NumPy's."""

    @cached_property
    def chain(self) -> LotteryChain:
        if self.entry:
            return super().chain
        shape = self.choices if 0 in self._state_axes else (1, self.choices[1])
        chain = GpuChain(self.shocks, shape, self._states_and_regimes())
        is_infeasible = self.policy.value.take(chain.firms.flat_state) == -np.inf
        check_no_infeasible_mass(get((on_gpu(chain.mass) * is_infeasible).sum()))
        return chain

    def _states_and_regimes(self) -> ChainStates:
        results, regimes = on_gpu(self.optima), len(self.optima)
        values, shares = put(results[:, 0]), xp.empty(self.states * regimes)
        grid = regimes, *self._rows_and_columns
        launch("regime_shares", self.states, *grid, values, self._best_regime, shares)
        pairs = flatnonzero(shares > 0)
        state, regime = pairs // regimes, pairs % regimes
        first = 4 * self.states * regime + state
        value, x, y, flow = (results.take(first + n * self.states) for n in range(4))
        # An infeasible state copies the first feasible one of its shock, or else the next.
        is_feasible, nodes = value > -np.inf, self.states // self.shocks.size
        feasible = flatnonzero(is_feasible)
        if len(feasible) < len(state):
            rank = xp.searchsorted(state.take(feasible), state // nodes * nodes)
            source = feasible.take(xp.minimum(rank, len(feasible) - 1))
            x, y = (xp.where(is_feasible, each, each.take(source)) for each in (x, y))
            flow = xp.where(is_feasible, flow, 0.0)
        return ChainStates(state, regime, shares.take(pairs), x, y, flow)

    @property
    def _rows_and_columns(self) -> tuple[int, ...]:
        return (1, *self.grid)[-2:]

    @cached_property
    def _best_regime(self) -> Array:
        return on_gpu(self.optima)[:, 0].argmax(axis=0)

    @cached_property
    def positions(self) -> tuple[Any, ...]:
        first = 4 * self.states * self._best_regime + xp.arange(self.states)
        x_and_y = (on_gpu(self.optima).take(first + n * self.states) for n in (1, 2))
        return tuple(GpuArray(x.reshape(self.shocks.size, -1)) for x in x_and_y)

    @property
    def value(self) -> Any:
        return GpuArray(self.policy.value.reshape(self.shocks.shape + self.grid))

    @property
    def expected_value(self) -> Any:
        is_infeasible = self.policy.value == -np.inf
        expected = self.shocks.expect(xp.where(is_infeasible, 0.0, self.policy.value))
        xp.copyto(expected, -np.inf, where=self.shocks.reaches(is_infeasible))
        return GpuArray(expected.reshape(self.shocks.shape + self.grid))

    def today(self, array: ArrayLike) -> Any:
        if not isinstance(self.chain, GpuChain):
            return super().today(array)
        if self._is_by_state(array):
            return GpuArray(on_gpu(array).take(self.chain.firms.flat_state).astype(float))
        rows, row = self.shocks.rows("An array given to today", array, self.axes)
        node = self.chain.firms.flat_state % rows[0].size
        return GpuArray(put(rows).take(self._by_firm(row) * rows[0].size + node))

    def tomorrow(self, array: ArrayLike) -> Any:
        if not (self._is_by_state(array) and isinstance(self.chain, GpuChain)):
            return super().tomorrow(array)
        shape = (*self.grid, 1) if self._state_axes == (0,) else self._rows_and_columns
        tables = on_gpu(array).astype(float, copy=False).reshape(-1, *shape)
        return self._at_choices(self.chain, tables, np.arange(self.shocks.size))

    def chosen(self, array: ArrayLike) -> Any:
        if not isinstance(self.chain, GpuChain):
            return super().chosen(array)
        aligned = self.shocks.aligned("An array given to chosen", array, choice_axes(self.choices))
        tables, row = self.shocks.rows("", aligned, choice_axes(aligned.shape[-2:]))
        return self._at_choices(self.chain, put(tables), row)

    def _is_by_state(self, array: ArrayLike) -> bool:
        return is_on_gpu(array) and np.shape(array) == self.shocks.shape + self.grid

    def _at_choices(self, chain: GpuChain, tables: Array, row: np.ndarray) -> GpuArray:
        firms, out = chain.firms, xp.empty(len(chain.firms.x))
        at = self._by_firm(row), firms.x, firms.y, self.linear_in_y
        launch("interpolate", out.size, *tables.shape[1:], tables, *at, out)
        return GpuArray(out)

    def _by_firm(self, by_shock: np.ndarray) -> Array:
        return put(by_shock).take(self._shock)

    @cached_property
    def _shock(self) -> Array:
        return on_gpu(self.flat_states) // (self.states // self.shocks.size)

    def mass_up_to(self, values: np.ndarray) -> tuple[Any, Any]:
        if not is_on_gpu(values) or values.shape != self.chain.mass.shape:
            return super().mass_up_to(values)
        x = on_gpu(values)
        order = xp.argsort(x)
        cumulative = xp.concatenate([xp.zeros(1), xp.cumsum(on_gpu(self.chain.mass).take(order))])
        ends = (xp.searchsorted(x.take(order), x, side) for side in ("left", "right"))
        below, up_to = map(cumulative.take, ends)
        return GpuArray(up_to), GpuArray(up_to - below)

    def above(self, values: np.ndarray, threshold: float) -> Any:
        if not (isinstance(self.chain, GpuChain) and is_on_gpu(values)):
            return super().above(values, threshold)
        firms, shares = self.chain.firms, xp.empty(len(self.chain.firms.x))
        if values.shape != shares.shape:
            raise ValueError(f"`above` needs one number per firm, not shape {values.shape}.")
        firm_at = xp.full(len(self.optima) * self.states, -1, dtype=np.int64)
        firm_at[firms.regime * self.states + firms.flat_state] = xp.arange(shares.size)
        test = on_gpu(values).astype(float, copy=False), threshold
        cells = firms.flat_state, firms.regime, firm_at
        launch(
            "share_above", shares.size, self.states, *self._rows_and_columns, *test, *cells, shares
        )
        return GpuArray(shares)
