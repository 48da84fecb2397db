"""The exact search for two assets whose costs add up and must fit one limit.

A firm in state (shock, k, h) picks (k', h') to maximise
continuation[k', h'] - cost_k[k, k'] - cost_h[h, h'], where the two costs sum to at most its limit.

Given the shock and h, take the h' from cheapest to dearest, and keep for each k' the running
maximum of continuation - cost_h. Any limit leaves a first few of those h', so the best h' for a
k' is a look-up. The last running maximum is the best without a limit; maximising it over k' gives
the answer wherever the firm can afford that. The other states walk down the affordable k' until
the same maxima, as upper bounds, rule out the rest. Nothing here assumes concavity or a monotone
policy. Infeasible choices, states without funds and moves that no k can pay for are skipped.

Writing the running maxima takes longer than computing them, so one is kept per block of four.
"""

import numpy as np

from firmfit.models.engine.compiling import kernel
from firmfit.models.engine.cpu.threads import run_in_threads
from firmfit.models.engine.two_assets import TwoAssetSearch


@kernel(inline="always")
def _larger(a: float, b: float) -> float:
    """Unlike max, this is one vector instruction."""
    return a if a > b else b


@kernel()
def _count_payable(cost_h: np.ndarray, min_cost_k: np.ndarray, limits: np.ndarray) -> int:
    """How many of the rising `cost_h` some k can pay, beside its cheapest k'."""
    count = 0
    for k in range(len(limits)):
        while count < len(cost_h) and min_cost_k[k] + cost_h[count] <= limits[k]:
            count += 1
    return count


@kernel()
def _running_max_over_h(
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


@kernel()
def _running_max_over_k(
    gain: np.ndarray, cost: np.ndarray, first: int, width: int, bound: np.ndarray
) -> None:
    """bound[n, j] is the most that the 4n lowest k' give without a limit, at k = first + j."""
    for n in range(len(gain) // 4):
        a = 4 * n
        gain_k = gain[a], gain[a + 1], gain[a + 2], gain[a + 3]
        paid = cost[a, first:], cost[a + 1, first:], cost[a + 2, first:], cost[a + 3, first:]
        for j in range(width):
            left = _larger(gain_k[0] - paid[0][j], gain_k[1] - paid[1][j])
            right = _larger(gain_k[2] - paid[2][j], gain_k[3] - paid[3][j])
            bound[n + 1, j] = _larger(_larger(left, right), bound[n, j])


@kernel()
def _first_block(running: np.ndarray, column: int, count: int, top: float) -> int:
    """The start of the first of `count` blocks whose running maximum is `top`, or of the last."""
    first, length = 0, count
    while length > 1:
        half = length >> 1
        first += half if running[np.uint32(first + half), column] < top else 0
        length -= half
    return 4 * first


@kernel()
def _count_affordable(sorted_costs: np.ndarray, spent: float, limit: float) -> int:
    """How many of the `sorted_costs` fit within `limit` on top of `spent`."""
    count, length = 0, len(sorted_costs)
    while length > 1:
        half = length >> 1
        count += half if spent + sorted_costs[np.uint32(count + half - 1)] <= limit else 0
        length -= half
    return count + (spent + sorted_costs[count] <= limit)


@kernel()
def _find_h(
    continuation: np.ndarray,
    cost: np.ndarray,
    order: np.ndarray,
    best: np.ndarray,
    k: int,
    gain_k: float,
) -> int:
    """The rank of the cheapest h' that gives `gain_k` with k' = k. One of them does."""
    rank = _first_block(best, k, (len(cost) + 3) // 4, gain_k)
    while continuation[order[rank], k] - cost[rank] < gain_k:
        rank += 1
    return rank


@kernel()
def _best_within_limit(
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
    top, best_k, gross, count = -np.inf, 0, -np.inf, 0
    all_blocks = (len(cost_h) + 3) // 4
    for to in range(highest, -1, -1):
        if bound[(to >> 2) + 1] <= top:
            break
        spent = cost_k[to]
        if best[all_blocks, to] - spent <= top:
            continue
        # A lower k' mostly leaves a little more for h', so the count goes on from the last one.
        if count == 0 or spent + cost_h[count - 1] > limit:
            count = _count_affordable(cost_h, spent, limit)
        while count < len(cost_h) and spent + cost_h[np.uint32(count)] <= limit:
            count += 1
        if best[(count + 3) >> 2, to] - spent > top:
            gain_k = best[count >> 2, to]
            for n in range(count & -4, count):
                gain_k = _larger(continuation[np.uint32(order[n]), to] - cost_h[n], gain_k)
            if gain_k - spent > top:
                top, best_k, gross = gain_k - spent, to, gain_k
    return top, best_k, gross


@kernel()
def _search(
    start: int,
    stop: int,
    arrays: tuple[np.ndarray, ...],
    expected: np.ndarray,
    discount: float,
    value: np.ndarray,
    choice: np.ndarray,
) -> None:
    """Pairs of (shock, h) from `start` to `stop`, with h running fastest."""
    rows, all_resources, all_limits, all_costs_k, all_costs_h, all_orders, all_offsets = arrays
    ks, hs = value.shape[1:]
    padded = (ks + 7) // 4 * 4  # room for a last block that starts at any k
    continuation, cost_by_choice = np.full((hs, padded), -np.inf), np.zeros((padded, padded))
    best = np.full((hs // 4 + 2, padded), -np.inf)
    bound = np.full((padded // 4 + 1, padded), -np.inf)
    min_cost_from, unlimited_h = np.empty((ks, ks)), np.empty(ks, dtype=np.int64)
    ends, written = np.empty(hs, dtype=np.int64), np.zeros(len(best), dtype=np.int64)
    for s in range(start // hs, (stop - 1) // hs + 1):
        resources, limits = all_resources[rows[0, s]], all_limits[rows[1, s]]
        cost_k, offset = all_costs_k[rows[2, s]], all_offsets[rows[4, s]]
        low, high = max(start - s * hs, 0), min(stop - s * hs, hs)
        ends[:] = 4
        for k in range(ks):
            for h in range(hs):
                continuation[h, k] = discount * expected[s, k, h] + offset[k, h]
                ends[h] = k // 4 * 4 + 4 if offset[k, h] == 0 else ends[h]
            min_cost = np.inf
            for to in range(ks - 1, -1, -1):
                cost_by_choice[to, k] = cost_k[k, to]
                min_cost_from[k, to] = min_cost = min(min_cost, cost_k[k, to])
        value[s, :, low:high], choice[s, :, low:high] = -np.inf, 0
        for h in range(low, high):
            cost_h, order = all_costs_h[rows[3, s], h], all_orders[rows[3, s], h]
            payable = _count_payable(cost_h, min_cost_from[:, 0], limits[:, h])
            if payable == 0:
                continue
            first, last = 0, ks - 1
            while limits[first, h] == -np.inf:
                first += 1
            while limits[last, h] == -np.inf:
                last -= 1
            cost_h, blocks = cost_h[:payable], (payable + 3) // 4
            _running_max_over_h(continuation, ends, cost_h, order, best, written)
            options = written[blocks]
            gain = best[blocks, :options]
            _running_max_over_k(gain, cost_by_choice, first, (last - first) // 4 * 4 + 4, bound)
            unlimited_h[:] = -1
            for k in range(first, last + 1):
                limit, top = limits[k, h], bound[options // 4, k - first]
                if top == -np.inf:
                    continue
                best_k = _first_block(bound, k - first, options // 4, top)
                while gain[best_k] - cost_k[k, best_k] < top:
                    best_k += 1
                if unlimited_h[best_k] < 0:
                    gross = gain[best_k]
                    unlimited_h[best_k] = _find_h(continuation, cost_h, order, best, best_k, gross)
                h_rank = unlimited_h[best_k]
                if cost_k[k, best_k] + cost_h[h_rank] > limit:
                    affordable = _count_affordable(min_cost_from[k], cost_h[0], limit)
                    highest, bounds = min(affordable, options) - 1, bound[:, k - first]
                    top, best_k, gross = _best_within_limit(
                        continuation, cost_k[k], cost_h, order, best, bounds, highest, limit
                    )
                    if top == -np.inf:
                        continue
                    h_rank = _find_h(continuation, cost_h, order, best, best_k, gross)
                value[s, k, h], choice[s, k, h] = resources[k, h] + top, best_k * hs + order[h_rank]


def two_asset_search(
    search: TwoAssetSearch, expected: np.ndarray, value: np.ndarray, choice: np.ndarray
) -> None:
    """Fill `value` and the flat `choice` for every state, given expected[shock, k', h'].

    An infeasible state gets -inf, and node 0.
    """
    shocks, ks, hs = value.shape
    costs = search.cost_k, search.cost_h, search.order_h
    arrays = search.rows, search.resources, search.limit, *costs, search.offset
    work = value.size * (40.0 + 0.3 * (ks + hs))
    run_in_threads(_search, shocks * hs, work, arrays, expected, search.discount, value, choice)
