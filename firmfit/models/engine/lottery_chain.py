"""The Markov chain of firms whose choices lie between grid points."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from firmfit.models.engine import device
from firmfit.models.engine.chain import Chain, uniforms
from firmfit.models.engine.chain_states import ChainStates
from firmfit.models.engine.compiling import kernel, subroutine
from firmfit.models.engine.continuous import Lottery, Shape
from firmfit.models.engine.device import Array
from firmfit.models.engine.entry_exit import Entry
from firmfit.models.engine.shocks import Shocks


class LotteryChain(Chain):
    """A choice between points sends the firm to one of those around it, by Young's (2010) lottery.

    `mass`, `expect_next` and `simulate` are by `states`, which must cover every state on the grid.
    `shape` is that of the nodes; x is ignored if its axis has one point.
    """

    tolerance = 1e-9  # well below the error of the choices themselves

    def __init__(
        self, shocks: Shocks, shape: Shape, states: ChainStates, entry: Entry | None, kernels: Any
    ) -> None:
        self.shocks, self.entry, self._kernels = shocks, entry, kernels
        nodes = shape[0] * shape[1]
        lottery = Lottery.at(states.x, states.y, shape)
        shock, node = np.divmod(states.flat_state, nodes)
        entry_nodes = np.array(entry.nodes if entry else (), dtype=np.int64)
        recurrent = _is_recurrent(node, lottery, nodes, entry_nodes)
        kept = np.flatnonzero(recurrent.take(node))
        self.nodes, self.states = np.flatnonzero(recurrent), states.take(kept)
        self._rank = (np.cumsum(recurrent) - 1).astype(np.int32)
        self._set_entrants(self._rank)
        corner, p_x, p_y, strides = lottery
        self._lottery = Lottery(corner.take(kept), p_x.take(kept), p_y.take(kept), strides)
        row_start = len(self.nodes) * shock.take(kept)
        self._grid_state = row_start + self._rank.take(node.take(kept))
        rows, columns = len(kept), self._entrants.size
        self._is_split = rows > columns  # whether any state on the grid has several regimes
        moves = sparse.csr_array(_csr_moves(self._lottery, row_start, self._rank), (rows, columns))
        if self.states.exits.any():  # these go nowhere, and entrants make up for them
            moves.data[moves.indptr[:-1][self.states.exits]] = 0.0
        self._moves, grid_moves = self._on_device(moves), moves
        if self._is_split:
            self._first_state = np.searchsorted(self._grid_state, np.arange(columns + 1))
            shares = sparse.csr_array((self.states.share, np.arange(rows), self._first_state))
            self._shares, grid_moves = self._on_device(shares), shares @ moves
        self._transposed_moves = self._on_device(grid_moves.tocsc())

    def _on_device(self, matrix: Any) -> tuple[Array, ...]:
        indices = (x.astype(np.int32, copy=False) for x in (matrix.indptr, matrix.indices))
        return tuple(map(self._kernels.put, (*indices, matrix.data)))

    @cached_property
    def mass(self) -> np.ndarray:
        """The stationary distribution over `states`."""
        return self._mass_on_grid.take(self._grid_state) * self.states.share

    def _move_mass(self, mass: Array, out: Array) -> None:
        self._kernels.sparse_product(self._transposed_moves, mass.ravel(), out.ravel())

    def expect_next(self, values: Array) -> Array:
        kernels = self._kernels
        on_grid = kernels.put(values).astype(float, copy=False).ravel()
        if self._is_split:
            by_regime, on_grid = on_grid, kernels.xp.empty(self._scratch.size)
            kernels.sparse_product(self._shares, by_regime, on_grid)
        expected = self.shocks.expect(on_grid.reshape(self._shape), scratch=self._scratch)
        result = kernels.xp.empty(len(self._grid_state))
        kernels.sparse_product(self._moves, expected.ravel(), result)
        return result if device.of(values) is kernels else kernels.get(result)

    def simulate(self, firms: int, years: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Indices into `states` by firm and year, and where a new firm starts."""
        initial, nodes = self._initial_states(firms, years, seed), len(self.nodes)
        shock_draws = uniforms(firms, years, len(self.shocks.shape), seed)[0]
        draws, exits = uniforms(years, firms, 3, seed, stream=2)[0], self.states.exits
        shock, has_exits = self._shock_paths(initial, shock_draws), exits.any()
        corner, p_x, p_y, strides = self._lottery
        path, node = np.empty((firms, years), dtype=np.int64), np.zeros(firms, dtype=np.int64)
        for year, start in enumerate(initial.T):
            if has_exits and year:  # who is replaced is known only now, and so is the shock
                replaced = exits.take(path[:, year - 1])
                entry_draws = uniforms(firms, years, 3, seed, stream=1)[0][replaced, year]
                start[replaced] = self._draw_entrants(entry_draws)
                two_years = np.column_stack([nodes * shock[:, year - 1], start])
                two_draws = shock_draws[:, year - 1 : year + 1].copy()
                shock[:, year] = self._shock_paths(two_years, two_draws)[:, 1]
            # One number for each axis, so that a small change of policy changes few firms' paths.
            u_regime, u_x, u_y = draws[year].T
            grid_state = np.where(start < 0, nodes * shock[:, year] + node, start)
            state = grid_state
            if self._is_split:
                state = _draw_regimes(self._first_state, self.states.share, grid_state, u_regime)
            step = strides[0] * (u_x < p_x.take(state)) + strides[1] * (u_y < p_y.take(state))
            path[:, year], node = state, self._rank.take(corner.take(state) + step)
        return path, initial >= 0

    def _shock_paths(self, initial: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """A policy with a single node simulates the shocks alone."""
        one_node = self._kernels.xp.zeros((self.shocks.size, 1), dtype=np.int32)
        return self._simulate_paths(one_node, initial // len(self.nodes), draws)


@kernel()
def _draw_regimes(
    first: np.ndarray, share: np.ndarray, grid_state: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """Each firm's state of the chain, from its state on the grid, by the inverse CDF."""
    drawn = np.empty(len(grid_state), dtype=np.int64)
    for firm, at in enumerate(grid_state):
        state, rest = first[at], uniform[firm]
        while rest >= share[state] and state + 1 < first[at + 1]:
            state, rest = state + 1, rest - share[state]
        drawn[firm] = state
    return drawn


@subroutine(forceinline=True)
def _outcome(lottery: Lottery, state: int, corner: int) -> tuple[int, float]:
    """The node at one of a lottery's four corners, and its probability."""
    p_x, p_y, up_x, up_y = lottery.p_x[state], lottery.p_y[state], corner // 2, corner % 2
    node = lottery.corner[state] + up_x * lottery.strides[0] + up_y * lottery.strides[1]
    return node, (p_x if up_x else 1 - p_x) * (p_y if up_y else 1 - p_y)


@kernel()
def _is_recurrent(node: np.ndarray, lottery: Lottery, nodes: int, entry: np.ndarray) -> np.ndarray:
    """Which nodes firms keep coming back to. It drops those without arrivals until none is left."""
    arrivals = np.zeros(nodes, dtype=np.int64)
    arrivals[entry] = 1
    counted = np.zeros(nodes, dtype=np.bool_)
    visited = ~counted
    while (visited != counted).any():
        for state in range(len(node)):
            if visited[node[state]] != counted[node[state]]:
                for corner in range(4):
                    target, probability = _outcome(lottery, state, corner)
                    if probability > 0:
                        arrivals[target] += 1 if visited[node[state]] else -1
        counted, visited = visited, arrivals > 0
    return visited


@kernel()
def _csr_moves(lottery: Lottery, row_start: np.ndarray, rank: np.ndarray) -> tuple[np.ndarray, ...]:
    """The transition matrix before the shock changes, in compressed sparse rows."""
    entries, columns = np.empty(4 * len(row_start)), np.empty(4 * len(row_start), dtype=np.int32)
    starts, filled = np.zeros(len(row_start) + 1, dtype=np.int32), 0
    for state in range(len(row_start)):
        for corner in range(4):
            target, probability = _outcome(lottery, state, corner)
            if probability > 0:
                entries[filled], columns[filled] = probability, row_start[state] + rank[target]
                filled += 1
        starts[state + 1] = filled
    return entries[:filled], columns[:filled], starts
