"""Shares of the firms at a grid point, who stand for all those in the cells around it.

Under the lotteries of the distribution, a point's firms have a triangular density that reaches its
neighbours. A variable that is linear between points then crosses a threshold somewhere within it,
so that the share above the threshold moves continuously with the parameters.
"""

import itertools

import numpy as np

from firmfit.models.engine.compiling import kernel

_TIE = 1e-12  # relative to the numbers compared


@kernel(error_model="numpy")
def _share_on_one_side(centre: float, near: float, opposite: float, far: float) -> float:
    """The share above zero among a point's firms on the side of its neighbour `near`.

    `opposite` is the value at its other neighbour, and `far` that beyond `near`, or NaN.
    """
    if np.isnan(near):
        near = centre if np.isnan(opposite) else 2 * centre - opposite
    if (centre > 0) == (near > 0):
        return 1.0 if centre > 0 else 0.0
    # For a variable that is censored at zero, such as new equity, extrapolate its positive part.
    if centre == 0:
        centre = -near if np.isnan(far) else -abs(2 * near - far)
    elif near == 0:
        near = -centre if np.isnan(opposite) else -abs(2 * centre - opposite)
    beyond_crossing = (near / (near - centre)) ** 2
    return 1 - beyond_crossing if centre > 0 else beyond_crossing


@kernel(error_model="numpy")
def share_above(
    values: np.ndarray, threshold: float, neighbours: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """At each of `points`, the share of firms whose value is above the threshold.

    neighbours[point, axis] holds the points below and above it, or -1. The result is the mean of
    each axis's share, weighted by the squared change of the values along that axis.
    """

    def excess(point: int) -> float:
        if point < 0 or not np.isfinite(values[point]):
            return np.nan
        gap = values[point] - threshold
        return gap if abs(gap) > _TIE * abs(threshold) else 0.0

    shares = np.empty(len(points))
    for n, point in enumerate(points):
        centre, total, weight = excess(point), 0.0, 0.0
        for axis in range(neighbours.shape[1]):
            below, above = neighbours[point, axis, 0], neighbours[point, axis, 1]
            lower, upper = excess(below), excess(above)
            lowest = excess(neighbours[below, axis, 0]) if below >= 0 and centre == 0 else np.nan
            highest = excess(neighbours[above, axis, 1]) if above >= 0 and centre == 0 else np.nan
            fall, rise = (centre - lower) ** 2, (upper - centre) ** 2
            # A side without a neighbour takes the other side's change.
            change = (rise if np.isnan(fall) else fall) + (fall if np.isnan(rise) else rise)
            if change > 0:
                share = _share_on_one_side(centre, lower, upper, lowest)
                share += _share_on_one_side(centre, upper, lower, highest)
                total, weight = total + change * share / 2, weight + change
        is_above = centre > 0 or values[point] == np.inf
        shares[n] = total / weight if weight > 0 else np.float64(is_above)
    return shares


def grid_neighbours(grid: tuple[int, ...], points: np.ndarray) -> np.ndarray:
    """The flat neighbours of flat states along each axis of `grid`, last axis first, or -1."""
    neighbours, stride = np.empty((len(points), len(grid), 2), dtype=np.int32), 1
    for axis, length in enumerate(reversed(grid)):
        index = points // stride % length
        neighbours[:, axis, 0] = np.where(index > 0, points - stride, -1)
        neighbours[:, axis, 1] = np.where(index < length - 1, points + stride, -1)
        stride *= length
    return neighbours


def regime_shares(values: np.ndarray, grid: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """From values[regime, flat state]: each state and regime that has firms, and their share.

    A regime's share is in proportion to the product, over the other regimes, of the share of
    firms that prefer it to that one. A tie goes to the earlier regime.
    """
    best = values.argmax(axis=0)
    states = np.arange(len(best))
    neighbours = grid_neighbours(grid, states)
    on_border = np.zeros(len(best), dtype=bool)
    for neighbour in neighbours.reshape(len(best), -1).T:
        on_border |= (neighbour >= 0) & (best.take(neighbour) != best)
    points = np.flatnonzero(on_border)
    points = points[values[best[points], points] > -np.inf]
    weights = _regime_weights(values, neighbours, points)
    has_weight = weights.sum(axis=1) > 0
    points, weights = points[has_weight], weights[has_weight]
    regime_count, is_split = np.ones(len(best), dtype=np.int64), np.zeros(len(best), dtype=bool)
    regime_count[points], is_split[points] = (weights > 0).sum(axis=1), True
    state = np.repeat(states, regime_count)
    regime, share, split = best.take(state), np.ones(len(state)), is_split.take(state)
    regime[split] = np.nonzero(weights)[1]
    share[split] = (weights / weights.sum(axis=1)[:, None])[weights > 0]
    return state, regime, share


def _regime_weights(values: np.ndarray, neighbours: np.ndarray, points: np.ndarray) -> np.ndarray:
    weights = (values[:, points] > -np.inf).astype(float)
    for earlier, later in itertools.combinations(range(len(values)), 2):
        with np.errstate(invalid="ignore"):
            gain = values[later] - values[earlier]
        gain[abs(gain) < _TIE * abs(values[earlier])] = 0.0
        prefer_later = share_above(gain, 0.0, neighbours, points)
        weights[later] *= prefer_later
        weights[earlier] *= 1 - prefer_later
    return weights.T
