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

from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types, uint64
from numba.core import cgutils

from firmfit.models.engine.cpu.threads import share

if TYPE_CHECKING:
    from firmfit.models.engine.kinked import Budget

# The compiler does not vectorise the two innermost loops well, so they are written with LLVM's
# vector types, which it maps to whatever registers the processor has.
_TILE = 32  # capital levels whose bounds are built side by side
_CHUNK = 16  # debt levels that are compared at once
_INDEX = ir.IntType(64)
intrinsic: Any = extending.intrinsic  # its hints count the typing context among the arguments


def _repeated(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)([0] * lanes))


def _lanes(builder: Any, array: Any, offset: Any, lanes: int) -> Any:
    """A pointer to `lanes` elements of a contiguous array, from the flat position `offset`."""
    vector = ir.VectorType(array.data.type.pointee, lanes)
    return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())


@intrinsic
def _count_below(_: Any, table: Any, row: Any, limit: Any) -> Any:
    """How many of table[row] are below `limit`. Rows are whole chunks long."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(table)(context, builder, arguments[0])
        width = builder.extract_value(array.shape, 1)
        first, limits = builder.mul(arguments[1], width), _repeated(builder, arguments[2], _CHUNK)
        count = cgutils.alloca_once_value(builder, _INDEX(0))
        with cgutils.for_range_slice(builder, _INDEX(0), width, _INDEX(_CHUNK)) as (column, _):
            values = builder.load(_lanes(builder, array, builder.add(first, column), _CHUNK), "", 8)
            bits = builder.bitcast(builder.fcmp_ordered("<", values, limits), ir.IntType(_CHUNK))
            found = builder.zext(builder.ctpop(bits), _INDEX)
            builder.store(builder.add(builder.load(count), found), count)
        return builder.load(count)

    return types.uint64(table, types.int64, types.float64), emit


@intrinsic
def _running_bound(
    _: Any, gain: Any, cost: Any, first: Any, step: Any, bound: Any, peak: Any
) -> Any:
    """Going through k' from `first` by `step`, bound[k', lane] is the largest
    gain[k'] - cost[k', lane] so far. peak[lane] is the k' that gave the last one."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        gains, costs, bounds, peaks = (
            context.make_array(signature.args[n])(context, builder, arguments[n])
            for n in (0, 1, 4, 5)
        )
        top, at = (
            cgutils.alloca_once_value(builder, _repeated(builder, start, _TILE))
            for start in (ir.DoubleType()(-np.inf), arguments[2])
        )
        with cgutils.for_range(builder, gains.nitems) as loop:
            to = builder.add(arguments[2], builder.mul(loop.index, arguments[3]))
            row = builder.mul(to, _INDEX(_TILE))
            gained = _repeated(builder, builder.load(builder.gep(gains.data, [to])), _TILE)
            net = builder.fsub(gained, builder.load(_lanes(builder, costs, row, _TILE), "", 8))
            better = builder.fcmp_ordered(">", net, builder.load(top))
            for kept, new in ((top, net), (at, _repeated(builder, to, _TILE))):
                builder.store(builder.select(better, new, builder.load(kept)), kept)
            builder.store(builder.load(top), _lanes(builder, bounds, row, _TILE), 8)
        builder.store(builder.load(at), _lanes(builder, peaks, _INDEX(0), _TILE), 8)

    return types.void(gain, cost, types.int64, types.int64, bound, peak), emit


@njit(nogil=True, cache=True)
def _best_debt(
    proceeds: np.ndarray,
    expected: np.ndarray,
    discount: float,
    bonus: np.ndarray,
    weight: float,
    best: np.ndarray,
    where: np.ndarray,
    overall: np.ndarray,
) -> None:
    """For each k': best[k', j, 0] over b' >= j as a payer, best[k', j, 1] over b' < j as issuer."""
    capitals, debts = expected.shape
    for k in range(capitals):
        paying, paying_at, issuing, issuing_at = -np.inf, 0, -np.inf, 0
        # The two passes share a loop so that neither waits on its own last comparison.
        for b in range(debts):
            back, ahead = uint64(debts - 1 - b), uint64(b + 1)
            total = proceeds[k, back] + (discount * expected[k, back] + bonus[k, back])
            paying_at = debts - 1 - b if total >= paying else paying_at
            paying = total if total > paying else paying
            best[k, back, 0], where[k, back, 0] = paying, paying_at
            # An infeasible choice gives -inf, or NaN at zero weight; neither compares greater.
            total = proceeds[k, b] + weight * (discount * expected[k, b] + bonus[k, b])
            issuing_at = b if total > issuing else issuing_at
            issuing = total if total > issuing else issuing
            best[k, ahead, 1], where[k, ahead, 1] = issuing, issuing_at
        overall[0, k], overall[1, k] = paying, issuing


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
    capitals, debts = expected.shape[1:]
    weight, price = 1 / (1 + linear), 1 + linear
    best = np.full((capitals, debts + 1, 2), -np.inf)
    where = np.zeros((capitals, debts + 1, 2), dtype=np.int32)
    overall, peaks = np.empty((2, capitals)), np.empty((2, _TILE), dtype=np.int64)
    up_to, from_on = np.empty((capitals, _TILE)), np.empty((capitals, _TILE))
    for s in range(start, stop):
        resources, costs = all_resources[rows[0, s]], all_costs[rows[1, s]]
        proceeds, bonus = all_proceeds[rows[2, s]], all_bonuses[rows[3, s]]
        _best_debt(proceeds, expected[s], discount, bonus, weight, best, where, overall)
        for k in range(resources.shape[0]):
            tile, lane = uint64(k // _TILE), uint64(k % _TILE)
            if lane == 0:
                _running_bound(overall[0], costs[tile], 0, 1, up_to, peaks[0])
                _running_bound(overall[1], costs[tile], capitals - 1, -1, from_on, peaks[1])
            payer_bound, issuer_bound = up_to[capitals - 1, lane], from_on[0, lane]
            payer, issuer = peaks[0, lane], peaks[1, lane]
            payer_debt, issuer_debt = where[payer, 0, 0], where[issuer, debts, 1]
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
                    # Two plain loops, whose only branch is their end, let the processor work
                    # on several k' at once. `edge` is the first b' that needs no equity.
                    top, first = -np.inf, guess
                    for to in range(first, -1, -1):
                        if cash + up_to[uint64(to), lane] <= top:
                            break
                        left = cash - costs[tile, uint64(to), lane]
                        edge = _count_below(proceeds, to, -left)
                        paying = left + best[uint64(to), edge, 0]
                        issuing = price * (left + best[uint64(to), edge, 1]) - fixed
                        found = issuing if issuing > paying else paying
                        guess, top = to if found > top else guess, found if found > top else top
                    for to in range(first + 1, capitals):
                        if cash + from_on[uint64(to), lane] < (weight * top if weight else 0.0):
                            break
                        left = cash - costs[tile, uint64(to), lane]
                        edge = _count_below(proceeds, to, -left)
                        paying = left + best[uint64(to), edge, 0]
                        issuing = price * (left + best[uint64(to), edge, 1]) - fixed
                        found = issuing if issuing > paying else paying
                        guess, top = to if found > top else guess, found if found > top else top
                    left = cash - costs[tile, guess, lane]
                    edge = _count_below(proceeds, guess, -left)
                    at = guess * debts + where[guess, edge, int(left + best[guess, edge, 0] < top)]
                value[s, k, b], choice[s, k, b] = top, at


def kinked_search(
    budget: "Budget", expected: np.ndarray, value: np.ndarray, choice: np.ndarray
) -> None:
    """Fill `value` and the flat `choice` for every state, given expected[shock, k', b']."""
    if "tiles" not in budget.cache:
        beyond = (0, 0), (0, 0), (0, -budget.proceeds.shape[2] % _CHUNK)
        budget.cache["chunks"] = np.pad(budget.proceeds, beyond, constant_values=np.inf)
        budget.cache["tiles"] = _tiled(budget.cost)
    work = 30.0 * value.size + 0.5 * len(value) * budget.cost[0].size
    share(
        _search,
        len(value),
        work,
        budget.rows,
        budget.resources,
        budget.cache["tiles"],
        budget.cache["chunks"],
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
