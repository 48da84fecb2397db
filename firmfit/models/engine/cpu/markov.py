"""Kernels for a given policy: expectations, policy evaluation, the distribution and simulation.

Arrays are (shock, node). `successor` holds the node that each state moves to.
"""

import math

import numpy as np

from firmfit.models.engine.compiling import kernel
from firmfit.models.engine.cpu.threads import run_in_threads

# BLAS keeps a product of fewer multiplications than this on one thread, so that it neither
# competes with our threads nor rounds differently on another machine's thread count.
_SMALL_PRODUCT = 250_000


@kernel()
def _apply_small(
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


def apply_matrix(matrix: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """out[a, i, m] = sum over j of matrix[i, j] * values[a, j, m]."""
    blocks, points, columns = values.shape
    if points <= 3:  # for which calling BLAS costs more than the arithmetic
        run_in_threads(_apply_small, blocks, 0.2 * points * out.size, matrix, values, out)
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
        run_in_threads(by_block, blocks, work)
    else:
        run_in_threads(by_tile, tiles, work)
        np.matmul(matrix, values[..., tiles * width :], out=out[..., tiles * width :])


@kernel()
def _policy_step(
    start: int,
    stop: int,
    flow: np.ndarray,
    discount: np.ndarray,
    expected: np.ndarray,
    successor: np.ndarray,
    out: np.ndarray,
) -> None:
    for s in range(start, stop):
        row, to, flows, result = expected[s], successor[s], flow[s], out[s]
        if discount.size == 1:
            common = discount[0, 0]
            for n in range(len(to)):
                result[n] = flows[n] + common * row[np.uint32(to[n])]
        else:
            for n in range(len(to)):
                result[n] = flows[n] + discount[s, n] * row[np.uint32(to[n])]


def policy_step(
    flow: np.ndarray,
    discount: np.ndarray,
    expected: np.ndarray,
    successor: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = flow + discount * expected[shock, successor]; `discount` is (1, 1) or by state."""
    run_in_threads(_policy_step, len(out), 1.5 * out.size, flow, discount, expected, successor, out)


@kernel(error_model="numpy")
def _logit(
    start: int,
    stop: int,
    starts: np.ndarray,
    values: np.ndarray,
    scale: np.ndarray,
    value: np.ndarray,
    probability: np.ndarray,
) -> None:
    for state in range(start, stop):
        own = values[starts[state] : starts[state + 1]]
        shares, best, total = probability[starts[state] : starts[state + 1]], -np.inf, 0.0
        for n in range(len(own)):
            best = max(best, own[n])
        for n in range(len(own)):
            shares[n] = math.exp((own[n] - best) / scale[state]) if own[n] < best else 1.0
            total += shares[n]
        for n in range(len(own)):
            shares[n] /= total
        value[state] = best + scale[state] * math.log(total)


def logit(starts: np.ndarray, values: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, ...]:
    """scale * log(sum of exp(values / scale)) for each state, and each term's share of its sum.

    A flat state's `values` run from its entry of `starts` to the next.
    """
    value, probability = np.empty(scale.shape), np.empty(len(values))
    arguments = starts, values, scale.ravel(), value.ravel(), probability
    run_in_threads(_logit, scale.size, 10.0 * len(values), *arguments)
    return value, probability


@kernel()
def _move_mass(
    start: int, stop: int, mass: np.ndarray, successor: np.ndarray, out: np.ndarray
) -> None:
    for s in range(start, stop):
        row = out[s]
        for n in range(len(row)):
            row[n] = 0.0
        for n in range(len(row)):
            row[np.uint32(successor[s, n])] += mass[s, n]


def move_mass(mass: np.ndarray, successor: np.ndarray, out: np.ndarray) -> None:
    """Move each state's mass to its successor, before the shock changes."""
    run_in_threads(_move_mass, len(out), 3.0 * out.size, mass, successor, out)


@kernel()
def _mark_successors(start: int, stop: int, successor: np.ndarray, is_chosen: np.ndarray) -> None:
    for s in range(start, stop):
        for node in successor[s]:
            if not is_chosen[np.uint32(node)]:  # a needless write would evict other cores' caches
                is_chosen[node] = True


def mark_successors(successor: np.ndarray, nodes: int) -> np.ndarray:
    """Which nodes are some state's successor."""
    is_chosen = np.zeros(nodes, dtype=np.bool_)
    run_in_threads(_mark_successors, len(successor), successor.size, successor, is_chosen)
    return is_chosen


@kernel()
def _restrict_to(
    start: int,
    stop: int,
    new: np.ndarray,
    old: np.ndarray,
    successor: np.ndarray,
    nodes: np.ndarray,
    rank: np.ndarray,
    scale: float,
    change: np.ndarray,
    next_rank: np.ndarray,
) -> None:
    for s in range(start, stop):
        for c, n in enumerate(nodes):
            change[s, c] = (new[s, n] - old[s, n]) / scale if new[s, n] > -np.inf else 0.0
            next_rank[s, c] = rank[successor[s, n]]


def restrict_to(
    new: np.ndarray,
    old: np.ndarray,
    successor: np.ndarray,
    nodes: np.ndarray,
    rank: np.ndarray,
    scale: float,
) -> tuple[np.ndarray, np.ndarray]:
    """At `nodes` only: (new - old) / scale in single precision, and each successor's `rank`."""
    change = np.empty((len(new), len(nodes)), dtype=np.float32)
    next_rank = np.empty(change.shape, dtype=np.int32)
    arguments = new, old, successor, nodes, rank, scale, change, next_rank
    run_in_threads(_restrict_to, len(new), 5.0 * change.size, *arguments)
    return change, next_rank


@kernel()
def _bellman_residual(
    start: int, stop: int, new: np.ndarray, old: np.ndarray, out: np.ndarray
) -> None:
    for s in range(start, stop):
        residual, size, infeasible = 0.0, 0.0, 0
        for n in range(new.shape[1]):
            if new[s, n] == -np.inf:
                infeasible += 1
            else:
                residual = max(residual, abs(new[s, n] - old[s, n]))
                size = max(size, abs(new[s, n]))
        out[s, 0], out[s, 1], out[s, 2] = residual, size, infeasible


def bellman_residual(new: np.ndarray, old: np.ndarray) -> tuple[float, float, int]:
    """Largest |new - old| and |new| where `new` is feasible, and the count where it is not."""
    rows = np.empty((len(new), 3))
    run_in_threads(_bellman_residual, len(new), 2.0 * new.size, new, old, rows)
    return float(rows[:, 0].max()), float(rows[:, 1].max()), int(rows[:, 2].sum())


@kernel()
def _simulate_paths(
    start: int,
    stop: int,
    successor: np.ndarray,
    cumulative: np.ndarray,
    shape: np.ndarray,
    draws: np.ndarray,
    initial: np.ndarray,
    path: np.ndarray,
) -> None:
    nodes = successor.shape[1]
    for firm in range(start, stop):
        shock = node = 0
        for year in range(path.shape[1]):
            if initial[firm, year] >= 0:
                shock, node = divmod(initial[firm, year], nodes)
            else:
                node = successor[shock, node]
                rest, shock, stride = shock, 0, 1
                for d in range(len(shape) - 1, -1, -1):
                    rest, current = divmod(rest, shape[d])
                    draw, to = draws[firm, year, d], 0
                    for point in range(shape[d] - 1):
                        to += cumulative[d, current, point] <= draw
                    shock += stride * to
                    stride *= shape[d]
            path[firm, year] = shock * nodes + node


def simulate_paths(
    successor: np.ndarray,
    cumulative: np.ndarray,
    shape: np.ndarray,
    draws: np.ndarray,
    initial: np.ndarray,
) -> np.ndarray:
    """Each firm's flat state by year. It is `initial` where that is not negative.

    Otherwise shock d moves to the first point whose cumulative[d, current] exceeds its draw.
    """
    path = np.empty(initial.shape, dtype=np.int64)
    arguments = successor, cumulative, shape, draws, initial, path
    run_in_threads(_simulate_paths, len(path), 20.0 * draws.size, *arguments)
    return path
