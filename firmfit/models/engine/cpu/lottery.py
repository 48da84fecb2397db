"""Kernels that move values back and firms forward when a choice is split over grid points."""

from typing import TYPE_CHECKING

import numpy as np
from numba import njit

from firmfit.models.engine.cpu.threads import share

if TYPE_CHECKING:
    from firmfit.models.engine.continuous import Lottery


@njit(nogil=True, cache=True)
def _follow_lottery(
    start: int,
    stop: int,
    base: np.ndarray,
    factor: np.ndarray,
    expected: np.ndarray,
    corner: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    steps: tuple[int, int],
    out: np.ndarray,
) -> None:
    below, right, common = np.uint32(steps[0]), np.uint32(steps[1]), factor.size == 1
    for s in range(start, stop):
        row = expected[s]
        for n in range(out.shape[1]):
            at = np.uint32(corner[s, n])
            near = row[at] + across[s, n] * (row[at + right] - row[at])
            far = row[at + below] + across[s, n] * (row[at + below + right] - row[at + below])
            mixed = near + down[s, n] * (far - near)
            out[s, n] = base[s, n] + (factor[0, 0] if common else factor[s, n]) * mixed


def follow_lottery(
    base: np.ndarray, factor: np.ndarray, expected: np.ndarray, lottery: "Lottery", out: np.ndarray
) -> None:
    """out = base + factor * expected[shock, lottery]; `factor` is (1, 1) or one per state."""
    share(_follow_lottery, len(out), 2.0 * out.size, base, factor, expected, *lottery, out)


@njit(nogil=True, cache=True)
def _sparse_product(
    start: int,
    stop: int,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    vector: np.ndarray,
    out: np.ndarray,
) -> None:
    for row in range(start, stop):
        total = 0.0
        for n in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            total += entries[n] * vector[np.uint32(columns[n])]
        out[row] = total


def sparse_product(matrix: tuple[np.ndarray, ...], vector: np.ndarray, out: np.ndarray) -> None:
    """A matrix in compressed rows, (starts, columns, entries), times a vector."""
    share(_sparse_product, len(out), len(out) + len(matrix[2]), *matrix, vector, out)
