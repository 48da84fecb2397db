"""The exact search for a payout that rises with the cash flow.

A firm picks the choice c that maximises payout(resources - outlay[c]) + continuation[c].

A choice that costs more than another and promises no more cannot win, which leaves a frontier
for each shock. Then take the stretches of cash flow on which the payout is concave, one at a
time. Within one, a richer firm never spends less, so the choices of a poorer and a richer firm
bound the scan for every firm between them. Nothing is assumed of the continuation's shape.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from numba import njit

from firmfit.models.engine.cpu.threads import share

if TYPE_CHECKING:
    from firmfit.models.engine.frontier import Menu


@njit(nogil=True, cache=True, inline="always")
def _by_formula(flow: float, terms: np.ndarray) -> float:
    fixed, linear, quadratic, on_gross = terms[0], terms[1], terms[2], terms[3]
    if flow >= 0:
        tax, rise = terms[4], terms[5]
        return flow - tax * (flow + (math.expm1(-rise * flow) / rise if rise < np.inf else 0.0))
    if not on_gross:
        return flow - (fixed - linear * flow + quadratic * flow * flow)
    need, kept = fixed - flow, 1 - linear
    return -2 * need / (kept + math.sqrt(max(kept * kept - 4 * quadratic * need, 0.0)))


@njit(nogil=True, cache=True)
def _by_table(flow: float, table: np.ndarray) -> float:
    at = min(np.searchsorted(table[0], flow, side="right"), table.shape[1] - 1)
    slope = (table[1, at] - table[1, at - 1]) / (table[0, at] - table[0, at - 1])
    return table[1, at - 1] + slope * (flow - table[0, at - 1])


@njit(nogil=True, cache=True)
def _search(
    start: int,
    stop: int,
    rows: np.ndarray,
    outlays: np.ndarray,
    orders: np.ndarray,
    terms: np.ndarray,
    table: np.ndarray,
    breaks: np.ndarray,
    resources: np.ndarray,
    continuation: np.ndarray,
    value: np.ndarray,
    choice: np.ndarray,
) -> None:
    states, choices, tabulated = value.shape[1], outlays.shape[1], table.size > 0
    cost, gain, which = np.empty(choices), np.empty(choices), np.empty(choices, dtype=np.int32)
    # By rank in resources, from 1: where richer firms' scans may start, and poorer firms' end.
    first, last = np.empty(states + 2, dtype=np.int64), np.empty(states + 2, dtype=np.int64)
    for s in range(start, stop):
        outlay, order = outlays[rows[s]], orders[rows[s]]
        size, most = 0, -np.inf
        for c in range(choices):
            promised = continuation[s, np.uint32(order[c])]
            if promised > most and outlay[c] < np.inf:
                if size and cost[size - 1] == outlay[c]:
                    size -= 1
                cost[size], gain[size], which[size], most = outlay[c], promised, order[c], promised
                size += 1
        value[s], choice[s] = -np.inf, 0
        ranked = np.argsort(resources[s], kind="mergesort")
        first[0], last[states + 1] = 0, size - 1
        for piece in range(len(breaks) - 1):
            low, high, step = breaks[piece], breaks[piece + 1], 1
            while 2 * step <= states:
                step *= 2
            while step:
                for rank in range(step, states + 1, 2 * step):
                    state, c = ranked[rank - 1], first[rank - step]
                    own, end = resources[s, state], last[min(rank + step, states + 1)]
                    while c <= end and own - cost[c] >= high:
                        c += 1
                    top, at = -np.inf, -1
                    while c <= end and own - cost[c] >= low:
                        flow = own - cost[c]
                        paid = _by_table(flow, table) if tabulated else _by_formula(flow, terms)
                        if paid + gain[c] > top:
                            top, at = paid + gain[c], c
                        c += 1
                    first[rank], last[rank] = (at, at) if at >= 0 else (c, c - 1)
                    if top > value[s, state]:
                        value[s, state], choice[s, state] = top, which[at]
                step //= 2


def frontier_search(
    menu: "Menu",
    resources: np.ndarray,
    continuation: np.ndarray,
    value: np.ndarray,
    choice: np.ndarray,
) -> None:
    """Fill value[shock, state] and its `choice`, or -inf and 0 where no choice is feasible.

    resources[shock, state] may come in any order. continuation[shock, choice] is discounted, and
    -inf for a choice that is not allowed.
    """
    share(
        _search,
        len(value),
        80.0 * value.size + 10.0 * continuation.size,
        menu.rows,
        menu.outlay,
        menu.order,
        menu.terms,
        menu.table,
        menu.breaks,
        resources,
        continuation,
        value,
        choice,
    )
