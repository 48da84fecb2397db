"""Finds where a row of adjustment costs has a fixed cost or a kink, and splits it there.

A smooth row has small differences of high order. A fixed cost or a kink adds binomial multiples of
its size to those that span the move which escapes it, and to no others.
"""

import numpy as np
from numba import njit

_STANDS_OUT = 10.0  # times the differences on either side
_ROUNDING = 1e-11  # relative to the costs
_FITTED = 5  # points from which a cost is extrapolated


@njit(cache=True, nogil=True)
def _break_in(cost: np.ndarray) -> int:
    """The point at which a row of finite costs is least smooth, or -1 if none stands out."""
    order = 6 if len(cost) >= 16 else 4
    windows, differences = len(cost) - order, cost.copy()
    for done in range(order):
        for w in range(len(cost) - done - 1):
            differences[w] = differences[w + 1] - differences[w]
    size = np.abs(differences)
    found, largest = -1, 0.0
    for n in range(len(cost) if windows > 1 else 0):
        own = min(max(n - order // 2, 0), windows - 1)
        before = size[n - order - 1] if n > order else -1.0
        beside = max(before, size[n + 1] if n + 1 < windows else -1.0)
        noise = _ROUNDING * max(abs(cost[own]), abs(cost[own + order]))
        if beside < 0 or size[own] <= _STANDS_OUT * beside + noise:
            continue
        # Points near an end share a window. The one nearest the end explains it best.
        if size[own] > largest or (size[own] == largest and 2 * n > len(cost)):
            found, largest = n, size[own]
    return found


@njit(cache=True, nogil=True)
def _breaks(costs: np.ndarray) -> np.ndarray:
    found = np.full(len(costs), -1)
    for row, cost in enumerate(costs):
        finite = np.flatnonzero(cost < np.inf)
        if len(finite) and finite[-1] - finite[0] + 1 == len(finite):
            n = _break_in(cost[finite[0] : finite[-1] + 1])
            found[row] = finite[0] + n if n >= 0 else -1
    return found


def among_moves(costs: np.ndarray) -> np.ndarray | None:
    """Each row's point of inaction, where rows run over this year's points, shock by shock."""
    points, free = costs.shape[1], costs == 0
    if (free.sum(axis=1) == 1).all():  # a move that costs nothing, however small the fixed cost
        return free.argmax(axis=1)
    found, now = _breaks(costs), np.arange(len(costs)) % points
    # An uneven grid bends every row at the same points, but inaction moves along with the row.
    follows = (found[:-1] >= 0) & (np.diff(found) == 1)
    if not follows.any() or 2 * follows.sum() < len(costs) * (1 - 8 / max(points, 9)):
        return None
    flagged = np.flatnonzero(np.append(follows, False) | np.append(False, follows))
    clear = flagged[(found[flagged] >= 4) & (found[flagged] < points - 4)]
    flagged = clear if len(clear) else flagged
    nearest = flagged[
        np.interp(range(len(costs)), flagged, range(len(flagged))).round().astype(int)
    ]
    return np.clip(now + (found - now)[nearest], 0, points - 1)


def among_levels(costs: np.ndarray) -> np.ndarray | None:
    """The one point of inaction that all rows share, such as an investment of zero."""
    votes = np.bincount(_breaks(costs) + 1, minlength=2)[1:]
    return np.full(len(costs), votes.argmax()) if 2 * votes.max() > len(costs) else None


def split(costs: np.ndarray, idle: np.ndarray | None) -> list[np.ndarray]:
    """Smooth versions of the rows, each infinite outside its regime. Inaction comes first.

    Where the two sides of inaction join up, adjusting is one regime. Otherwise selling and buying
    are one each, and both end at the point of inaction with the cost that they tend to there.
    """
    if idle is None:
        return [costs]
    rows, offset = np.arange(len(costs)), np.arange(costs.shape[1]) - idle[:, None]
    own = costs[rows, idle]
    (left, left_slope, left_error), (right, right_slope, right_error) = (
        _limit(costs, idle, side) for side in (-1, 1)
    )
    both = np.isfinite(left_slope + right_slope)

    def regime(inside: np.ndarray, limit: np.ndarray) -> np.ndarray:
        piece = np.where(inside, costs, np.inf)
        piece[rows, idle] = np.maximum(limit, own)
        return piece

    regimes = [regime(offset == 0, own)]
    with np.errstate(invalid="ignore"):
        mismatch = (
            abs(left_slope + right_slope) + abs(left - right) - 3 * (left_error + right_error)
        )
    if not both.any() or np.median(mismatch[both]) <= _ROUNDING * np.median(abs(left_slope[both])):
        one_sided = np.where(np.isfinite(right_slope), right, left)
        one_sided = np.where(np.isfinite(one_sided), one_sided, right)
        return [*regimes, regime(offset != 0, np.where(both, (left + right) / 2, one_sided))]
    return [*regimes, regime(offset < 0, left), regime(offset > 0, right)]


def with_corner(costs: np.ndarray) -> list[np.ndarray]:
    """Each row's lowest allowed point as a regime of its own, and then the whole rows.

    A firm that is held there, as by irreversibility, must meet its budget along the other axis.
    """
    lowest = (costs < np.inf).argmax(axis=1)[:, None]
    return [np.where(np.arange(costs.shape[1]) == lowest, costs, np.inf), costs]


def _limit(costs: np.ndarray, idle: np.ndarray, side: int) -> tuple[np.ndarray, ...]:
    """The cost at inaction, its outward slope and their error, by Newton's polynomial on one side.

    The cost is infinite where that side has no point, and the slope NaN where it has too few.
    """
    at = idle[:, None] + side * np.arange(1, _FITTED + 1)
    exists = (at >= 0) & (at < costs.shape[1])
    known = np.where(exists, np.take_along_axis(costs, at * exists, axis=1), np.nan)
    known[np.isinf(known)] = np.nan
    terms = np.array([(-1) ** n * np.diff(known, n)[:, 0] for n in range(_FITTED)])
    harmonic = np.cumsum([0, *(1 / np.arange(1, _FITTED))])
    limit = np.where(np.isnan(terms[0]), np.inf, np.nansum(terms, axis=0))
    return limit, -harmonic @ terms, abs(terms[-1])
