"""The Markov chain of firms whose choices lie between grid points."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numba import njit

from firmfit.models.engine import device
from firmfit.models.engine.chain import Chain, Entry, uniforms
from firmfit.models.engine.continuous import Lottery
from firmfit.models.engine.device import Array
from firmfit.models.engine.shocks import Shocks


@dataclass(frozen=True)
class Kinds:
    """Firms that share a state and a regime, in the order of their flat states.

    share: of the state's firms. x, y: the positions chosen. flow: the cash flow.
    """

    state: np.ndarray
    regime: np.ndarray
    share: np.ndarray
    x: np.ndarray
    y: np.ndarray
    flow: np.ndarray

    def take(self, kept: np.ndarray) -> "Kinds":
        return Kinds(*(array.take(kept) for array in vars(self).values()))


class LotteryChain(Chain):
    """A choice between points sends the firm to one of those around it, by Young's (2010) lottery.

    `mass`, `ahead` and `simulate` are by kind of firm, of which a state may have several. Every
    state must have one. `shape` is that of the nodes; x is ignored where its first length is one.
    """

    tolerance = 1e-9  # well below the error of the choices themselves

    def __init__(
        self, shocks: Shocks, shape: tuple[int, int], kinds: Kinds, entry: Entry | None, on: Array
    ) -> None:
        from scipy import sparse

        self.shocks, self.entry, self._kernels = shocks, entry, device.of(on)
        count = shape[0] * shape[1]
        lottery = Lottery.at(kinds.x, kinds.y, shape)
        shock, node = np.divmod(kinds.state, count)
        born = np.array(entry.nodes if entry else (), dtype=np.int64)
        visited = _recurrent(node, lottery, count, born)
        kept = np.flatnonzero(visited.take(node))
        self.nodes, self.kinds = np.flatnonzero(visited), kinds.take(kept)
        self._rank = (np.cumsum(visited) - 1).astype(np.int32)
        self._admit_entrants(self._rank)
        corner, down, across = (array.take(kept) for array in lottery[:3])
        self._lottery = Lottery(corner, down, across, lottery.steps)
        row = len(self.nodes) * shock.take(kept)
        self._state = row + self._rank.take(node.take(kept))
        rows, states = len(row), self._entrants.size
        self._split = rows > states
        moves = sparse.csr_array(_moves(self._lottery, row, self._rank), (rows, states))
        self._moves, arrivals = self._on_device(moves), moves
        if self._split:
            self._first_kind = np.searchsorted(self._state, np.arange(states + 1))
            shares = sparse.csr_array((self.kinds.share, np.arange(rows), self._first_kind))
            self._shares, arrivals = self._on_device(shares), shares @ moves
        self._arrivals = self._on_device(arrivals.tocsc())

    def _on_device(self, matrix: Any) -> tuple[Array, ...]:
        indices = (x.astype(np.int32, copy=False) for x in (matrix.indptr, matrix.indices))
        return tuple(map(self._kernels.put, (*indices, matrix.data)))

    @cached_property
    def mass(self) -> np.ndarray:
        """The stationary distribution over kinds of firm."""
        return self._by_state.take(self._state) * self.kinds.share

    def _spread(self, mass: Array, out: Array) -> None:
        self._kernels.sparse_product(self._arrivals, mass.ravel(), out.ravel())

    def ahead(self, values: Array) -> Array:
        kernels = self._kernels
        now = kernels.put(values).astype(float, copy=False).ravel()
        if self._split:
            by_kind, now = now, kernels.xp.empty(self._entrants.size)
            kernels.sparse_product(self._shares, by_kind, now)
        expected = self.shocks.expect(now.reshape(self._entrants.shape), scratch=self._scratch)
        result = kernels.xp.empty(len(self._state))
        kernels.sparse_product(self._moves, expected.ravel(), result)
        return result if device.of(values) is kernels else kernels.get(result)

    def simulate(self, firms: int, years: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Kinds by firm and year, and where a new firm starts."""
        fresh, count = self._fresh(firms, years, seed), len(self.nodes)
        staying = self._kernels.xp.zeros((self.shocks.size, 1), dtype=np.int32)
        rows = count * self._walk(staying, np.where(fresh < 0, -1, fresh // count), seed).T
        draws = uniforms(years, firms, 3, seed, stream=2)[0]
        corner, down, across, steps = self._lottery
        path, node = np.empty((years, firms), dtype=np.int64), np.zeros(firms, dtype=np.int64)
        for year, (start, numbers) in enumerate(zip(fresh.T, draws, strict=True)):
            kind = self._kind(np.where(start < 0, rows[year] + node, start), numbers[:, 0])
            # One number for each axis, so that a small change of policy changes few firms' paths.
            step = steps[0] * (numbers[:, 1] < down.take(kind))
            step += steps[1] * (numbers[:, 2] < across.take(kind))
            path[year], node = kind, self._rank.take(corner.take(kind) + step)
        return np.ascontiguousarray(path.T), fresh >= 0

    def _kind(self, state: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        if not self._split:
            return state
        kind, last = self._first_kind.take(state), self._first_kind.take(state + 1) - 1
        while (onward := (numbers >= (share := self.kinds.share.take(kind))) & (kind < last)).any():
            kind, numbers = kind + onward, numbers - share * onward
        return kind


@njit(inline="always")
def _outcome(lottery: Lottery, kind: int, corner: int) -> tuple[int, float]:
    """The node at one of a lottery's four corners, and its chance."""
    down, across, node = lottery.down[kind], lottery.across[kind], lottery.corner[kind]
    node += corner // 2 * lottery.steps[0] + corner % 2 * lottery.steps[1]
    return node, (down if corner // 2 else 1 - down) * (across if corner % 2 else 1 - across)


@njit(cache=True, nogil=True)
def _recurrent(node: np.ndarray, lottery: Lottery, count: int, born: np.ndarray) -> np.ndarray:
    """Which nodes firms keep coming back to, under any run of shocks."""
    arrivals = np.zeros(count, dtype=np.int64)
    arrivals[born] = 1
    counted = np.zeros(count, dtype=np.bool_)
    visited = ~counted
    while (visited != counted).any():
        for kind in range(len(node)):
            if visited[node[kind]] != counted[node[kind]]:
                for corner in range(4):
                    to, chance = _outcome(lottery, kind, corner)
                    if chance > 0:
                        arrivals[to] += 1 if visited[node[kind]] else -1
        counted, visited = visited, arrivals > 0
    return visited


@njit(cache=True, nogil=True)
def _moves(lottery: Lottery, row: np.ndarray, rank: np.ndarray) -> tuple[np.ndarray, ...]:
    """In compressed rows, each kind's chance of each next state, before the shock changes."""
    chances, states = np.empty(4 * len(row)), np.empty(4 * len(row), dtype=np.int32)
    starts, filled = np.zeros(len(row) + 1, dtype=np.int32), 0
    for kind in range(len(row)):
        for corner in range(4):
            to, chance = _outcome(lottery, kind, corner)
            if chance > 0:
                chances[filled], states[filled] = chance, row[kind] + rank[to]
                filled += 1
        starts[kind + 1] = filled
    return chances[:filled], states[:filled], starts
