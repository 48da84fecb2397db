"""Kernels that move values back and firms forward along a policy.

Arrays are (shock, node). `successor` holds the node that each state moves to.
"""

import numpy as np
from numba import njit

from firmfit.models.engine.cpu.threads import share

# BLAS keeps a product of fewer multiplications than this on one thread, so that it neither
# competes with our threads nor rounds differently on another machine's thread count.
_SMALL_PRODUCT = 250_000


@njit(nogil=True, cache=True)
def _mix_few(
    start: int, stop: int, matrix: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    for a in range(start, stop):
        for i in range(len(matrix)):
            total, weight, row = out[a, i], matrix[i, 0], values[a, 0]
            for m in range(len(total)):
                total[m] = weight * row[m]
            for j in range(1, matrix.shape[1]):
                weight, row = matrix[i, j], values[a, j]
                for m in range(len(total)):
                    total[m] += weight * row[m]


def mix(matrix: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """out[a, i, m] = sum over j of matrix[i, j] * values[a, j, m]."""
    blocks, points, columns = values.shape
    if points <= 3:  # for which calling BLAS costs more than the arithmetic
        share(_mix_few, blocks, 0.2 * points * out.size, matrix, values, out)
        return
    width = max(16, _SMALL_PRODUCT // matrix.size // 16 * 16)
    tiles = columns // width
    if blocks == 1 and tiles <= 3:
        for begin in range(0, columns, width):
            part = np.s_[0, :, begin : begin + width]
            np.matmul(matrix, values[part], out=out[part])
        return

    def tiled(array: np.ndarray) -> np.ndarray:
        return array[..., : tiles * width].reshape(blocks, -1, tiles, width).swapaxes(1, 2)

    def by_block(start: int, stop: int) -> None:
        if tiles:
            np.matmul(matrix, tiled(values)[start:stop], out=tiled(out)[start:stop])
        rest = np.s_[start:stop, :, tiles * width :]
        np.matmul(matrix, values[rest], out=out[rest])

    def by_tile(start: int, stop: int) -> None:
        np.matmul(matrix, tiled(values)[:, start:stop], out=tiled(out)[:, start:stop])

    work = out.nbytes * (0.2 + points / 60)
    if blocks >= tiles:
        share(by_block, blocks, work)
    else:
        share(by_tile, tiles, work)
        np.matmul(matrix, values[..., tiles * width :], out=out[..., tiles * width :])


@njit(nogil=True, cache=True)
def _follow(
    start: int,
    stop: int,
    base: np.ndarray,
    factor: np.ndarray,
    expected: np.ndarray,
    successor: np.ndarray,
    out: np.ndarray,
) -> None:
    for s in range(start, stop):
        row, to, flow, result = expected[s], successor[s], base[s], out[s]
        if factor.size == 1:
            common = factor[0, 0]
            for n in range(len(to)):
                result[n] = flow[n] + common * row[np.uint32(to[n])]
        else:
            for n in range(len(to)):
                result[n] = flow[n] + factor[s, n] * row[np.uint32(to[n])]


def follow(
    base: np.ndarray,
    factor: np.ndarray,
    expected: np.ndarray,
    successor: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = base + factor * expected[shock, successor]; `factor` is (1, 1) or one per state."""
    share(_follow, len(out), 1.5 * out.size, base, factor, expected, successor, out)


@njit(nogil=True, cache=True)
def _spread(
    start: int, stop: int, mass: np.ndarray, successor: np.ndarray, out: np.ndarray
) -> None:
    for s in range(start, stop):
        row = out[s]
        for n in range(len(row)):
            row[n] = 0.0
        for n in range(len(row)):
            row[np.uint32(successor[s, n])] += mass[s, n]


def spread(mass: np.ndarray, successor: np.ndarray, out: np.ndarray) -> None:
    """Move each state's mass to its successor, before the shock changes."""
    share(_spread, len(out), 3.0 * out.size, mass, successor, out)


@njit(nogil=True, cache=True)
def _mark(start: int, stop: int, successor: np.ndarray, chosen: np.ndarray) -> None:
    for s in range(start, stop):
        for node in successor[s]:
            if not chosen[np.uint32(node)]:  # reading first keeps threads off each other's cache
                chosen[node] = True


def mark(successor: np.ndarray, nodes: int) -> np.ndarray:
    """Which nodes are some state's successor."""
    chosen = np.zeros(nodes, dtype=np.bool_)
    share(_mark, len(successor), successor.size, successor, chosen)
    return chosen


@njit(nogil=True, cache=True)
def _restrict(
    start: int,
    stop: int,
    new: np.ndarray,
    old: np.ndarray,
    successor: np.ndarray,
    nodes: np.ndarray,
    rank: np.ndarray,
    unit: float,
    change: np.ndarray,
    among: np.ndarray,
) -> None:
    for s in range(start, stop):
        for c, n in enumerate(nodes):
            change[s, c] = (new[s, n] - old[s, n]) / unit if new[s, n] > -np.inf else 0.0
            among[s, c] = rank[successor[s, n]]


def restrict(
    new: np.ndarray,
    old: np.ndarray,
    successor: np.ndarray,
    nodes: np.ndarray,
    rank: np.ndarray,
    unit: float,
) -> tuple[np.ndarray, np.ndarray]:
    """At `nodes` only: (new - old) / unit in single precision, and each successor's `rank`."""
    change = np.empty((len(new), len(nodes)), dtype=np.float32)
    among = np.empty(change.shape, dtype=np.int32)
    arguments = new, old, successor, nodes, rank, unit, change, among
    share(_restrict, len(new), 5.0 * change.size, *arguments)
    return change, among


@njit(nogil=True, cache=True)
def _largest_gap(start: int, stop: int, new: np.ndarray, old: np.ndarray, out: np.ndarray) -> None:
    for s in range(start, stop):
        gap, size, lost = 0.0, 0.0, 0
        for n in range(new.shape[1]):
            if new[s, n] == -np.inf:
                lost += 1
            else:
                gap = max(gap, abs(new[s, n] - old[s, n]))
                size = max(size, abs(new[s, n]))
        out[s, 0], out[s, 1], out[s, 2] = gap, size, lost


def largest_gap(new: np.ndarray, old: np.ndarray) -> tuple[float, float, int]:
    """Largest |new - old| and |new| where `new` is feasible, and the count where it is not."""
    rows = np.empty((len(new), 3))
    share(_largest_gap, len(new), 2.0 * new.size, new, old, rows)
    return float(rows[:, 0].max()), float(rows[:, 1].max()), int(rows[:, 2].sum())


@njit(nogil=True, cache=True)
def _walk(
    start: int,
    stop: int,
    successor: np.ndarray,
    cumulative: np.ndarray,
    shape: np.ndarray,
    draws: np.ndarray,
    fresh: np.ndarray,
    path: np.ndarray,
) -> None:
    nodes = successor.shape[1]
    for firm in range(start, stop):
        shock = node = 0
        for year in range(path.shape[1]):
            if fresh[firm, year] >= 0:
                shock, node = divmod(fresh[firm, year], nodes)
            else:
                node = successor[shock, node]
                rest, shock, stride = shock, 0, 1
                for d in range(len(shape) - 1, -1, -1):
                    rest, now = divmod(rest, shape[d])
                    draw, to = draws[firm, year, d], 0
                    for point in range(shape[d] - 1):
                        to += cumulative[d, now, point] <= draw
                    shock += stride * to
                    stride *= shape[d]
            path[firm, year] = shock * nodes + node


def walk(
    successor: np.ndarray,
    cumulative: np.ndarray,
    shape: np.ndarray,
    draws: np.ndarray,
    fresh: np.ndarray,
) -> np.ndarray:
    """Each firm's flat state by year. It is `fresh` where that is not negative.

    Otherwise shock dimension d moves to the first point whose cumulative[d, now] exceeds its draw.
    """
    path = np.empty(fresh.shape, dtype=np.int64)
    share(_walk, len(path), 20.0 * draws.size, successor, cumulative, shape, draws, fresh, path)
    return path
