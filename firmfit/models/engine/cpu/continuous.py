"""Kernels for choices that lie between the points of their grids.

A choice has two axes. On each grid line of the outer one, the best inner choice is found on cubic
Hermite interpolants, with the payout's kink and the floor on cash flow solved for exactly. The
best values of neighbouring lines are then interpolated in turn. Positions are fractional indices,
and a cubic is its coefficients of t, t**2 and t**3, where t runs from 0 to 1 within a cell.

All of it is one kernel, and so one file: numba's cache would miss a change in another.
"""

from collections import namedtuple
from typing import Any

import numpy as np

from firmfit.models.engine.compiling import kernel, subroutine
from firmfit.models.engine.cpu.threads import run_in_threads
from firmfit.models.engine.regimes import Regime

# None of these allocates. Without reference counts, handing arrays to a helper costs nothing.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
_INLINED: dict[str, Any] = dict(_OPTIONS, forceinline=True)
_PENALTY = 1e200  # the penalty per unit below the floor, which leads a search back above it
_INFEASIBLE = -1e100
_PRECISION = 1e-7  # of a step within a cell; Newton's method leaves about its square
_MAX_STEPS = 60
_ROUNDING = 1e-14
_MAX_PRICE = 10.0  # of cash; it only bounds a ratio whose denominator may vanish
# Along the last axis of an array from `with_derivatives`. Given Python's own integers, numba would
# compile `_entry` anew for each.
_VALUE, _DERIVATIVE = np.int64(0), np.int64(1)

PayoutPiece = namedtuple(
    "PayoutPiece", "fixed linear quadratic on_gross tax tax_rise kink capped table"
)
# One state's problem. On each of its axes, `low` and `high` are the first and last point allowed.
State = namedtuple("State", "shock floor payout inner outer joint joint_row continuation feasible")
StateAxis = namedtuple("StateAxis", "cost row low high is_linear")
Point = namedtuple("Point", "value flow future")  # `future` is the continuation value
LineOptimum = namedtuple("LineOptimum", "value x flow")


@subroutine(**_INLINED)
def _payout(flow: float, above: bool, payout: PayoutPiece) -> tuple[float, float, float]:
    """The payout and its first two derivatives, on the side of the kink that `above` names."""
    fixed, linear, quadratic, on_gross, tax, tax_rise, kink, capped, table = payout
    active = 1.0
    if above and capped:
        flow, above, active = kink, False, 0.0
    if table.shape[1]:
        low, high = 0, table.shape[1] - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if table[0, middle] < flow else (low, middle)
        slope = (table[1, high] - table[1, low]) / (table[0, high] - table[0, low])
        return table[1, low] + slope * (flow - table[0, low]), active * slope, 0.0
    if above:
        if tax_rise == np.inf or tax == 0:
            return (1 - tax) * flow, 1 - tax, 0.0
        decay = np.expm1(-tax_rise * flow)
        value = flow - tax * (flow + decay / tax_rise)
        return value, 1 + tax * decay, -tax * tax_rise * (1 + decay)
    if on_gross:
        need, net_share = fixed - flow, 1 - linear
        root = np.sqrt(max(net_share * net_share - 4 * quadratic * need, 1e-30))
        curvature = -active * 2 * quadratic / (root * root * root)
        return -2 * need / (net_share + root), active / root, curvature
    price = 1 + linear - quadratic * flow
    return price * flow - fixed, active * (price - quadratic * flow), -active * 2 * quadratic


@subroutine(**_INLINED)
def _constant_prices(payout: PayoutPiece) -> tuple[float, float]:
    """The payout's derivatives above and below its kink, or NaN for a side that is not linear."""
    _, linear, quadratic, on_gross, tax, tax_rise, _, capped, table = payout
    if table.shape[1]:
        return np.nan, np.nan
    above = np.nan if capped or (tax and tax_rise < np.inf) else 1 - tax
    return above, np.nan if quadratic or on_gross else 1 + linear


@subroutine(**_INLINED)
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


@subroutine(**_INLINED)
def _hermite(here: float, there: float, d0: float, d1: float) -> Any:
    """The cubic Hermite interpolant with these values and derivatives at t = 0 and t = 1."""
    rise = there - here
    return d0, 3 * rise - 2 * d0 - d1, d0 + d1 - 2 * rise


@subroutine(**_INLINED)
def _rise(cubic: Any, t: float) -> float:
    return t * (cubic[0] + t * (cubic[1] + t * cubic[2]))


@subroutine(**_INLINED)
def _derivative(cubic: Any, t: float) -> float:
    return cubic[0] + t * (2 * cubic[1] + 3 * t * cubic[2])


@subroutine(**_INLINED)
def _argmax(cubic: Any) -> float:
    """Where a cubic that rises from t = 0 has its local maximum, or 0 if it has none."""
    root = np.sqrt(max(cubic[1] * cubic[1] - 3 * cubic[2] * cubic[0], 0.0))
    return cubic[0] / (root - cubic[1]) if root > cubic[1] else 0.0


@subroutine(**_INLINED)
def _shape_preserving(flows: Any, gain: float, d0: float, d1: float) -> Any:
    """The continuation's cubic, with derivatives limited so that it has no inflection point.

    This changes nothing where the arrays are smooth. Beside a kink it prevents oscillation.
    """
    spent = -(flows[0] + flows[1] + flows[2])
    price = min(max(gain / spent, 0.0), _MAX_PRICE) if spent != 0 else 0.0
    secant = gain - price * spent
    start, end = d0 + price * flows[0] - secant, secant - d1 - price * _derivative(flows, 1.0)
    limited_start = limited_end = 0.0
    if not start * end <= 0:
        limited_start = min(max(start, -2 * abs(end)), 2 * abs(end))
        limited_end = min(max(end, -2 * abs(start)), 2 * abs(start))
    return _hermite(0.0, gain, d0 + (limited_start - start), d1 + end - limited_end)


@subroutine(**_INLINED)
def _solve(cubic: Any, rise: float) -> float:
    """The t at which the cubic has risen by `rise`: Newton's method, safeguarded by bisection."""
    whole = cubic[0] + cubic[1] + cubic[2]
    low, high, t = 0.0, 1.0, min(max(rise / whole, 0.0), 1.0)
    for _ in range(_MAX_STEPS):
        error = _rise(cubic, t) - rise
        low, high = (low, t) if error * whole > 0 else (t, high)
        step = error / _derivative(cubic, t)
        if abs(step) < _PRECISION:
            return min(max(t - step, 0.0), 1.0)
        t = t - step if low < t - step < high else (low + high) / 2
    return t


@subroutine(**_INLINED)
def _maximise_in_cell(start: float, flows: Any, gains: Any, rises: bool, state: State) -> Any:
    """The best t in a cell, its cash flow, and its payout, which is -inf if t = 0 is best.

    The cash flow is `start` plus the cubic `flows`, and `gains` is the continuation's rise.
    `rises` says whether the objective rises at t = 0. Unless the kink or the floor binds,
    Newton's method solves the first-order condition.
    """
    floor, payout = state.floor, state.payout
    kink, end = payout.kink, start + flows[0] + flows[1] + flows[2]
    low, high, last = 0.0, 1.0, end
    if end < floor:
        high, last = _solve(flows, floor - start), floor
    above = start > kink or (start == kink and last >= kink)
    if (start - kink) * (last - kink) < 0:
        t = min(_solve(flows, kink - start), high)
        d_flow, d_gain = _derivative(flows, t), _derivative(gains, t)
        payoff, price, _ = _payout(kink, above, payout)
        if price * d_flow + d_gain < 0:
            high, last = t, kink
        elif _payout(kink, not above, payout)[1] * d_flow + d_gain <= 0:
            return t, kink, payoff
        else:
            low, above = t, not above
    payoff, price, _ = _payout(last, above, payout)
    if last == floor and price * _derivative(flows, high) + _derivative(gains, high) >= 0:
        return high, last, payoff
    if low == 0 and not rises:
        return 0.0, start, -np.inf
    # With a linear payout the objective is a cubic, and this start is already its maximum.
    cubic = price * flows[0] + gains[0], price * flows[1] + gains[1], price * flows[2] + gains[2]
    t = _argmax(cubic)
    t, flow = t if low < t < high else (low + high) / 2, start
    for _ in range(_MAX_STEPS):
        flow, d_flow = start + _rise(flows, t), _derivative(flows, t)
        payoff, price, d_price = _payout(flow, above, payout)
        d_objective = price * d_flow + _derivative(gains, t)
        curvature = price * (2 * flows[1] + 6 * t * flows[2]) + 2 * gains[1] + 6 * t * gains[2]
        curvature += d_price * d_flow * d_flow
        low, high = (t, high) if d_objective > 0 else (low, t)
        step = d_objective / curvature
        if abs(step) < _PRECISION and curvature < 0:
            return t - step, flow - step * d_flow, payoff - step * price * d_flow
        if high - low < _PRECISION * _PRECISION:
            break
        t = t - step if low < t - step < high else (low + high) / 2
    else:
        flow = start + _rise(flows, t)
        payoff = _payout(flow, above, payout)[0]
    return t, flow, payoff


@subroutine(**_INLINED)
def _objective_at(state: State, cash: float, m: int, n: int, blend: Any) -> Point:
    """The objective at point n of line m, where `cash` is net of that line's own cost."""
    flow = cash - state.inner.cost[np.uint64(state.inner.row), np.uint64(n), _VALUE]
    flow -= _entry(state.joint, state.joint_row, m, n, _VALUE, blend)
    future = _entry(state.continuation, state.shock, m, n, _VALUE, blend)
    if not (flow > -np.inf and future > -np.inf):
        return Point(-np.inf, flow, future)
    if flow < state.floor:
        return Point(_PENALTY * (flow - state.floor), flow, future)
    return Point(_payout(flow, flow >= state.payout.kink, state.payout)[0] + future, flow, future)


@subroutine(**_INLINED)
def _derivatives_at(state: State, m: int, n: int, blend: Any) -> tuple[float, float]:
    """Those of the outlay and of the continuation value, along the inner axis."""
    joint = _entry(state.joint, state.joint_row, m, n, _DERIVATIVE, blend)
    future = _entry(state.continuation, state.shock, m, n, _DERIVATIVE, blend)
    return state.inner.cost[state.inner.row, n, _DERIVATIVE] + joint, future


@subroutine(**_INLINED)
def _maximise_on_line(state: State, cash: float, m: int, guess: float, blend: Any) -> LineOptimum:
    """The local maximum on line m that is uphill from `guess`."""
    low = max(state.inner.low, state.feasible[state.shock, m, 0])
    high = min(state.inner.high, state.feasible[state.shock, m, 1])
    if low > high:
        return LineOptimum(-np.inf, guess, np.nan)
    n = start = min(max(int(guess + 0.5), low), high)
    here, tried = _objective_at(state, cash, m, n, blend), 0
    while here.value == -np.inf:  # look outwards for a feasible choice
        tried += 1
        if tried > 2 * max(start - low, high - start):
            return LineOptimum(-np.inf, guess, np.nan)
        n = start + (tried + 1) // 2 * (1 if tried % 2 else -1)
        if low <= n <= high:
            here = _objective_at(state, cash, m, n, blend)
    down = infeasible = Point(-np.inf, 0.0, 0.0)
    up = _objective_at(state, cash, m, n + 1, blend) if n < high else infeasible
    if up.value > here.value:
        while up.value > here.value:
            n, down, here = n + 1, here, up
            up = _objective_at(state, cash, m, n + 1, blend) if n < high else infeasible
    else:
        while n > low:
            down = _objective_at(state, cash, m, n - 1, blend)
            if down.value < here.value:
                break
            n, up, here, down = n - 1, here, down, infeasible
    value, flow, future = here
    if value < _INFEASIBLE:
        return LineOptimum(value, float(n), flow)
    d_outlay, d_future = _derivatives_at(state, m, n, blend)
    for side in (1, -1):  # the cells on either side of the best grid point
        there, kink = up if side > 0 else down, state.payout.kink
        if there.value == -np.inf or (flow == state.floor and there.flow < state.floor):
            continue
        above = flow > kink or (flow == kink and there.flow >= flow)
        price = _payout(flow, above, state.payout)[1]
        # Where the continuation is convex, a kink can be best although the objective first falls.
        may_turn = price * (there.flow - flow) + there.future - future > 0
        if side * (d_future - price * d_outlay) <= 0 and not may_turn:
            continue
        step = there.flow - flow if state.inner.is_linear else float(side)
        d_outlay_end, d_future_end = _derivatives_at(state, m, n + side, blend)
        flows = _hermite(flow, there.flow, -step * d_outlay, -step * d_outlay_end)
        gain = there.future - future
        gains = _shape_preserving(flows, gain, step * d_future, step * d_future_end)
        rises = price * flows[0] + gains[0] > 0
        t, best_flow, payoff = _maximise_in_cell(flow, flows, gains, rises, state)
        best = payoff + future + _rise(gains, t)
        if best > value:
            return LineOptimum(best, n + side * t, best_flow)
    return LineOptimum(value, float(n), flow)


@subroutine(**_INLINED)
def _secant(state: State, m: int, to: int, one: LineOptimum, other: LineOptimum) -> Any:
    """The slope of the best value from line m to its neighbour, and their distance, or zeros.

    A distance in outlay is taken midway between the two lines' inner choices.
    """
    if other.value < _INFEASIBLE:
        return 0.0, 0.0
    if not state.outer.is_linear:
        return other.value - one.value, 1.0
    joint, row, middle = state.joint, state.joint_row, (one.x + other.x) / 2
    n = int(middle)
    width = abs(joint[row, m, n, _VALUE] - joint[row, to, n, _VALUE])
    if middle > n:
        next_width = abs(joint[row, m, n + 1, _VALUE] - joint[row, to, n + 1, _VALUE])
        width += (middle - n) * (next_width - width)
    return ((other.value - one.value) / width if width > 0 else 0.0), width


@subroutine(**_INLINED)
def _maximise_across_lines(state: State, resources: float, x: float, y: float) -> Any:
    """The local maximum that is uphill from inner x and outer y.

    Returns its value, x, y and flow, and the lowest and highest flow on the lines that were tried.
    """
    cost, row, low, high, _ = state.outer
    m = trial = min(max(int(y + 0.5), low), high)
    down = here = up = further = infeasible = LineOptimum(-np.inf, x, 0.0)
    slope = width = back_slope = back_width = 0.0
    side, min_flow, max_flow, knows_down = 0, np.inf, -np.inf, False
    # One call in a loop keeps the code small: line m, the two beside it, and one beyond those.
    while True:
        line = infeasible
        if low <= trial <= high:
            cash = resources - cost[np.uint64(row), np.uint64(trial), _VALUE]
            line = _maximise_on_line(state, cash, trial, up.x if side else here.x, None)
            if line.value > -np.inf:
                min_flow, max_flow = min(min_flow, line.flow), max(max_flow, line.flow)
        if side:
            further = line
            break
        if trial == m:
            here, trial = line, m + 1
            continue
        if trial > m and line.value > here.value:
            m, trial, down, here, knows_down = m + 1, m + 2, here, line, True
            continue
        if trial < m and m > low and line.value >= here.value:
            m, trial, up, here = m - 1, m - 2, here, line
            continue
        up, down = (line, down) if trial > m else (up, line)
        if trial > m and not knows_down:
            trial = m - 1
            continue
        if here.value < _INFEASIBLE:
            return -np.inf, here.x, float(m), 0.0, -np.inf, np.inf
        slope, width = _secant(state, m, m + 1, here, up)
        back_slope, back_width = _secant(state, m, m - 1, here, down)
        side = 1
        if width == 0 or (back_width > 0 and slope * back_width < back_slope * width):
            side, up = -1, down
            slope, width, back_slope, back_width = back_slope, back_width, slope, width
        if width == 0:
            return here.value, here.x, float(m), here.flow, min_flow, max_flow
        trial = m + 2 * side
    next_slope, next_width = _secant(state, m + side, trial, up, further)
    # Each end's curvature is that of the parabola through three lines, or else the other end's.
    near = (slope + back_slope) / (back_width + width) if back_width > 0 else 0.0
    far = (next_slope - slope) / (width + next_width) if next_width > 0 else near
    near = near if back_width > 0 else far
    # Limiting them keeps the cubic concave, so that it does not overshoot beside a kink.
    near, far = min(max(near, 2 * far), 0.0), min(max(far, 2 * near), 0.0)
    d0, d1 = (slope - near * width) * width, (slope + far * width) * width
    if d0 <= 0:
        return here.value, here.x, float(m), here.flow, min_flow, max_flow
    cubic = _hermite(here.value, up.value, d0, d1)
    t = min(_argmax(cubic), 1.0)
    x, flow = here.x + t * (up.x - here.x), here.flow + t * (up.flow - here.flow)
    return here.value + _rise(cubic, t), x, m + side * t, flow, min_flow, max_flow


@subroutine(**_INLINED)
def _state_axis(axis: Any, s: int, node: int) -> StateAxis:
    cost, rows, ranges, is_linear = axis
    row = rows[s, node]
    return StateAxis(cost, row, ranges[row, 0], ranges[row, 1], is_linear)


@subroutine(**_INLINED)
def _state(arrays: Any, payout: PayoutPiece, s: int, node: int) -> State:
    floors, inner, outer, joint, joint_rows, continuation, feasible = arrays
    axes = _state_axis(inner, s, node), _state_axis(outer, s, node)
    row = np.int64(joint_rows[s])  # of the type of `s`, so that one `_entry` serves both
    return State(s, floors[s, node], payout, *axes, joint, row, continuation, feasible)


@kernel(**_OPTIONS)
def _local_search(
    start: int,
    stop: int,
    regime: Any,
    grid_choice: np.ndarray,
    strides: tuple[int, int],
    swapped: bool,
    best: np.ndarray,
) -> None:
    resources, arrays, payout, optimum = regime
    dividend_price, issue_price = _constant_prices(payout)
    for s in range(start, stop):
        solved_rows, solved_cash, solved = (-1, -1), 0.0, (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        for node in range(resources.shape[1]):
            state, cash = _state(arrays, payout, s, node), resources[s, node]
            inner, outer, floor = state.inner, state.outer, state.floor
            if floor == np.inf or inner.low > inner.high or outer.low > outer.high:
                optimum[0, s, node] = -np.inf
                continue
            flat, grid_value = np.uint32(grid_choice[s, node]), -np.inf
            n = int(flat // np.uint32(strides[0]) % np.uint32(inner.cost.shape[1]))
            m = int(flat // np.uint32(strides[1]) % np.uint32(outer.cost.shape[1]))
            if inner.low <= n <= inner.high and outer.low <= m <= outer.high:
                net_cash = cash - outer.cost[outer.row, m, _VALUE]
                grid_value = _objective_at(state, net_cash, m, n, None).value
            # Where the payout is linear, a firm that differs only in cash makes the same choice.
            value, x, y, flow, min_flow, max_flow = solved
            extra, price = cash - solved_cash, np.nan
            if solved_rows == (inner.row, outer.row) and min(min_flow, min_flow + extra) > floor:
                if min(min_flow, min_flow + extra) > payout.kink:
                    price = dividend_price
                elif max(max_flow, max_flow + extra) < payout.kink:
                    price = issue_price
            value, flow = value + price * extra, flow + extra
            if not value >= grid_value - _ROUNDING * abs(value):  # as when the price is NaN
                x, y = optimum[1, s, node], optimum[2, s, node]
                if x < 0:
                    x, y, grid_value = float(n), float(m), -np.inf
                while True:
                    solved = _maximise_across_lines(state, cash, x, y)
                    value, x, y, flow, min_flow, max_flow = solved
                    if grid_value <= max(value, _INFEASIBLE):
                        break
                    x, y, grid_value = float(n), float(m), -np.inf
                solved_rows = (inner.row, outer.row) if min_flow > floor else (-1, -1)
                solved_cash = cash
            optimum[0, s, node], optimum[1, s, node] = value, x
            optimum[2, s, node], optimum[3, s, node] = y, flow
            if value > best[0, s, node]:
                best[0, s, node] = value
                best[1, s, node], best[2, s, node] = (y, x) if swapped else (x, y)


@kernel(**_OPTIONS)
def _refine_between_lines(start: int, stop: int, regime: Any) -> None:
    resources, arrays, payout, optimum = regime
    for s in range(start, stop):
        for node in range(resources.shape[1]):
            x, y = optimum[1, s, node], optimum[2, s, node]
            m = int(y)
            if optimum[0, s, node] == -np.inf or y == m:
                continue
            state = _state(arrays, payout, s, node)
            cost, row, low, high, is_linear = state.outer
            # Lagrange's weights on the four lines from `first`, or -1 for linear interpolation.
            first = -1 if is_linear or high - low < 3 else min(max(m - 1, low), high - 3)
            t, u = y - m, y - first
            a, b, c = u - 1, u - 2, u - 3
            blend = t, first, -a * b * c / 6, u * b * c / 2, -u * a * c / 2, u * a * b / 6
            here, there = cost[row, m], cost[row, m + 1]
            cubic = _hermite(here[_VALUE], there[_VALUE], here[_DERIVATIVE], there[_DERIVATIVE])
            cash = resources[s, node] - here[_VALUE] - _rise(cubic, t)
            value, x, flow = _maximise_on_line(state, cash, m, x, blend)
            if value > _INFEASIBLE:
                optimum[1, s, node], optimum[3, s, node] = x, flow
                # A corner puts a kink between lines. The regime for that corner must then win.
                if x == state.inner.low:
                    optimum[0, s, node] = min(value, optimum[0, s, node])


def _as_tuple(regime: Regime, continuation: np.ndarray, feasible: np.ndarray) -> tuple[Any, ...]:
    inner, outer = ((a.cost, a.rows, a.range, a.is_linear) for a in (regime.inner, regime.outer))
    arrays = regime.floor, inner, outer, regime.joint, regime.joint_rows, continuation, feasible
    payout = PayoutPiece._make([*regime.terms.tolist(), regime.table])
    return regime.resources, arrays, payout, regime.optimum


def local_search(
    regime: Regime,
    continuation: np.ndarray,
    feasible: np.ndarray,
    grid_choice: np.ndarray,
    best: np.ndarray,
) -> None:
    """Update regime.optimum, and `best` (the value and two positions) where the regime beats it.

    continuation[shock, outer, inner] comes with its derivative, and feasible[shock, outer] holds
    the first and last point at which it is finite. The search starts from the last positions, and
    restarts from the flat `grid_choice` if that is better than its result.
    """
    work = (210.0 if regime.outer.has_choice else 60.0) * grid_choice.size
    arguments = _as_tuple(regime, continuation, feasible), grid_choice, regime.strides
    run_in_threads(_local_search, len(grid_choice), work, *arguments, regime.swapped, best)


def refine_between_lines(regime: Regime, continuation: np.ndarray, feasible: np.ndarray) -> None:
    """Solve again for the inner choice at each outer position, so that a kink holds exactly."""
    arrays, work = _as_tuple(regime, continuation, feasible), 30.0 * regime.resources.size
    run_in_threads(_refine_between_lines, len(continuation), work, arrays)
