"""The exact search for a payout that rises with the cash flow.

A firm picks the choice c that maximises payout(resources - outlay[c]) + continuation[c].

A choice that costs more than another and has no higher continuation value is dominated, which
leaves a frontier for each shock. On each interval where the payout is concave, a richer firm never
spends less. So the choices of a poorer and a richer firm bound those of every firm between them
(binary monotonicity, Gordon and Qiu 2018). Nothing is assumed of the continuation's shape.
"""

import math

import numpy as np

from firmfit.models.engine.compiling import kernel
from firmfit.models.engine.cpu.threads import run_in_threads
from firmfit.models.engine.frontier import SortedChoices


@kernel(inline="always")
def _by_formula(flow: float, terms: np.ndarray) -> float:
    fixed, linear, quadratic, on_gross = terms[0], terms[1], terms[2], terms[3]
    if flow >= 0:
        tax, tax_rise = terms[4], terms[5]
        relief = math.expm1(-tax_rise * flow) / tax_rise if tax_rise < np.inf else 0.0
        return flow - tax * (flow + relief)
    if not on_gross:
        return flow - (fixed - linear * flow + quadratic * flow * flow)
    need, net_share = fixed - flow, 1 - linear
    discriminant = max(net_share * net_share - 4 * quadratic * need, 0.0)
    return -2 * need / (net_share + math.sqrt(discriminant))


@kernel()
def _by_table(flow: float, table: np.ndarray) -> float:
    at = min(np.searchsorted(table[0], flow, side="right"), table.shape[1] - 1)
    slope = (table[1, at] - table[1, at - 1]) / (table[0, at] - table[0, at - 1])
    return table[1, at - 1] + slope * (flow - table[0, at - 1])


@kernel()
def _search(
    start: int,
    stop: int,
    sorted_choices: tuple[np.ndarray, ...],
    resources: np.ndarray,
    continuation: np.ndarray,
    value: np.ndarray,
    choice: np.ndarray,
) -> None:
    rows, outlays, orders, terms, table, breaks = sorted_choices
    states, choices, is_table = value.shape[1], outlays.shape[1], table.size > 0
    cost, gain, index = np.empty(choices), np.empty(choices), np.empty(choices, dtype=np.int32)
    # By rank in resources, from 1: where richer firms' scans may start, and poorer firms' end.
    first, last = np.empty(states + 2, dtype=np.int64), np.empty(states + 2, dtype=np.int64)
    for s in range(start, stop):
        outlay, order = outlays[rows[s]], orders[rows[s]]
        size, best_future = 0, -np.inf
        for c in range(choices):
            future = continuation[s, np.uint32(order[c])]
            if future > best_future and outlay[c] < np.inf:
                if size and cost[size - 1] == outlay[c]:
                    size -= 1
                cost[size], gain[size], index[size] = outlay[c], future, order[c]
                size, best_future = size + 1, future
        value[s], choice[s] = -np.inf, 0
        by_resources = np.argsort(resources[s], kind="mergesort")
        first[0], last[states + 1] = 0, size - 1
        for piece in range(len(breaks) - 1):
            low, high, step = breaks[piece], breaks[piece + 1], 1
            while 2 * step <= states:
                step *= 2
            while step:
                for rank in range(step, states + 1, 2 * step):
                    state, c = by_resources[rank - 1], first[rank - step]
                    cash, end = resources[s, state], last[min(rank + step, states + 1)]
                    while c <= end and cash - cost[c] >= high:
                        c += 1
                    best, best_c = -np.inf, -1
                    while c <= end and cash - cost[c] >= low:
                        flow = cash - cost[c]
                        payout = _by_table(flow, table) if is_table else _by_formula(flow, terms)
                        if payout + gain[c] > best:
                            best, best_c = payout + gain[c], c
                        c += 1
                    first[rank], last[rank] = (best_c, best_c) if best_c >= 0 else (c, c - 1)
                    if best > value[s, state]:
                        value[s, state], choice[s, state] = best, index[best_c]
                step //= 2


def frontier_search(
    choices: SortedChoices,
    resources: np.ndarray,
    continuation: np.ndarray,
    value: np.ndarray,
    choice: np.ndarray,
) -> None:
    """Fill value[shock, state] and its `choice`, or -inf and 0 where no choice is feasible.

    resources[shock, state] may come in any order. continuation[shock, choice] is discounted, and
    -inf for a choice that is not allowed.
    """
    outlays = choices.rows, choices.outlay, choices.order
    arrays = *outlays, choices.terms, choices.table, choices.breaks
    work = 80.0 * value.size + 10.0 * continuation.size
    run_in_threads(_search, len(value), work, arrays, resources, continuation, value, choice)
