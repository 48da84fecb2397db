"""The exact search for two assets whose costs add up and must fit one limit.

A firm in state (shock, k, h) picks (k', h') to maximise
continuation[k', h'] - cost_k[k, k'] - cost_h[h, h'], where the two costs sum to at most its limit.

Given the shock and h, take the h' from cheapest to dearest, and keep for each k' the running
maximum of continuation - cost_h. Any limit leaves a first few of those h', so the best h' for a
k' is a look-up. The last running maximum is the best without a limit; maximising it over k' gives
the answer wherever the firm can afford that. The other states walk down the affordable k' until
the same maxima, as upper bounds, rule out the rest. Nothing here assumes concavity or a monotone
policy. Barred choices, states without funds and moves that no k can pay for are skipped.

Writing the running maxima takes longer than computing them, so only every fourth is kept.
"""

from typing import TYPE_CHECKING

import numpy as np
from numba import njit

from firmfit.models.engine.cpu.threads import share

if TYPE_CHECKING:
    from firmfit.models.engine.two_assets import Outlays


@njit(nogil=True, cache=True, inline="always")
def _larger(a: float, b: float) -> float:
    """Unlike max, this is one vector instruction."""
    return a if a > b else b


@njit(nogil=True, cache=True)
def _within_reach(cost_h: np.ndarray, least_k: np.ndarray, limits: np.ndarray) -> int:
    """How many of the rising `cost_h` some k can pay, beside its cheapest k'."""
    count = 0
    for k in range(len(limits)):
        while count < len(cost_h) and least_k[k] + cost_h[count] <= limits[k]:
            count += 1
    return count


@njit(nogil=True, cache=True)
def _best_h(
    continuation: np.ndarray,
    ends: np.ndarray,
    cost: np.ndarray,
    order: np.ndarray,
    best: np.ndarray,
    written: np.ndarray,
) -> None:
    """best[n, k'] is the most that the 4n cheapest h' give, from continuation[h', k'].

    Row h' of `continuation` is -inf from ends[h'] on, and row n of `best` from written[n] on.
    """
    last = len(cost) - 1
    for n in range(last // 4 + 1):
        a, b, c, d = 4 * n, min(4 * n + 1, last), min(4 * n + 2, last), min(4 * n + 3, last)
        paid = cost[a], cost[b], cost[c], cost[d]
        to = np.uint32(order[a]), np.uint32(order[b]), np.uint32(order[c]), np.uint32(order[d])
        end = max(ends[to[0]], ends[to[1]], ends[to[2]], ends[to[3]])
        written[n + 1] = width = max(written[n], written[n + 1], end)
        for k in range(width):
            left = _larger(continuation[to[0], k] - paid[0], continuation[to[1], k] - paid[1])
            right = _larger(continuation[to[2], k] - paid[2], continuation[to[3], k] - paid[3])
            best[n + 1, k] = _larger(_larger(left, right), best[n, k])


@njit(nogil=True, cache=True)
def _best_k(gain: np.ndarray, cost: np.ndarray, first: int, width: int, bound: np.ndarray) -> None:
    """bound[n, j] is the most that the 4n lowest k' give without a limit, at k = first + j."""
    for n in range(len(gain) // 4):
        a = 4 * n
        most = gain[a], gain[a + 1], gain[a + 2], gain[a + 3]
        paid = cost[a, first:], cost[a + 1, first:], cost[a + 2, first:], cost[a + 3, first:]
        for j in range(width):
            left = _larger(most[0] - paid[0][j], most[1] - paid[1][j])
            right = _larger(most[2] - paid[2][j], most[3] - paid[3][j])
            bound[n + 1, j] = _larger(_larger(left, right), bound[n, j])


@njit(nogil=True, cache=True)
def _reaches(running: np.ndarray, column: int, count: int, top: float) -> int:
    """Where the first of `count` fours starts whose running maximum is `top`, or else the last."""
    first, length = 0, count
    while length > 1:
        half = length >> 1
        first += half if running[np.uint32(first + half), column] < top else 0
        length -= half
    return 4 * first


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
def _which_h(
    continuation: np.ndarray,
    cost: np.ndarray,
    order: np.ndarray,
    best: np.ndarray,
    k: int,
    most: float,
) -> int:
    """The rank of the cheapest h' that gives `most` with k' = k. One of them does."""
    rank = _reaches(best, k, (len(cost) + 3) // 4, most)
    while continuation[order[rank], k] - cost[rank] < most:
        rank += 1
    return rank


@njit(nogil=True, cache=True)
def _within_limit(
    continuation: np.ndarray,
    cost_k: np.ndarray,
    cost_h: np.ndarray,
    order: np.ndarray,
    best: np.ndarray,
    bound: np.ndarray,
    highest: int,
    limit: float,
) -> tuple[float, int, float]:
    """The best affordable choice up to k' = highest: its value, its k', and that before cost_k."""
    top, at_k, gross, count = -np.inf, 0, -np.inf, 0
    everything = (len(cost_h) + 3) // 4
    for to in range(highest, -1, -1):
        if bound[(to >> 2) + 1] <= top:
            break
        spent = cost_k[to]
        if best[everything, to] - spent <= top:
            continue
        # A lower k' mostly leaves a little more for h', so the count goes on from the last one.
        if count == 0 or spent + cost_h[count - 1] > limit:
            count = _affordable(cost_h, spent, limit)
        while count < len(cost_h) and spent + cost_h[np.uint32(count)] <= limit:
            count += 1
        if best[(count + 3) >> 2, to] - spent > top:
            most = best[count >> 2, to]
            for n in range(count & -4, count):
                most = _larger(continuation[np.uint32(order[n]), to] - cost_h[n], most)
            if most - spent > top:
                top, at_k, gross = most - spent, to, most
    return top, at_k, gross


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
    wide = (ks + 7) // 4 * 4  # room for a last four that starts at any k
    continuation, cost_by_choice = np.full((hs, wide), -np.inf), np.zeros((wide, wide))
    best, bound = np.full((hs // 4 + 2, wide), -np.inf), np.full((wide // 4 + 1, wide), -np.inf)
    least_from, free_h = np.empty((ks, ks)), np.empty(ks, dtype=np.int64)
    ends, written = np.empty(hs, dtype=np.int64), np.zeros(len(best), dtype=np.int64)
    for s in range(start // hs, (stop - 1) // hs + 1):
        resources, limits = all_resources[rows[0, s]], all_limits[rows[1, s]]
        cost_k, barred = all_costs_k[rows[2, s]], all_barred[rows[4, s]]
        low, high = max(start - s * hs, 0), min(stop - s * hs, hs)
        ends[:] = 4
        for k in range(ks):
            for h in range(hs):
                continuation[h, k] = discount * expected[s, k, h] + barred[k, h]
                ends[h] = k // 4 * 4 + 4 if barred[k, h] == 0 else ends[h]
            least = np.inf
            for to in range(ks - 1, -1, -1):
                cost_by_choice[to, k] = cost_k[k, to]
                least_from[k, to] = least = min(least, cost_k[k, to])
        value[s, :, low:high], choice[s, :, low:high] = -np.inf, 0
        for h in range(low, high):
            cost_h, order = all_costs_h[rows[3, s], h], all_orders[rows[3, s], h]
            reach = _within_reach(cost_h, least_from[:, 0], limits[:, h])
            if reach == 0:
                continue
            first, last = 0, ks - 1
            while limits[first, h] == -np.inf:
                first += 1
            while limits[last, h] == -np.inf:
                last -= 1
            cost_h, fours = cost_h[:reach], (reach + 3) // 4
            _best_h(continuation, ends, cost_h, order, best, written)
            options = written[fours]
            gain = best[fours, :options]
            _best_k(gain, cost_by_choice, first, (last - first) // 4 * 4 + 4, bound)
            free_h[:] = -1
            for k in range(first, last + 1):
                limit, top = limits[k, h], bound[options // 4, k - first]
                if top == -np.inf:
                    continue
                at_k = _reaches(bound, k - first, options // 4, top)
                while gain[at_k] - cost_k[k, at_k] < top:
                    at_k += 1
                if free_h[at_k] < 0:
                    free_h[at_k] = _which_h(continuation, cost_h, order, best, at_k, gain[at_k])
                at_h = free_h[at_k]
                if cost_k[k, at_k] + cost_h[at_h] > limit:
                    highest = min(_affordable(least_from[k], cost_h[0], limit), options) - 1
                    bounds = bound[:, k - first]
                    top, at_k, gross = _within_limit(
                        continuation, cost_k[k], cost_h, order, best, bounds, highest, limit
                    )
                    if top == -np.inf:
                        continue
                    at_h = _which_h(continuation, cost_h, order, best, at_k, gross)
                value[s, k, h], choice[s, k, h] = resources[k, h] + top, at_k * hs + order[at_h]


def two_asset_search(
    outlays: "Outlays", expected: np.ndarray, value: np.ndarray, choice: np.ndarray
) -> None:
    """Fill `value` and the flat `choice` for every state, given expected[shock, k', h'].

    A state without a choice gets -inf, and node 0.
    """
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
