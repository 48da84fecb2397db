"""The exact search for two assets whose costs add up and must fit one limit.

A firm in state (shock, k, h) picks (k', h') to maximise
continuation[k', h'] - cost_k[k, k'] - cost_h[h, h'], where the two costs sum to at most its limit.

Given the shock and h, take the h' from cheapest to dearest, and keep for each k' the running
maximum of continuation - cost_h. Any limit leaves a first few of those h', so the best h' for a
k' is a look-up. The last running maximum is the best without a limit; maximising it over k' gives
the answer wherever the firm can afford that. The other states walk down the affordable k' until
the same maxima, as upper bounds, rule out the rest. Nothing here assumes concavity or a monotone
policy.
"""

from typing import TYPE_CHECKING

import numpy as np
from numba import njit

from firmfit.models.engine.cpu.threads import share

if TYPE_CHECKING:
    from firmfit.models.engine.two_assets import Outlays


@njit(nogil=True, cache=True)
def _best_h(
    continuation: np.ndarray, cost: np.ndarray, order: np.ndarray, best: np.ndarray
) -> None:
    """best[n, k'] is the most that the n cheapest h' give, from continuation[h', k']."""
    for n in range(len(cost)):
        to, paid = np.uint32(order[n]), cost[n]
        for k in range(best.shape[1]):
            gain = continuation[to, k] - paid
            best[n + 1, k] = gain if gain > best[n, k] else best[n, k]


@njit(nogil=True, cache=True)
def _best_k(gain: np.ndarray, cost: np.ndarray, bound: np.ndarray) -> None:
    """bound[n, k] is the most that the n lowest k' give without a limit, from cost[k', k]."""
    for n in range(len(gain)):
        most = gain[n]
        for k in range(bound.shape[1]):
            net = most - cost[n, k]
            bound[n + 1, k] = net if net > bound[n, k] else bound[n, k]


@njit(nogil=True, cache=True)
def _peak(running: np.ndarray, column: int, count: int) -> int:
    """Which of the first `count` candidates gave running[count, column]."""
    first, length, top = 0, count, running[count, column]
    while length > 1:
        half = length >> 1
        first += half if running[np.uint32(first + half), column] < top else 0
        length -= half
    return first


@njit(nogil=True, cache=True)
def _affordable(rising: np.ndarray, spent: float, limit: float) -> int:
    """How many of the `rising` costs fit within `limit` on top of `spent`."""
    count, length = 0, len(rising)
    while length > 1:
        half = length >> 1
        count += half if spent + rising[np.uint32(count + half - 1)] <= limit else 0
        length -= half
    return count + (spent + rising[count] <= limit)


@njit(nogil=True, cache=True)
def _search(
    start: int,
    stop: int,
    rows: np.ndarray,
    all_resources: np.ndarray,
    all_limits: np.ndarray,
    all_costs_k: np.ndarray,
    all_costs_h: np.ndarray,
    all_orders: np.ndarray,
    all_barred: np.ndarray,
    expected: np.ndarray,
    discount: float,
    value: np.ndarray,
    choice: np.ndarray,
) -> None:
    """Pairs of (shock, h) from `start` to `stop`, with h running fastest."""
    ks, hs = value.shape[1:]
    continuation, cost_by_choice, least_from = (
        np.empty((hs, ks)),
        np.empty((ks, ks)),
        np.empty((ks, ks)),
    )
    best, bound = np.full((hs + 1, ks), -np.inf), np.full((ks + 1, ks), -np.inf)
    free_h = np.empty(ks, dtype=np.int64)
    for s in range(start // hs, (stop - 1) // hs + 1):
        resources, limits = all_resources[rows[0, s]], all_limits[rows[1, s]]
        cost_k, barred = all_costs_k[rows[2, s]], all_barred[rows[4, s]]
        for k in range(ks):
            for h in range(hs):
                continuation[h, k] = discount * expected[s, k, h] + barred[k, h]
            least = np.inf
            for to in range(ks - 1, -1, -1):
                cost_by_choice[to, k] = cost_k[k, to]
                least_from[k, to] = least = min(least, cost_k[k, to])
        for h in range(max(start - s * hs, 0), min(stop - s * hs, hs)):
            cost_h, order = all_costs_h[rows[3, s], h], all_orders[rows[3, s], h]
            _best_h(continuation, cost_h, order, best)
            _best_k(best[hs], cost_by_choice, bound)
            free_h[:] = -1
            for k in range(ks):
                limit, top, at_k = limits[k, h], bound[ks, k], _peak(bound, k, ks)
                if free_h[at_k] < 0:
                    free_h[at_k] = _peak(best, at_k, hs)
                at_h = free_h[at_k]
                if cost_k[k, at_k] + cost_h[at_h] > limit:
                    top, within = -np.inf, 1
                    to = _affordable(least_from[k], cost_h[0], limit) - 1
                    while to >= 0 and bound[to + 1, k] > top:
                        spent = cost_k[k, to]
                        if best[hs, to] - spent > top:
                            count = _affordable(cost_h, spent, limit)
                            if best[count, to] - spent > top:
                                top, at_k, within = best[count, to] - spent, to, count
                        to -= 1
                    at_h = _peak(best, at_k, within)
                value[s, k, h], choice[s, k, h] = resources[k, h] + top, at_k * hs + order[at_h]


def two_asset_search(
    outlays: "Outlays", expected: np.ndarray, value: np.ndarray, choice: np.ndarray
) -> None:
    """Fill `value` and the flat `choice` for every state, given expected[shock, k', h']."""
    shocks, ks, hs = value.shape
    share(
        _search,
        shocks * hs,
        value.size * (40.0 + 0.3 * (ks + hs)),
        outlays.rows,
        outlays.resources,
        outlays.limit,
        outlays.cost_k,
        outlays.cost_h,
        outlays.order_h,
        outlays.barred,
        expected,
        outlays.discount,
        value,
        choice,
    )
