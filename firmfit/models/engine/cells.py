"""Shares of the firms at a grid point, who stand for all those in the cells around it.

Under the lotteries of the distribution, a point's firms have a triangular density that reaches its
neighbours. A variable that is linear between points then crosses a threshold somewhere within it,
so that the share above the threshold moves continuously with the parameters.
"""

import itertools

import numpy as np
from numba import njit

_TIE = 1e-12  # relative to the numbers compared


@njit(cache=True, nogil=True, error_model="numpy")
def _towards(own: float, other: float, behind: float, beyond: float) -> float:
    """The share above zero of the half of a point's firms that lies towards a neighbour."""
    if np.isnan(other):
        other = own if np.isnan(behind) else 2 * own - behind
    if (own > 0) == (other > 0):
        return 1.0 if own > 0 else 0.0
    # A variable that rests at zero, such as new equity, leaves it where its rise points back to.
    if own == 0:
        own = -other if np.isnan(beyond) else -abs(2 * other - beyond)
    elif other == 0:
        other = -own if np.isnan(behind) else -abs(2 * own - behind)
    crossed = (other / (other - own)) ** 2
    return 1 - crossed if own > 0 else crossed


@njit(cache=True, nogil=True, error_model="numpy")
def share_above(
    values: np.ndarray, threshold: float, neighbours: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """At each of `points`, the share of firms whose value is above the threshold.

    neighbours[point, axis] holds the points below and above it, or -1. Each axis gives a share, and
    counts by the square of how much the values change along it.
    """

    def excess(point: int) -> float:
        if point < 0 or not np.isfinite(values[point]):
            return np.nan
        gap = values[point] - threshold
        return gap if abs(gap) > _TIE * abs(threshold) else 0.0

    shares = np.empty(len(points))
    for n, point in enumerate(points):
        own, total, weight = excess(point), 0.0, 0.0
        for axis in range(0 if np.isnan(own) else neighbours.shape[1]):
            below, above = neighbours[point, axis, 0], neighbours[point, axis, 1]
            lower, upper = excess(below), excess(above)
            lowest = excess(neighbours[below, axis, 0]) if below >= 0 and own == 0 else np.nan
            highest = excess(neighbours[above, axis, 1]) if above >= 0 and own == 0 else np.nan
            fall, rise = (own - lower) ** 2, (upper - own) ** 2
            change = 2 * rise if np.isnan(fall) else 2 * fall if np.isnan(rise) else fall + rise
            if change > 0:
                share = _towards(own, lower, upper, lowest) + _towards(own, upper, lower, highest)
                total, weight = total + change * share / 2, weight + change
        whole = own > 0 or values[point] == np.inf
        shares[n] = total / weight if weight > 0 else 1.0 if whole else 0.0
    return shares


def grid_neighbours(shape: tuple[int, ...], axes: int, points: np.ndarray) -> np.ndarray:
    """The flat neighbours of flat `points` along the last `axes` of `shape`, or -1."""
    neighbours, stride = np.empty((len(points), axes, 2), dtype=np.int32), 1
    for axis in range(axes):
        length = shape[-1 - axis]
        at = points // stride % length
        neighbours[:, axis, 0] = np.where(at > 0, points - stride, -1)
        neighbours[:, axis, 1] = np.where(at < length - 1, points + stride, -1)
        stride *= length
    return neighbours


def regime_shares(values: np.ndarray, grid: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """From values[regime, flat state]: each state and regime that has firms, and their share.

    A regime's share is in proportion to the product of those in which it beats each other one.
    A tie goes to the earlier regime.
    """
    best, shape = values.argmax(axis=0), (-1, *grid)
    laid_out, border = best.reshape(shape), np.zeros(best.shape, dtype=bool).reshape(shape)
    for axis in range(1, len(shape)):
        along, marks = np.moveaxis(laid_out, axis, 0), np.moveaxis(border, axis, 0)
        differs = along[1:] != along[:-1]
        marks[1:] |= differs
        marks[:-1] |= differs
    points = np.flatnonzero(border)
    points = points[values[best[points], points] > -np.inf]
    odds = _odds(values, grid_neighbours(shape, len(grid), np.arange(len(best))), points)
    split = odds.sum(axis=1) > 0
    points, odds = points[split], odds[split]
    count = np.ones(len(best), dtype=np.int64)
    count[points] = (odds > 0).sum(axis=1)
    state = np.repeat(np.arange(len(best)), count)
    regime, share, is_split = best.take(state), np.ones(len(state)), np.zeros(len(best), dtype=bool)
    is_split[points] = True
    among = np.flatnonzero(is_split.take(state))
    regime[among], share[among] = np.nonzero(odds)[1], (odds / odds.sum(axis=1)[:, None])[odds > 0]
    return state, regime, share


def _odds(values: np.ndarray, neighbours: np.ndarray, points: np.ndarray) -> np.ndarray:
    odds = (values[:, points] > -np.inf).astype(float)
    for earlier, later in itertools.combinations(range(len(values)), 2):
        with np.errstate(invalid="ignore"):
            gain = values[later] - values[earlier]
        gain[abs(gain) < _TIE * abs(values[earlier])] = 0.0
        wins = share_above(gain, 0.0, neighbours, points)
        odds[later] *= wins
        odds[earlier] *= 1 - wins
    return odds.T
