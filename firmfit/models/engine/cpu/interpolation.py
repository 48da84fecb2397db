"""Kernels for states and choices that fall between grid points."""

from typing import Any

import numpy as np

from firmfit.models.engine.compiling import kernel, subroutine
from firmfit.models.engine.continuous import Lottery
from firmfit.models.engine.cpu.threads import run_in_threads


@kernel(error_model="numpy")
def _expect_interpolated(
    start: int,
    stop: int,
    transition: np.ndarray,
    z: np.ndarray,
    curves: tuple[np.ndarray, np.ndarray],
    accounts: tuple[np.ndarray, ...],
    after_tax: tuple[float, float],
    out: np.ndarray,
) -> None:
    (knots, values), (of_profit, of_loss) = curves, after_tax
    out[start:stop] = 0.0
    slopes, last = np.empty(knots.shape[1]), knots.shape[1] - 1
    for to in range(len(z)):
        x, y, segment = knots[to], values[to], 0
        for n in range(last):
            slopes[n] = (y[n + 1] - y[n]) / (x[n + 1] - x[n])
        productivity, lowest, highest = z[to], x[0], x[last]
        for s in range(start, stop):
            book_equity, output, costs = accounts[0][s], accounts[1][s], accounts[2][s]
            probability, total = transition[s, to], out[s]
            for c in range(len(total)):
                income = productivity * output[c] - costs[c]
                worth = book_equity[c] + (of_profit if income > 0 else of_loss) * income
                if worth < lowest:
                    value = y[0]
                elif worth >= highest:
                    value = y[last]
                else:
                    # Neighbouring choices land close together, so a linear search beats bisection.
                    while worth >= x[np.uint32(segment + 1)]:
                        segment += 1
                    while worth < x[np.uint32(segment)]:
                        segment -= 1
                    left = np.uint32(segment)
                    value = slopes[left] * (worth - x[left]) + y[left]
                total[c] += probability * value


def expect_interpolated(
    transition: np.ndarray,
    z: np.ndarray,
    curves: tuple[np.ndarray, np.ndarray],
    accounts: tuple[np.ndarray, ...],
    after_tax: tuple[float, float],
) -> np.ndarray:
    """By shock and choice, the sum over `to` of transition[shock, to] * V(to, net worth).

    curves: (knots, values). V(to, .) joins the points (knots[to], values[to]), and is flat beyond
        them. There are two knots or more, and they may repeat but never fall.
    accounts: (book_equity, output, costs), each by (shock, *choices). Net worth is book_equity plus
        the income z[to] * output - costs after tax.
    after_tax: the shares of a profit and of a loss that stay with the firm.
    """
    out, flat = np.empty(accounts[0].shape), (len(transition), -1)
    accounts = tuple(np.ascontiguousarray(x).reshape(flat) for x in accounts)
    shares = float(after_tax[0]), float(after_tax[1])
    arguments = transition, z, curves, accounts, shares, out.reshape(flat)
    run_in_threads(_expect_interpolated, len(out), 5.0 * len(z) * out.size, *arguments)
    return out


@kernel()
def _weighted_sum(
    start: int,
    stop: int,
    weights: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    total = out[start:stop]
    total[:] = 0.0
    for j in range(len(weights)):
        weight, index = weights[j, start:stop], indices[j, start:stop]
        for i in range(len(total)):
            total[i] += weight[i] * values[np.uint32(index[i])]


def weighted_sum(weights: np.ndarray, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each i, the sum over j of weights[j, i] * values[indices[j, i]]. `indices` is int32."""
    out = np.empty(weights.shape[1])
    run_in_threads(_weighted_sum, len(out), float(weights.size), weights, indices, values, out)
    return out


@kernel()
def _lottery_step(
    start: int,
    stop: int,
    flow: np.ndarray,
    discount: np.ndarray,
    expected: np.ndarray,
    lottery: tuple[Any, ...],
    out: np.ndarray,
) -> None:
    corner, p_x, p_y, strides = lottery
    dx, dy, is_common = np.uint32(strides[0]), np.uint32(strides[1]), discount.size == 1
    for s in range(start, stop):
        row = expected[s]
        for n in range(out.shape[1]):
            at = np.uint32(corner[s, n])
            lower = row[at] + p_y[s, n] * (row[at + dy] - row[at])
            upper = row[at + dx] + p_y[s, n] * (row[at + dx + dy] - row[at + dx])
            mean = lower + p_x[s, n] * (upper - lower)
            out[s, n] = flow[s, n] + (discount[0, 0] if is_common else discount[s, n]) * mean


def lottery_step(
    flow: np.ndarray, discount: np.ndarray, expected: np.ndarray, lottery: Lottery, out: np.ndarray
) -> None:
    """out = flow + discount * expected[shock, lottery]; `discount` is (1, 1) or one per state."""
    arguments = flow, discount, expected, tuple(lottery), out
    run_in_threads(_lottery_step, len(out), 2.0 * out.size, *arguments)


@kernel()
def _sparse_product(
    start: int, stop: int, matrix: tuple[np.ndarray, ...], vector: np.ndarray, out: np.ndarray
) -> None:
    starts, columns, entries = matrix
    for row in range(start, stop):
        total = 0.0
        for n in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            total += entries[n] * vector[np.uint32(columns[n])]
        out[row] = total


def sparse_product(matrix: tuple[np.ndarray, ...], vector: np.ndarray, out: np.ndarray) -> None:
    """A matrix in compressed sparse rows, (starts, columns, entries), times a vector."""
    run_in_threads(_sparse_product, len(out), len(out) + len(matrix[2]), matrix, vector, out)


@subroutine(error_model="numpy", forceinline=True)
def _parabola_derivative(line: np.ndarray, outlay: np.ndarray, n: int) -> float:
    """The derivative at point n from the three nearest finite values, by index or by `outlay`."""
    last, by_index = len(line) - 1, len(outlay) == 0
    low = high = n
    for _ in range(2):
        if high - low < 2 and low > 0 and np.isfinite(line[low - 1]):
            low -= 1 if by_index or outlay[low - 1] != outlay[low] else 0
        if high - low < 2 and high < last and np.isfinite(line[high + 1]):
            high += 1 if by_index or outlay[high + 1] != outlay[high] else 0
    if low == high:
        return 0.0
    h0 = 1.0 if by_index else outlay[low] - outlay[low + 1]
    first = (line[low + 1] - line[low]) / h0
    if high - low == 1:
        return first
    h1 = 1.0 if by_index else outlay[low + 1] - outlay[high]
    second = ((line[high] - line[low + 1]) / h1 - first) / (h0 + h1)
    if n == low:
        return first - second * h0
    return first + second * (h0 if n < high else h0 + 2 * h1)


@kernel(error_model="numpy")
def _with_derivatives(
    start: int,
    stop: int,
    values: np.ndarray,
    outlays: np.ndarray,
    rows: np.ndarray,
    out: np.ndarray,
) -> None:
    for s in range(start, stop):
        for m in range(values.shape[1]):
            line, outlay = values[s, m], outlays[rows[s], m]
            for n in range(len(line)):
                derivative = np.nan
                if len(outlay) == 0 and 2 <= n < len(line) - 2:
                    near, far = line[n + 1] - line[n - 1], line[n + 2] - line[n - 2]
                    derivative = (8 * near - far) / 12
                if not np.isfinite(line[n]):
                    derivative = 0.0
                elif not np.isfinite(derivative):
                    derivative = _parabola_derivative(line, outlay, n)
                out[s, m, n, 0], out[s, m, n, 1] = line[n], derivative


def with_derivatives(values: np.ndarray, outlay: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    """values[s, m, n], and on a new last axis its derivative along n.

    That is per step of n, or per unit by which outlay[rows[s], m, n] falls if it is given. It is
    the five-point central difference, or else that of the parabola through three points.
    """
    out = np.empty((*values.shape, 2))
    outlays = np.empty((rows.max() + 1, values.shape[1], 0)) if outlay is None else outlay
    values = np.ascontiguousarray(values)
    run_in_threads(_with_derivatives, len(out), 4.0 * values.size, values, outlays, rows, out)
    return out
