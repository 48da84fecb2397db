"""A RiskyDebtSolution that stays on the GPU, for an evaluation that wants only moments."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cupy as xp
import numpy as np
from numpy.typing import ArrayLike

from firmfit.models.engine import device
from firmfit.models.engine.bellman import Policy
from firmfit.models.engine.chain_states import ChainStates
from firmfit.models.engine.cuda.chain import GpuChain
from firmfit.models.engine.cuda.launcher import launch
from firmfit.models.engine.cuda.transfers import flatnonzero, put
from firmfit.models.engine.device import Array
from firmfit.models.engine.edges import Edge, without_limits
from firmfit.models.engine.gpu_array import GpuArray, is_on_gpu, on_gpu
from firmfit.models.engine.lottery_chain import LotteryChain
from firmfit.models.engine.risky_debt.continuous import Continuous, Equilibrium
from firmfit.models.engine.risky_debt.equations import interpolate_rows, lotteries
from firmfit.models.engine.risky_debt.solution import RiskyDebtSolution
from firmfit.models.engine.shocks import Shocks


@dataclass(frozen=True, eq=False, kw_only=True)
class GpuRiskyDebtSolution(RiskyDebtSolution):
    """Its arrays are GpuArrays. If a model gives it entrants, those by firm are NumPy's."""

    @cached_property
    def chain(self) -> LotteryChain:
        if self.entry:
            return super().chain
        moves = ChainStates(*map(on_gpu, vars(self.moves).values()))
        return GpuChain(self.shocks, (1, self.grid[0]), moves)

    def _chain_states(self) -> tuple[ChainStates, tuple[int, int]]:
        return ChainStates(*map(np.asarray, vars(self.moves).values())), (1, self.grid[0])

    def today(self, array: ArrayLike) -> Any:
        if not isinstance(self.chain, GpuChain):
            return super().today(array)
        node = self.chain.firms.flat_state % self.grid[0]
        return self._on_gpu_at("An array given to today", array, self.chain, node)

    def tomorrow(self, array: ArrayLike) -> Any:
        if not isinstance(self.chain, GpuChain):
            return super().tomorrow(array)
        node = self.chain.firms.y.astype(np.int64)
        return self._on_gpu_at("An array given to tomorrow", array, self.chain, node)

    def _on_gpu_at(self, name: str, array: ArrayLike, chain: GpuChain, node: Array) -> GpuArray:
        [nodes] = self.grid
        if is_on_gpu(array) and np.shape(array) in (self.grid, (self.shocks.size, nodes)):
            rows = on_gpu(array).astype(float, copy=False)
        else:
            rows = put(self.shocks.rows(name, array, self.axes)[0])
        if rows.size > nodes:  # it has a row for each shock
            node = chain.firms.flat_state // nodes * nodes + node
        return GpuArray(rows.take(node))

    def above(self, values: np.ndarray, threshold: float) -> Any:
        return 1.0 * (values > threshold)


def firms(problem: Continuous, solved: Equilibrium) -> GpuRiskyDebtSolution:
    """The twin of Continuous.firms, which explains it, for an equilibrium that is on the GPU."""
    worth, optima, regimes = solved.worth, solved.optima, len(solved.optima)
    shocks, points = worth.shape
    values, shares = put(optima[:, 0]), xp.empty(worth.size * regimes)
    launch("regime_shares", worth.size, regimes, 1, points, values, values.argmax(axis=0), shares)
    pairs = flatnonzero(shares > 0)
    state, regime, share = pairs // regimes, pairs % regimes, shares.take(pairs)
    shock, nodes = state // points, len(state)
    position, flow = (optima.take((3 * regime + n) * worth.size + state) for n in (1, 2))
    k, b, at = xp.empty(nodes), xp.empty(nodes), (shock, xp.zeros(nodes), position, False)
    launch("interpolate", nodes, 1, points, put(solved.capital), *at, k)
    launch("interpolate", nodes, 1, points, problem._debt(solved.capital, worth), *at, b)
    column = xp.arange(nodes) - xp.searchsorted(shock, shock)
    by_shock = xp.ones((2, shocks, device.number(column.max()) + 1))
    by_shock[0][shock, column], by_shock[1][shock, column] = k, b
    offers = problem.loans(by_shock[0], by_shock[1, ..., None], solved.boundary.copy())
    interest, threshold = (x[..., 0][shock, column] for x in offers[:2])

    realized = problem.net_worth(k, b, interest, put(problem.z[:, None]))
    extra = xp.maximum(realized - worth[:, -1:], 0)
    source, node, probability, likeliest = _moves(realized, worth, state, share, regimes)
    zeros, flow = xp.zeros(len(source)), flow.take(node) + extra.take(source)
    moves: list[Any] = [source, xp.zeros_like(source), probability, zeros, 1.0 * node, flow]
    equity = interpolate_rows(realized, worth, solved.value)
    lowest, highest = (put(problem.capitals[:, end]).take(shock) for end in (0, -1))
    at_edge = {
        "lowest capital": k <= lowest * (1 + 1e-9),
        "highest capital": k >= highest * (1 - 1e-9),
        "highest cash": position == points - 1,
    }
    wrap: Any = GpuArray
    return GpuRiskyDebtSolution(
        Shocks(problem.shock),
        {"last year's choice": nodes},
        Policy(equity, likeliest, solved.iterations, solved.residual),
        without_limits([Edge(name, 0, 0) for name in at_edge], problem.limits),
        moves=ChainStates(*map(wrap, moves)),
        capital=wrap(k),
        debt=wrap(b),
        interest=wrap(interest),
        net_worth=wrap(xp.maximum(realized, worth[:, :1])),
        default=wrap(((threshold - xp.arange(shocks)[:, None] + 1) / 2).clip(0, 1)),
        equity_parts=(wrap((1 - problem.payout.tax) * extra), wrap(solved.value.take(state))),
        at_edge={name: wrap(x) for name, x in at_edge.items()},
    )


def _moves(
    realized: Array, worth: Array, state: Array, share: Array, regimes: int
) -> tuple[Array, ...]:
    """Each move's flat state, next node and probability, and each state's likeliest next node.

    Nodes are in the order of `state`, so those of two adjacent points are consecutive.
    """
    (p_low, p_high), (low, _) = (x.reshape(2, -1, 1) for x in lotteries(realized, worth, 1.0))
    low, width = low.astype(np.int64), 2 * regimes
    first, end = (xp.searchsorted(state, low + n) for n in (0, 2))
    candidate = first + xp.arange(width)
    node = xp.minimum(candidate, len(state) - 1)
    probability = xp.where(state.take(node) == low, p_low, p_high) * share.take(node)
    probability = xp.where(candidate < end, probability, 0.0)
    kept = flatnonzero(probability > 0)
    likeliest = (first.ravel() + probability.argmax(axis=1)).reshape(realized.shape)
    return kept // width, node.take(kept), probability.take(kept), likeliest.astype(np.int32)
