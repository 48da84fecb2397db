"""The slopes of an array along its last axis, from which cubics between its points are built."""

import numpy as np
from numba import njit

from firmfit.models.engine.cpu.threads import share


@njit(inline="always")
def _by_parabola(line: np.ndarray, place: np.ndarray, n: int) -> float:
    """The derivative at point n from the three nearest finite values, by index or by `place`."""
    last, even = len(line) - 1, len(place) == 0
    low = high = n
    for _ in range(2):
        if high - low < 2 and low > 0 and np.isfinite(line[low - 1]):
            low -= even or place[low - 1] != place[low]
        if high - low < 2 and high < last and np.isfinite(line[high + 1]):
            high += even or place[high + 1] != place[high]
    if low == high:
        return 0.0
    near = 1.0 if even else place[low] - place[low + 1]
    first = (line[low + 1] - line[low]) / near
    if high - low == 1:
        return first
    far = 1.0 if even else place[low + 1] - place[high]
    bend = ((line[high] - line[low + 1]) / far - first) / (near + far)
    return first + bend * (-near if n == low else near if n < high else near + 2 * far)


@njit(nogil=True, cache=True, error_model="numpy")
def _with_slopes(
    start: int, stop: int, values: np.ndarray, places: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    for s in range(start, stop):
        for m in range(values.shape[1]):
            line, place = values[s, m], places[rows[s], m]
            for n in range(len(line)):
                slope = np.nan
                if len(place) == 0 and 2 <= n < len(line) - 2:
                    slope = (8 * (line[n + 1] - line[n - 1]) - (line[n + 2] - line[n - 2])) / 12
                if not np.isfinite(line[n]):
                    slope = 0.0
                elif not np.isfinite(slope):
                    slope = _by_parabola(line, place, n)
                out[s, m, n, 0], out[s, m, n, 1] = line[n], slope


def with_slopes(values: np.ndarray, outlay: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    """values[s, m, n], and on a new last axis its derivative along n.

    That is per step of n, or per unit by which outlay[rows[s], m, n] falls if it is given.
    """
    out = np.empty((*values.shape, 2))
    places = np.empty((rows.max() + 1, values.shape[1], 0)) if outlay is None else outlay
    share(
        _with_slopes, len(out), 4.0 * values.size, np.ascontiguousarray(values), places, rows, out
    )
    return out
