"""Kernels for choices that lie between the points of their grids.

A choice has two axes. On each grid line of the outer one, the best inner choice is found on cubic
Hermite interpolants, with the payout's kink and the floor on cash flow solved for exactly. The
best values of neighbouring lines are then interpolated in turn. Positions are fractional indices.

All of it is one kernel, and so one file: numba's cache would miss a change in another.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numba import njit

from firmfit.models.engine.cpu.threads import share

if TYPE_CHECKING:
    from firmfit.models.engine.regimes import Regime

# None of these allocates. Without reference counts, handing arrays to a helper costs nothing.
_OPTIONS: dict[str, Any] = {"nogil": True, "cache": True, "error_model": "numpy", "_nrt": False}
_INLINED: dict[str, Any] = _OPTIONS | {
    "cache": False,
    "forceinline": True,
    "no_cpython_wrapper": True,
}
_SHORTFALL = 1e200  # the penalty per unit below the floor, which leads a search back above it
_INFEASIBLE = -1e100
_PRECISION = 1e-7  # of a step within a cell; Newton's method leaves about its square
_MAX_STEPS = 60
_ROUNDING = 1e-14
_DEAREST = 10.0  # price of cash, which only bounds a ratio whose denominator may vanish


@njit(**_INLINED)
def _payout(flow: float, above: bool, payout: Any) -> tuple[float, float, float]:
    """The payout and its first two derivatives, on the side of the kink that `above` names."""
    fixed, linear, quadratic, on_gross, tax, tax_rise, kink, capped, table = payout
    moving = 1.0
    if above and capped:
        flow, above, moving = kink, False, 0.0
    if table.shape[1]:
        low, high = 0, table.shape[1] - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if table[0, middle] < flow else (low, middle)
        slope = (table[1, high] - table[1, low]) / (table[0, high] - table[0, low])
        return table[1, low] + slope * (flow - table[0, low]), moving * slope, 0.0
    if above:
        if tax_rise == np.inf or tax == 0:
            return (1 - tax) * flow, 1 - tax, 0.0
        fall = np.expm1(-tax_rise * flow)
        return flow - tax * (flow + fall / tax_rise), 1 + tax * fall, -tax * tax_rise * (1 + fall)
    if on_gross:
        need, kept = fixed - flow, 1 - linear
        root = np.sqrt(max(kept * kept - 4 * quadratic * need, 1e-30))
        return (
            -2 * need / (kept + root),
            moving / root,
            -moving * 2 * quadratic / (root * root * root),
        )
    price = 1 + linear - quadratic * flow
    return price * flow - fixed, moving * (price - quadratic * flow), -moving * 2 * quadratic


@njit(**_INLINED)
def _price(above: bool, payout: Any) -> float:
    """The payout's slope on one side of its kink if that side is a line, and otherwise NaN."""
    _, linear, quadratic, on_gross, tax, tax_rise, _, capped, table = payout
    if table.shape[1] or (above and (capped or (tax and tax_rise < np.inf))):
        return np.nan
    return 1 - tax if above else np.nan if quadratic or on_gross else 1 + linear


@njit(**_INLINED)
def _entry(table: np.ndarray, row: int, m: int, n: int, part: int, blend: Any) -> float:
    """An entry on line m, or between lines m and m + 1 where there is a `blend`."""
    if blend is None:
        return table[np.uint64(row), np.uint64(m), np.uint64(n), part]
    t, first, w0, w1, w2, w3 = blend
    if first >= 0:
        cubic = w0 * table[row, first, n, part] + w1 * table[row, first + 1, n, part]
        cubic += w2 * table[row, first + 2, n, part] + w3 * table[row, first + 3, n, part]
        if np.isfinite(cubic):
            return cubic
    return (1 - t) * table[row, m, n, part] + t * table[row, m + 1, n, part]


@njit(**_INLINED)
def _hermite(here: float, there: float, leaving: float, arriving: float) -> Any:
    """The coefficients of t, t**2 and t**3 in the cubic with these values and slopes at 0 and 1."""
    rise = there - here
    return leaving, 3 * rise - 2 * leaving - arriving, leaving + arriving - 2 * rise


@njit(**_INLINED)
def _rise(cubic: Any, t: float) -> float:
    return t * (cubic[0] + t * (cubic[1] + t * cubic[2]))


@njit(**_INLINED)
def _tangent(cubic: Any, t: float) -> float:
    return cubic[0] + t * (2 * cubic[1] + 3 * t * cubic[2])


@njit(**_INLINED)
def _peak(cubic: Any) -> float:
    """Where a cubic that rises from t = 0 has its local maximum, or 0 if it has none."""
    root = np.sqrt(max(cubic[1] * cubic[1] - 3 * cubic[2] * cubic[0], 0.0))
    return cubic[0] / (root - cubic[1]) if root > cubic[1] else 0.0


@njit(**_INLINED)
def _without_inflection(flows: Any, gain: float, leaving: float, arriving: float) -> Any:
    """The continuation's cubic, with slopes limited so that it bends one way against the outlay.

    This changes nothing where the arrays are smooth. Beside a kink it stops the cubic from waving.
    """
    spent = -(flows[0] + flows[1] + flows[2])
    price = min(max(gain / spent, 0.0), _DEAREST) if spent != 0 else 0.0
    secant = gain - price * spent
    start, end = (
        leaving + price * flows[0] - secant,
        secant - arriving - price * _tangent(flows, 1.0),
    )
    low, high = (0.0, 0.0) if start * end <= 0 else (-2 * abs(end), 2 * abs(end))
    leaving += min(max(start, low), high) - start
    low, high = (0.0, 0.0) if start * end <= 0 else (-2 * abs(start), 2 * abs(start))
    return _hermite(0.0, gain, leaving, arriving + end - min(max(end, low), high))


@njit(**_INLINED)
def _crossing(cubic: Any, rise: float) -> float:
    """Where between 0 and 1 the cubic has risen by `rise`."""
    whole = cubic[0] + cubic[1] + cubic[2]
    low, high, t = 0.0, 1.0, min(max(rise / whole, 0.0), 1.0)
    for _ in range(_MAX_STEPS):
        miss = _rise(cubic, t) - rise
        low, high = (low, t) if miss * whole > 0 else (t, high)
        step = miss / _tangent(cubic, t)
        if abs(step) < _PRECISION:
            return min(max(t - step, 0.0), 1.0)
        t = t - step if low < t - step < high else (low + high) / 2
    return t


@njit(**_INLINED)
def _in_cell(start: float, flows: Any, gains: Any, rises: bool, floor: float, payout: Any) -> Any:
    """The best t in a cell with its cash flow and payout, which is -inf if t = 0 is best.

    The cash flow is `start` plus the cubic `flows`, and `gains` is the continuation's rise.
    `rises` says whether the objective does so at t = 0.
    """
    kink, end = payout[6], start + flows[0] + flows[1] + flows[2]
    low, high, last = 0.0, 1.0, end
    if end < floor:
        high, last = _crossing(flows, floor - start), floor
    above = start > kink or (start == kink and last >= kink)
    if (start - kink) * (last - kink) < 0:
        t = min(_crossing(flows, kink - start), high)
        flow_slope, gain_slope = _tangent(flows, t), _tangent(gains, t)
        paid, price, _ = _payout(kink, above, payout)
        if price * flow_slope + gain_slope < 0:
            high, last = t, kink
        elif _payout(kink, not above, payout)[1] * flow_slope + gain_slope <= 0:
            return t, kink, paid
        else:
            low, above = t, not above
    paid, price, _ = _payout(last, above, payout)
    if last == floor and price * _tangent(flows, high) + _tangent(gains, high) >= 0:
        return high, last, paid
    if low == 0 and not rises:
        return 0.0, start, -np.inf
    # With a linear payout the objective is a cubic, and this start is already its maximum.
    t = _peak(
        (price * flows[0] + gains[0], price * flows[1] + gains[1], price * flows[2] + gains[2])
    )
    t, flow = t if low < t < high else (low + high) / 2, start
    for _ in range(_MAX_STEPS):
        flow, flow_slope = start + _rise(flows, t), _tangent(flows, t)
        paid, price, bend = _payout(flow, above, payout)
        slope = price * flow_slope + _tangent(gains, t)
        curvature = price * (2 * flows[1] + 6 * t * flows[2]) + 2 * gains[1] + 6 * t * gains[2]
        curvature += bend * flow_slope * flow_slope
        low, high = (t, high) if slope > 0 else (low, t)
        step = slope / curvature
        if abs(step) < _PRECISION and curvature < 0:
            return t - step, flow - step * flow_slope, paid - step * price * flow_slope
        if high - low < _PRECISION * _PRECISION:
            break
        t = t - step if low < t - step < high else (low + high) / 2
    else:
        flow = start + _rise(flows, t)
        paid = _payout(flow, above, payout)[0]
    return t, flow, paid


@njit(**_INLINED)
def _at_point(arrays: Any, state: Any, cash: float, m: int, n: int, blend: Any, payout: Any) -> Any:
    """The objective, cash flow and continuation at a point of a line."""
    cost, joint, later, _ = arrays
    shock, cost_row, joint_row, _, _, floor, _ = state
    flow = cash - cost[np.uint64(cost_row), np.uint64(n), 0]
    flow -= _entry(joint, joint_row, m, n, 0, blend)
    future = _entry(later, shock, m, n, 0, blend)
    if not (flow > -np.inf and future > -np.inf):
        return -np.inf, flow, future
    if flow < floor:
        return _SHORTFALL * (flow - floor), flow, future
    return _payout(flow, flow >= payout[6], payout)[0] + future, flow, future


@njit(**_INLINED)
def _on_line(
    arrays: Any, state: Any, cash: float, m: int, guess: float, blend: Any, payout: Any
) -> tuple[float, float, float]:
    """The local maximum on line m that is uphill from `guess`: its value, position and flow."""
    cost, joint, later, extent = arrays
    shock, cost_row, joint_row, low, high, floor, by_outlay = state
    low, high = max(low, extent[shock, m, 0]), min(high, extent[shock, m, 1])
    if low > high:
        return -np.inf, guess, np.nan
    n = first = min(max(int(guess + 0.5), low), high)
    here = _at_point(arrays, state, cash, m, n, blend, payout)
    tried = 0
    while here[0] == -np.inf:  # look outwards for a choice that is allowed
        tried += 1
        if tried > 2 * max(first - low, high - first):
            return -np.inf, guess, np.nan
        n = first + (tried + 1) // 2 * (1 if tried % 2 else -1)
        if low <= n <= high:
            here = _at_point(arrays, state, cash, m, n, blend, payout)
    nothing = -np.inf, 0.0, 0.0
    up = _at_point(arrays, state, cash, m, n + 1, blend, payout) if n < high else nothing
    down = nothing
    if up[0] > here[0]:
        while up[0] > here[0]:
            n, down, here = n + 1, here, up
            up = _at_point(arrays, state, cash, m, n + 1, blend, payout) if n < high else nothing
    else:
        while n > low:
            down = _at_point(arrays, state, cash, m, n - 1, blend, payout)
            if down[0] < here[0]:
                break
            n, up, here, down = n - 1, here, down, nothing
    value, flow, future = here
    if value < _INFEASIBLE:
        return value, float(n), flow
    outlay_slope = cost[cost_row, n, 1] + _entry(joint, joint_row, m, n, 1, blend)
    future_slope = _entry(later, shock, m, n, 1, blend)
    for side in (1, -1):
        there = up if side > 0 else down
        if there[0] == -np.inf or (flow == floor and there[1] < floor):
            continue
        above = flow > payout[6] or (flow == payout[6] and there[1] >= flow)
        price = _payout(flow, above, payout)[1]
        # Where the continuation is convex, a kink can be best although the objective first falls.
        may_turn = price * (there[1] - flow) + there[2] - future > 0
        if side * (future_slope - price * outlay_slope) <= 0 and not may_turn:
            continue
        step, to = there[1] - flow if by_outlay else float(side), n + side
        outlay_end = cost[cost_row, to, 1] + _entry(joint, joint_row, m, to, 1, blend)
        future_end = _entry(later, shock, m, to, 1, blend)
        flows = _hermite(flow, there[1], -step * outlay_slope, -step * outlay_end)
        gains = _without_inflection(
            flows, there[2] - future, step * future_slope, step * future_end
        )
        rises = price * flows[0] + gains[0] > 0
        t, best_flow, paid = _in_cell(flow, flows, gains, rises, floor, payout)
        best = paid + future + _rise(gains, t)
        if best > value:
            return best, n + side * t, best_flow
    return value, float(n), flow


@njit(**_INLINED)
def _secant(
    joint: np.ndarray, row: int, by_outlay: bool, m: int, to: int, one: Any, other: Any
) -> tuple[float, float]:
    """The slope of the best value from line m to its neighbour, and their distance, or zeros.

    A distance in outlay is taken midway between the two lines' inner choices.
    """
    if other[0] < _INFEASIBLE:
        return 0.0, 0.0
    if not by_outlay:
        return other[0] - one[0], 1.0
    middle = (one[1] + other[1]) / 2
    n = int(middle)
    width = abs(_entry(joint, row, m, n, 0, None) - _entry(joint, row, to, n, 0, None))
    if middle > n:
        following = _entry(joint, row, m, n + 1, 0, None) - _entry(joint, row, to, n + 1, 0, None)
        width += (middle - n) * (abs(following) - width)
    return ((other[0] - one[0]) / width if width > 0 else 0.0), width


@njit(**_INLINED)
def _across_lines(arrays: Any, state: Any, outer: Any, x: float, y: float, payout: Any) -> Any:
    """The local maximum that is uphill from inner x and outer y.

    Returns its value, x, y and flow, and the lowest and highest flow on the lines that were tried.
    """
    resources, cost, row, low, high, by_outlay = outer
    m = wanted = min(max(int(y + 0.5), low), high)
    down = here = up = further = nothing = -np.inf, x, 0.0
    slope = width = back = behind = 0.0
    side, least, most, knows_down = 0, np.inf, -np.inf, False
    # One call in a loop keeps the code small: line m, the two beside it, and one beyond those.
    while True:
        line = nothing
        if low <= wanted <= high:
            cash = resources - cost[np.uint64(row), np.uint64(wanted), 0]
            line = _on_line(arrays, state, cash, wanted, up[1] if side else here[1], None, payout)
            if line[0] > -np.inf:
                least, most = min(least, line[2]), max(most, line[2])
        if side:
            further = line
            break
        if wanted == m:
            here, wanted = line, m + 1
            continue
        if wanted > m and line[0] > here[0]:
            m, wanted, down, here, knows_down = m + 1, m + 2, here, line, True
            continue
        if wanted < m and m > low and line[0] >= here[0]:
            m, wanted, up, here = m - 1, m - 2, here, line
            continue
        up, down = (line, down) if wanted > m else (up, line)
        if wanted > m and not knows_down:
            wanted = m - 1
            continue
        if here[0] < _INFEASIBLE:
            return -np.inf, here[1], float(m), 0.0, -np.inf, np.inf
        slope, width = _secant(arrays[1], state[2], by_outlay, m, m + 1, here, up)
        back, behind = _secant(arrays[1], state[2], by_outlay, m, m - 1, here, down)
        side = 1
        if width == 0 or (behind > 0 and slope * behind < back * width):
            side, up, slope, width, back, behind = -1, down, back, behind, slope, width
        if width == 0:
            return here[0], here[1], float(m), here[2], least, most
        wanted = m + 2 * side
    onward, beyond = _secant(arrays[1], state[2], by_outlay, m + side, wanted, up, further)
    # Each end's slope is that of the parabola through three lines, or through the two there are.
    near = (slope + back) / (behind + width) if behind > 0 else 0.0
    far = (onward - slope) / (width + beyond) if beyond > 0 else near
    near = near if behind > 0 else far
    # Limiting them keeps the cubic concave, so that it does not overshoot beside a kink.
    near, far = min(max(near, 2 * far), 0.0), min(max(far, 2 * near), 0.0)
    leaving, arriving = (slope - near * width) * width, (slope + far * width) * width
    if leaving <= 0:
        return here[0], here[1], float(m), here[2], least, most
    cubic = _hermite(here[0], up[0], leaving, arriving)
    t = min(_peak(cubic), 1.0)
    x, flow = here[1] + t * (up[1] - here[1]), here[2] + t * (up[2] - here[2])
    return here[0] + _rise(cubic, t), x, m + side * t, flow, least, most


@njit(**_OPTIONS)
def _local_search(
    start: int,
    stop: int,
    resources: np.ndarray,
    floors: np.ndarray,
    inner: Any,
    outer: Any,
    joint_rows: np.ndarray,
    joint: np.ndarray,
    later: np.ndarray,
    extent: np.ndarray,
    payout: Any,
    found: np.ndarray,
    seeds: np.ndarray,
    strides: Any,
    swapped: bool,
    best: np.ndarray,
) -> None:
    inner_cost, inner_rows, inner_range, inner_by_outlay = inner
    outer_cost, outer_rows, outer_range, outer_by_outlay = outer
    arrays, lines, points = (inner_cost, joint, later, extent), later.shape[1], later.shape[2]
    paying, issuing = _price(True, payout), _price(False, payout)
    for s in range(start, stop):
        solved_rows, solved_cash, solved = (-1, -1), 0.0, (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        for node in range(resources.shape[1]):
            floor, cash = floors[s, node], resources[s, node]
            row, outer_row = inner_rows[s, node], outer_rows[s, node]
            low, high = inner_range[row, 0], inner_range[row, 1]
            first, last = outer_range[outer_row, 0], outer_range[outer_row, 1]
            if floor == np.inf or low > high or first > last:
                found[0, s, node] = -np.inf
                continue
            state = s, row, joint_rows[s], low, high, floor, inner_by_outlay
            seed, on_grid = np.uint32(seeds[s, node]), -np.inf
            n = int(seed // np.uint32(strides[0]) % np.uint32(points))
            m = int(seed // np.uint32(strides[1]) % np.uint32(lines))
            if low <= n <= high and first <= m <= last:
                left = cash - outer_cost[outer_row, m, 0]
                on_grid = _at_point(arrays, state, left, m, n, None, payout)[0]
            # Where the payout is linear, a firm that differs only in cash makes the same choice.
            value, x, y, flow, least, most = solved
            extra, price = cash - solved_cash, np.nan
            if solved_rows == (row, outer_row) and min(least, least + extra) > floor:
                if min(least, least + extra) > payout[6]:
                    price = paying
                elif max(most, most + extra) < payout[6]:
                    price = issuing
            value, flow = value + price * extra, flow + extra
            if not value >= on_grid - _ROUNDING * abs(value):
                across = cash, outer_cost, outer_row, first, last, outer_by_outlay
                x, y = found[1, s, node], found[2, s, node]
                if x < 0:
                    x, y, on_grid = float(n), float(m), -np.inf
                while True:
                    value, x, y, flow, least, most = _across_lines(
                        arrays, state, across, x, y, payout
                    )
                    if on_grid <= max(value, _INFEASIBLE):
                        break
                    x, y, on_grid = float(n), float(m), -np.inf
                solved_rows = (row, outer_row) if least > floor else (-1, -1)
                solved_cash, solved = cash, (value, x, y, flow, least, most)
            found[0, s, node], found[1, s, node] = value, x
            found[2, s, node], found[3, s, node] = y, flow
            if value > best[0, s, node]:
                best[0, s, node], best[1 + swapped, s, node], best[2 - swapped, s, node] = (
                    value,
                    x,
                    y,
                )


@njit(**_OPTIONS)
def _between_lines(
    start: int,
    stop: int,
    resources: np.ndarray,
    floors: np.ndarray,
    inner: Any,
    outer: Any,
    joint_rows: np.ndarray,
    joint: np.ndarray,
    later: np.ndarray,
    extent: np.ndarray,
    payout: Any,
    found: np.ndarray,
) -> None:
    inner_cost, inner_rows, inner_range, inner_by_outlay = inner
    cost, outer_rows, outer_range, by_outlay = outer
    arrays = inner_cost, joint, later, extent
    for s in range(start, stop):
        for node in range(resources.shape[1]):
            x, y = found[1, s, node], found[2, s, node]
            m = int(y)
            if found[0, s, node] == -np.inf or y == m:
                continue
            row, own = outer_rows[s, node], inner_rows[s, node]
            low, high = outer_range[row, 0], outer_range[row, 1]
            first = -1 if by_outlay or high - low < 3 else min(max(m - 1, low), high - 3)
            t, u = y - m, y - first
            a, b, c = u - 1, u - 2, u - 3
            blend = t, first, -a * b * c / 6, u * b * c / 2, -u * a * c / 2, u * a * b / 6
            rise = _hermite(
                cost[row, m, 0], cost[row, m + 1, 0], cost[row, m, 1], cost[row, m + 1, 1]
            )
            cash = resources[s, node] - cost[row, m, 0] - _rise(rise, t)
            ends = inner_range[own, 0], inner_range[own, 1]
            state = s, own, joint_rows[s], ends[0], ends[1], floors[s, node], inner_by_outlay
            value, x, flow = _on_line(arrays, state, cash, m, x, blend, payout)
            if value > _INFEASIBLE:
                found[1, s, node], found[3, s, node] = x, flow
                # A corner puts a kink between lines. The regime for that corner must then win.
                if x == ends[0]:
                    found[0, s, node] = min(value, found[0, s, node])


def _arguments(regime: "Regime", later: np.ndarray, extent: np.ndarray) -> tuple[Any, ...]:
    inner, outer = ((a.cost, a.rows, a.range, a.by_outlay) for a in (regime.inner, regime.outer))
    given = regime.resources, regime.floor, inner, outer, regime.joint_rows, regime.joint
    return *given, later, extent, (*regime.terms.tolist(), regime.table), regime.found


def local_search(
    regime: "Regime", later: np.ndarray, extent: np.ndarray, seeds: np.ndarray, best: np.ndarray
) -> None:
    """Update regime.found, and `best` (the value and two positions) where the regime beats it.

    later[shock, outer, inner] is the continuation with its slope, and extent[shock, outer] the
    first and last point at which that is finite. The search starts from the last positions, and
    again from the flat grid choice in `seeds` if that is better than what it found.
    """
    own = seeds, regime.strides, regime.swapped, best
    work = (60.0 + 150.0 * regime.outer.moves) * seeds.size
    share(_local_search, len(seeds), work, *_arguments(regime, later, extent), *own)


def between_lines(regime: "Regime", later: np.ndarray, extent: np.ndarray) -> None:
    """Solve again for the inner choice at each outer position, so that a kink holds exactly."""
    work = 30.0 * regime.resources.size
    share(_between_lines, len(later), work, *_arguments(regime, later, extent))
