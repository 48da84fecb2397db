"""Interpolates a model's arrays at fractional indices."""

import numpy as np

from firmfit.models.engine.compiling import kernel, subroutine


@subroutine()
def _interpolate_line(line: np.ndarray, position: float, linear: bool) -> float:
    if len(line) == 1:
        return line[0]
    below = int(position)
    if position == below:
        return line[below]
    low, high = line[below], line[below + 1]
    chord = low + (position - below) * (high - low)
    if linear or len(line) < 4:
        return chord
    first = min(max(below - 1, 0), len(line) - 4)
    u = position - first
    a, b, c = u - 1, u - 2, u - 3
    cubic = a * b * (u * line[first + 3] - c * line[first]) / 6
    cubic += u * c * (b * line[first + 1] - a * line[first + 2]) / 2
    return min(max(cubic, min(low, high)), max(low, high)) if np.isfinite(cubic) else chord


@kernel()
def _interpolate(
    tables: np.ndarray,
    rows: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    linear: tuple[bool, bool],
    near: np.ndarray,
    out: np.ndarray,
) -> None:
    for n in range(len(rows)):
        first = min(max(int(x[n]) - 1, 0), tables.shape[1] - len(near))
        for line in range(len(near)):
            near[line] = _interpolate_line(tables[rows[n], first + line], y[n], linear[1])
        out[n] = _interpolate_line(near, x[n] - first, linear[0])


def interpolate(
    tables: np.ndarray, rows: np.ndarray, x: np.ndarray, y: np.ndarray, linear_in_y: bool
) -> np.ndarray:
    """tables[rows, x, y] by Lagrange's cubic through the four nearest points along each axis.

    The result stays between the two nearest, so that a positive array stays positive. An axis of
    length one is constant.
    """
    out, near = np.empty(len(rows)), np.empty(min(tables.shape[1], 4))
    _interpolate(tables, rows, x, y, (False, bool(linear_in_y)), near, out)
    return out
