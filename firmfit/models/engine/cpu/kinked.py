"""The exact search for a payout that is linear apart from a kink at zero.

A firm in state (shock, k, b) picks (k', b') to maximise payout(dividend) + continuation, where
dividend = resources[k, b] - cost[k, k'] + proceeds[k', b'], and proceeds rise with b'.

Given k', the dividend is non-negative from some b' on. The best b' is then the better of a
suffix maximum of proceeds + continuation, and a prefix maximum of the same with proceeds valued
at the cost of equity. Valuing every dollar at one, or every dollar at the cost of equity, also
gives two upper bounds on each k'. A state whose best bound is attained is done at once. The
others walk outward in k' until running maxima of the bounds rule out the rest. Nothing here
assumes concavity or a monotone policy.

Values "as an issuer" are divided by 1 + issuance cost, which keeps them finite when equity
is forbidden; the bound then says only whether a choice can be afforded.
"""

from typing import TYPE_CHECKING

import numpy as np
from numba import njit

from firmfit.models.engine.cpu.threads import share

if TYPE_CHECKING:
    from firmfit.models.engine.kinked import Budget

_TILE = 32  # capital levels whose bounds are built side by side, in vector registers


@njit(nogil=True, cache=True)
def _best_debt(
    proceeds: np.ndarray,
    expected: np.ndarray,
    discount: float,
    bonus: np.ndarray,
    weight: float,
    best: np.ndarray,
    where: np.ndarray,
    continuation: np.ndarray,
) -> None:
    """For each k': best[0, k', j] over b' >= j as a payer, best[1, k', j] over b' < j as issuer."""
    capitals, debts = proceeds.shape
    for k in range(capitals):
        top, at = -np.inf, 0
        best[0, k, debts], where[0, k, debts] = top, at
        for b in range(debts - 1, -1, -1):
            continuation[k, b] = discount * expected[k, b] + bonus[k, b]
            total = proceeds[k, b] + continuation[k, b]
            at = b if total >= top else at
            top = total if total >= top else top
            best[0, k, b], where[0, k, b] = top, at
        top, at = -np.inf, 0
        best[1, k, 0], where[1, k, 0] = top, at
        for b in range(debts):
            # An infeasible choice gives -inf, or NaN at zero weight; neither compares greater.
            total = proceeds[k, b] + weight * continuation[k, b]
            at = b if total > top else at
            top = total if total > top else top
            best[1, k, b + 1], where[1, k, b + 1] = top, at


@njit(nogil=True, cache=True)
def _running_bounds(
    best: np.ndarray, cost: np.ndarray, up_to: np.ndarray, from_on: np.ndarray
) -> None:
    """For a tile of k: the payer's bound over all k' <= j, and the issuer's over all k' >= j."""
    capitals, debts = best.shape[1], best.shape[2] - 1
    running = np.full(_TILE, -np.inf)
    for k in range(capitals):
        top = best[0, k, 0]
        for lane in range(cost.shape[1]):
            bound = top - cost[k, lane]
            running[lane] = up_to[k, lane] = bound if bound > running[lane] else running[lane]
    running = np.full(_TILE, -np.inf)
    for k in range(capitals - 1, -1, -1):
        top = best[1, k, debts]
        for lane in range(cost.shape[1]):
            bound = top - cost[k, lane]
            running[lane] = from_on[k, lane] = bound if bound > running[lane] else running[lane]


@njit(nogil=True, cache=True)
def _search(
    start: int,
    stop: int,
    rows: np.ndarray,
    all_resources: np.ndarray,
    all_costs: np.ndarray,
    all_proceeds: np.ndarray,
    all_bonuses: np.ndarray,
    expected: np.ndarray,
    discount: float,
    linear: float,
    fixed: float,
    value: np.ndarray,
    choice: np.ndarray,
) -> None:
    capitals, debts = all_proceeds.shape[1:]
    weight, price = 1 / (1 + linear), 1 + linear
    best = np.empty((2, capitals, debts + 1))
    where = np.empty((2, capitals, debts + 1), dtype=np.int32)
    continuation = np.empty((capitals, debts))
    up_to, from_on = np.empty((capitals, _TILE)), np.empty((capitals, _TILE))
    for s in range(start, stop):
        resources, costs = all_resources[rows[0, s]], all_costs[rows[1, s]]
        proceeds, bonus = all_proceeds[rows[2, s]], all_bonuses[rows[3, s]]
        _best_debt(proceeds, expected[s], discount, bonus, weight, best, where, continuation)
        for k in range(resources.shape[0]):
            tile, lane = divmod(k, _TILE)
            if lane == 0:
                _running_bounds(best, costs[tile], up_to, from_on)
            payer_bound, issuer_bound = up_to[capitals - 1, lane], from_on[0, lane]
            # The running maxima are monotone, so bisection finds where each peaks.
            payer, high = 0, capitals - 1
            while payer < high:
                middle = (payer + high) >> 1
                reached = up_to[middle, lane] >= payer_bound
                payer, high = (payer, middle) if reached else (middle + 1, high)
            issuer, high = 0, capitals - 1
            while issuer < high:
                middle = (issuer + high + 1) >> 1
                reached = from_on[middle, lane] >= issuer_bound
                issuer, high = (middle, high) if reached else (issuer, middle - 1)
            payer_debt, issuer_debt = where[0, payer, 0], where[1, issuer, debts]
            payer_outlay = costs[tile, payer, lane] - proceeds[payer, payer_debt]
            issuer_outlay = costs[tile, issuer, lane] - proceeds[issuer, issuer_debt]
            guess = payer
            for b in range(resources.shape[1]):
                cash = resources[k, b]
                if cash >= payer_outlay or payer_bound == -np.inf:
                    top, at = cash + payer_bound, payer * debts + payer_debt
                elif cash < issuer_outlay and (fixed == 0 or weight == 0):
                    top, at = price * (cash + issuer_bound), issuer * debts + issuer_debt
                    top = top if weight > 0 else -np.inf
                else:
                    top, at = -np.inf, 0
                    first, to, step = guess, guess, -1
                    while True:
                        if step < 0 and (to < 0 or cash + up_to[to, lane] <= top):
                            to, step = first + 1, 1
                        if step > 0 and (
                            to == capitals
                            or cash + from_on[to, lane] < (weight * top if weight > 0 else 0.0)
                        ):
                            break
                        left = cash - costs[tile, to, lane]
                        if left + best[0, to, 0] > top:
                            # Bisect for the first b' that needs no equity.
                            edge, length = 0, debts
                            while length > 1:
                                half = length >> 1
                                edge += half if left + proceeds[to, edge + half - 1] < 0 else 0
                                length -= half
                            edge += left + proceeds[to, edge] < 0
                            paying = left + best[0, to, edge]
                            if paying > top:
                                top, at, guess = paying, to * debts + where[0, to, edge], to
                            issuing = price * (left + best[1, to, edge]) - fixed
                            if issuing > top:
                                top, at, guess = issuing, to * debts + where[1, to, edge], to
                        to += step
                value[s, k, b], choice[s, k, b] = top, at


def kinked_search(
    budget: "Budget", expected: np.ndarray, value: np.ndarray, choice: np.ndarray
) -> None:
    """Fill `value` and the flat `choice` for every state, given expected[shock, k', b']."""
    if "tiles" not in budget.cache:
        budget.cache["tiles"] = _tiled(budget.cost)
    work = 30.0 * value.size + 0.5 * len(value) * budget.cost[0].size
    share(
        _search,
        len(value),
        work,
        budget.rows,
        budget.resources,
        budget.cache["tiles"],
        budget.proceeds,
        budget.bonus,
        expected,
        budget.discount,
        budget.linear,
        budget.fixed,
        value,
        choice,
    )


def _tiled(cost: np.ndarray) -> np.ndarray:
    """cost[row, k, k'] as [row, tile, k', k within the tile]."""
    padded = np.pad(cost, ((0, 0), (0, -cost.shape[1] % _TILE), (0, 0)), mode="edge")
    return np.ascontiguousarray(padded.reshape(len(cost), -1, _TILE, cost.shape[2]).swapaxes(2, 3))
