"""A LotteryChain that is built and simulated on the GPU, for firms that neither enter nor exit."""

from functools import cached_property
from typing import Any

import cupy as xp
import numpy as np

from firmfit.models.engine import device
from firmfit.models.engine.chain import uniforms
from firmfit.models.engine.chain_states import ChainStates
from firmfit.models.engine.continuous import Lottery, Shape
from firmfit.models.engine.cuda.launcher import launch
from firmfit.models.engine.cuda.transfers import flatnonzero, put, read
from firmfit.models.engine.device import Array
from firmfit.models.engine.gpu_array import GpuArray, on_gpu
from firmfit.models.engine.lottery_chain import LotteryChain
from firmfit.models.engine.shocks import Shocks

_YEARS_BETWEEN_READS = 4


class GpuChain(LotteryChain):
    """`firms` holds CuPy's arrays, and `states` the same as GpuArrays, for a model's own code."""

    def __init__(self, shocks: Shocks, shape: Shape, states: ChainStates) -> None:
        self.shocks, self.entry, self._kernels = shocks, None, device.cuda()
        count = shape[0] * shape[1]
        node = states.flat_state % count
        is_recurrent = _is_recurrent(node, Lottery.at(states.x, states.y, shape), count)
        self._rank = xp.cumsum(is_recurrent) - 1
        self.firms = firms = states.take(flatnonzero(is_recurrent.take(node)))
        wrapped: list[Any] = [*map(GpuArray, (flatnonzero(is_recurrent), *vars(firms).values()))]
        self.nodes, self.states = wrapped[0], ChainStates(*wrapped[1:])
        self._lottery = Lottery.at(firms.x, firms.y, shape)
        self._shape = shocks.size, len(self.nodes)
        rows, columns = len(firms.share), shocks.size * len(self.nodes)
        row_start = firms.flat_state // count * len(self.nodes)
        self._grid_state = row_start + self._rank.take(firms.flat_state % count)
        self._first_state = _starts(self._grid_state, columns)
        self._is_split = rows > columns
        self._shares = self._first_state, xp.arange(rows).astype(np.int32), firms.share

        target, probability = _outcomes(self._lottery)
        possible = flatnonzero(probability > 0)
        row, probability = possible // 4, probability.take(possible)
        column = row_start.take(row) + self._rank.take(target.take(possible))
        self._moves = _starts(row, rows), column.astype(np.int32), probability
        order = xp.argsort(column)  # CuPy's sort is always stable
        row = row.take(order)
        source, weight = self._grid_state.take(row), firms.share.take(row) * probability.take(order)
        starts = _starts(column.take(order), columns)
        self._transposed_moves = starts, source.astype(np.int32), weight

    @cached_property
    def mass(self) -> Any:
        return GpuArray(self._stationary.take(self._grid_state) * self.firms.share)

    def expect_next(self, values: Array) -> Array:
        if isinstance(values, GpuArray):
            return GpuArray(super().expect_next(on_gpu(values)))
        return super().expect_next(values)

    def simulate(self, firms: int, years: int, seed: int) -> tuple[Any, np.ndarray]:
        shock_draws, start_draws = uniforms(firms, years, len(self.shocks.shape), seed)
        start, nodes = self._draw_states(self._stationary, put(start_draws)), len(self.nodes)
        first_shock = xp.full((firms, years), -1, dtype=np.int64)
        first_shock[:, 0] = start // nodes
        one_node = xp.zeros((self.shocks.size, 1), dtype=np.int32)
        shock = self._paths_on_device(one_node, first_shock, shock_draws)
        draws, path = put(uniforms(years, firms, 3, seed, stream=2)[0]), xp.empty_like(shock)
        corner, p_x, p_y, strides = self._lottery
        policy = self._first_state, self.firms.share, corner, p_x, p_y, *strides, self._rank
        launch("simulate_lotteries", firms, years, nodes, start, shock, draws, *policy, path)
        return GpuArray(path), np.tile(np.arange(years) == 0, (firms, 1))


def _starts(sorted_rows: Array, rows: int) -> Array:
    """Where each row starts among the entries of a sparse matrix, and where the last ends."""
    return xp.searchsorted(sorted_rows, xp.arange(rows + 1)).astype(np.int32)


def _outcomes(lottery: Lottery) -> tuple[Array, Array]:
    """The node at each of each lottery's four corners, and its probability."""
    corner, p_x, p_y, strides = lottery
    target, probability = xp.empty(4 * corner.size, dtype=np.int64), xp.empty(4 * corner.size)
    launch("lottery_outcomes", target.size, corner, p_x, p_y, *strides, target, probability)
    return target, probability


def _is_recurrent(node: Array, lottery: Lottery, nodes: int) -> Array:
    """The nodes that firms can be at shrink from year to year, until they stay the same."""
    outcomes, is_reached = _outcomes(lottery), xp.ones(nodes, dtype=np.bool_)
    while True:
        for _ in range(_YEARS_BETWEEN_READS):
            is_visited, is_reached = is_reached, xp.zeros(nodes, dtype=np.bool_)
            launch("mark_outcomes", 4 * node.size, node, *outcomes, is_visited, is_reached)
        if read((is_visited == is_reached).all())[0]:
            return is_reached
