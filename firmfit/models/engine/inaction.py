"""Finds where a row of adjustment costs has a fixed cost or a kink, and splits it there.

A smooth row has small differences of high order. A fixed cost or a kink adds binomial multiples of
its size to those that span the move which escapes it, and to no others.
"""

import numpy as np

from firmfit.models.engine.compiling import kernel, subroutine

_BREAK_RATIO = 10.0  # of the difference at a break to those on either side
_ROUNDING = 1e-11  # relative to the costs
_EXTRAPOLATION_POINTS = 5  # points from which a cost is extrapolated


@subroutine()
def _break_point(cost: np.ndarray, size: np.ndarray) -> int:
    """The point at which a row of finite costs is least smooth, or -1 if none stands out.

    size: a copy of the row, which is overwritten with the sizes of its differences.
    """
    order = 6 if len(cost) >= 16 else 4
    windows = len(cost) - order
    if windows <= 1:
        return -1
    for step in range(order):
        for w in range(len(cost) - step - 1):
            size[w] = size[w + 1] - size[w]
    for w in range(windows):
        size[w] = abs(size[w])
    point, largest = -1, 0.0
    for n in range(len(cost)):
        window = min(max(n - order // 2, 0), windows - 1)
        before = size[n - order - 1] if n > order else -1.0
        adjacent = max(before, size[n + 1] if n + 1 < windows else -1.0)
        noise = _ROUNDING * max(abs(cost[window]), abs(cost[window + order]))
        if adjacent < 0 or size[window] <= _BREAK_RATIO * adjacent + noise:
            continue
        # Points near an end share a window. The one nearest the end explains it best.
        if size[window] > largest or (size[window] == largest and 2 * n > len(cost)):
            point, largest = n, size[window]
    return point


@kernel()
def _find_breaks(costs: np.ndarray, copy: np.ndarray, breaks: np.ndarray) -> None:
    for row in range(len(costs)):
        first = end = finite = 0
        for n in range(costs.shape[1]):
            if costs[row, n] < np.inf:
                first, end, finite = first if finite else n, n + 1, finite + 1
        n = -1
        if end - first == finite:
            n = _break_point(costs[row, first:end], copy[row, first:end])
        breaks[row] = first + n if n >= 0 else -1


def _break_points(costs: np.ndarray) -> np.ndarray:
    breaks = np.empty(len(costs), dtype=np.int64)
    _find_breaks(costs, costs.copy(), breaks)
    return breaks


def inaction_by_row(costs: np.ndarray) -> np.ndarray | None:
    """Each row's point of inaction, where rows run over this year's points, shock by shock."""
    points, free = costs.shape[1], costs == 0
    if (free.sum(axis=1) == 1).all():  # a move that costs nothing, however small the fixed cost
        return free.argmax(axis=1)
    breaks, current = _break_points(costs), np.arange(len(costs)) % points
    # An uneven grid bends every row at the same points, but inaction moves along with the row.
    shifts = (breaks[:-1] >= 0) & (np.diff(breaks) == 1)
    if not shifts.any() or 2 * shifts.sum() < len(costs) * (1 - 8 / max(points, 9)):
        return None
    rows = np.flatnonzero(np.append(shifts, False) | np.append(False, shifts))
    interior = rows[(breaks[rows] >= 4) & (breaks[rows] < points - 4)]
    rows = interior if len(interior) else rows
    nearest = rows[np.interp(range(len(costs)), rows, range(len(rows))).round().astype(int)]
    return np.clip(current + (breaks - current)[nearest], 0, points - 1)


def common_inaction(costs: np.ndarray) -> np.ndarray | None:
    """The one point of inaction that all rows share, such as an investment of zero."""
    votes = np.bincount(_break_points(costs) + 1, minlength=2)[1:]
    return np.full(len(costs), votes.argmax()) if 2 * votes.max() > len(costs) else None


def split(costs: np.ndarray, inaction: np.ndarray | None) -> list[np.ndarray]:
    """Smooth versions of the rows, each infinite outside its regime. Inaction comes first.

    Where the two sides of inaction join up, adjusting is one regime. Otherwise selling and buying
    are one each, and both end at the point of inaction with the cost that they tend to there.
    """
    if inaction is None:
        return [costs]
    rows, offset = np.arange(len(costs)), np.arange(costs.shape[1]) - inaction[:, None]
    inaction_cost = costs[rows, inaction]
    left, d_left, left_error = _one_sided_limit(costs, inaction, side=-1)
    right, d_right, right_error = _one_sided_limit(costs, inaction, side=1)
    two_sided = np.isfinite(d_left + d_right)

    def regime(inside: np.ndarray, limit: np.ndarray) -> np.ndarray:
        piece = np.where(inside, costs, np.inf)
        piece[rows, inaction] = np.maximum(limit, inaction_cost)
        return piece

    regimes = [regime(offset == 0, inaction_cost)]
    with np.errstate(invalid="ignore"):
        jump = abs(d_left + d_right) + abs(left - right) - 3 * (left_error + right_error)
    jump, derivative = jump[two_sided], abs(d_left[two_sided])
    if not two_sided.any() or np.median(jump) <= _ROUNDING * np.median(derivative):
        one_sided = np.where(np.isfinite(d_right), right, left)
        one_sided = np.where(np.isfinite(one_sided), one_sided, right)
        return [*regimes, regime(offset != 0, np.where(two_sided, (left + right) / 2, one_sided))]
    return [*regimes, regime(offset < 0, left), regime(offset > 0, right)]


def with_corner(costs: np.ndarray) -> list[np.ndarray]:
    """Each row's lowest allowed point as a regime of its own, and then the whole rows.

    A firm that is held there, as by irreversibility, must meet its budget along the other axis.
    """
    lowest = (costs < np.inf).argmax(axis=1)[:, None]
    return [np.where(np.arange(costs.shape[1]) == lowest, costs, np.inf), costs]


def _one_sided_limit(costs: np.ndarray, inaction: np.ndarray, side: int) -> tuple[np.ndarray, ...]:
    """The cost at inaction, its outward derivative and their error, extrapolated from one side.

    This is Newton's forward-difference formula. The cost is infinite where that side has no point,
    and the derivative is NaN where it has too few.
    """
    point = inaction[:, None] + side * np.arange(1, _EXTRAPOLATION_POINTS + 1)
    exists = (point >= 0) & (point < costs.shape[1])
    nearby = np.where(exists, np.take_along_axis(costs, point * exists, axis=1), np.nan)
    nearby[np.isinf(nearby)] = np.nan
    terms = np.array([(-1) ** n * np.diff(nearby, n)[:, 0] for n in range(_EXTRAPOLATION_POINTS)])
    harmonic = np.cumsum([0, *(1 / np.arange(1, _EXTRAPOLATION_POINTS))])
    limit = np.where(np.isnan(terms[0]), np.inf, np.nansum(terms, axis=0))
    return limit, -harmonic @ terms, abs(terms[-1])
