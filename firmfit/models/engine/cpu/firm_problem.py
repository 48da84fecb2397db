"""The exact search for a FirmProblem, whose payout is linear apart from a kink at zero.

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

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types, uint64
from numba.core import cgutils

from firmfit.models.engine.compiling import kernel, subroutine
from firmfit.models.engine.cpu.threads import run_in_threads
from firmfit.models.engine.firm_problem import FirmSearch

# The compiler does not vectorise the two innermost loops well, so they are written with LLVM's
# vector types, which it maps to whatever registers the processor has.
_TILE = 32  # capital levels whose bounds are built side by side
_CHUNK = 16  # debt levels that are compared at once
_INDEX = ir.IntType(64)
intrinsic: Any = extending.intrinsic  # its hints count the typing context among the arguments


def _splat(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)([0] * lanes))


def _vector_at(builder: Any, array: Any, offset: Any, lanes: int) -> Any:
    """A pointer to `lanes` elements of a contiguous array, from the flat position `offset`."""
    vector = ir.VectorType(array.data.type.pointee, lanes)
    return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())


@intrinsic
def _count_below(_: Any, table: Any, row: Any, limit: Any) -> Any:
    """How many of table[row] are below `limit`. Rows are whole chunks long."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(table)(context, builder, arguments[0])
        width = builder.extract_value(array.shape, 1)
        first, limits = builder.mul(arguments[1], width), _splat(builder, arguments[2], _CHUNK)
        count = cgutils.alloca_once_value(builder, _INDEX(0))
        with cgutils.for_range_slice(builder, _INDEX(0), width, _INDEX(_CHUNK)) as (column, _):
            chunk = _vector_at(builder, array, builder.add(first, column), _CHUNK)
            values = builder.load(chunk, align=8)
            bits = builder.bitcast(builder.fcmp_ordered("<", values, limits), ir.IntType(_CHUNK))
            below = builder.zext(builder.ctpop(bits), _INDEX)
            builder.store(builder.add(builder.load(count), below), count)
        return builder.load(count)

    return types.uint64(table, types.int64, types.float64), emit


@intrinsic
def _running_bound(
    _: Any, gain: Any, cost: Any, first: Any, step: Any, bound: Any, argmax: Any
) -> Any:
    """Fill bound[k', lane] with the running maximum of gain[k'] - cost[k', lane], and its argmax.

    k' runs from `first` by `step`.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        gains, costs, bounds, argmaxes = (
            context.make_array(signature.args[n])(context, builder, arguments[n])
            for n in (0, 1, 4, 5)
        )
        lowest = _splat(builder, ir.DoubleType()(-np.inf), _TILE)
        maximum = cgutils.alloca_once_value(builder, lowest)
        at = cgutils.alloca_once_value(builder, _splat(builder, arguments[2], _TILE))
        with cgutils.for_range(builder, gains.nitems) as loop:
            to = builder.add(arguments[2], builder.mul(loop.index, arguments[3]))
            row = builder.mul(to, _INDEX(_TILE))
            gained = _splat(builder, builder.load(builder.gep(gains.data, [to])), _TILE)
            paid = builder.load(_vector_at(builder, costs, row, _TILE), align=8)
            net = builder.fsub(gained, paid)
            better = builder.fcmp_ordered(">", net, builder.load(maximum))
            for slot, new in ((maximum, net), (at, _splat(builder, to, _TILE))):
                builder.store(builder.select(better, new, builder.load(slot)), slot)
            builder.store(builder.load(maximum), _vector_at(builder, bounds, row, _TILE), align=8)
        builder.store(builder.load(at), _vector_at(builder, argmaxes, _INDEX(0), _TILE), align=8)

    return types.void(gain, cost, types.int64, types.int64, bound, argmax), emit


@subroutine()
def _best_debt(
    proceeds: np.ndarray,
    expected: np.ndarray,
    discount: float,
    offset: np.ndarray,
    weight: float,
    best: np.ndarray,
    argmax: np.ndarray,
    overall: np.ndarray,
) -> None:
    """For each k': best[k', j, 0] over b' >= j as a payer, best[k', j, 1] over b' < j as issuer."""
    capitals, debts = expected.shape
    for k in range(capitals):
        paying, paying_at, issuing, issuing_at = -np.inf, 0, -np.inf, 0
        # The two passes share a loop so that neither waits on its own last comparison.
        for b in range(debts):
            back, ahead = uint64(debts - 1 - b), uint64(b + 1)
            total = proceeds[k, back] + (discount * expected[k, back] + offset[k, back])
            paying_at = debts - 1 - b if total >= paying else paying_at
            paying = total if total > paying else paying
            best[k, back, 0], argmax[k, back, 0] = paying, paying_at
            # An infeasible choice gives -inf, or NaN at zero weight; neither compares greater.
            total = proceeds[k, b] + weight * (discount * expected[k, b] + offset[k, b])
            issuing_at = b if total > issuing else issuing_at
            issuing = total if total > issuing else issuing
            best[k, ahead, 1], argmax[k, ahead, 1] = issuing, issuing_at
        overall[0, k], overall[1, k] = paying, issuing


@kernel(_nrt=False)
def _search(
    start: int,
    stop: int,
    arrays: tuple[np.ndarray, ...],
    expected: np.ndarray,
    rates: tuple[float, float, float],
    value: np.ndarray,
    choice: np.ndarray,
    scratch: tuple[np.ndarray, ...],
) -> None:
    rows, all_resources, all_costs, all_proceeds, all_offsets = arrays
    (discount, linear, fixed), (capitals, debts) = rates, expected.shape[1:]
    weight, price = 1 / (1 + linear), 1 + linear
    best, argmax, overall, argmaxes, up_to, from_on = scratch
    for s in range(start, stop):
        resources, costs = all_resources[rows[0, s]], all_costs[rows[1, s]]
        proceeds, offset = all_proceeds[rows[2, s]], all_offsets[rows[3, s]]
        _best_debt(proceeds, expected[s], discount, offset, weight, best, argmax, overall)
        for k in range(resources.shape[0]):
            tile, lane = uint64(k // _TILE), uint64(k % _TILE)
            if lane == 0:
                _running_bound(overall[0], costs[tile], 0, 1, up_to, argmaxes[0])
                _running_bound(overall[1], costs[tile], capitals - 1, -1, from_on, argmaxes[1])
            payer_bound, issuer_bound = up_to[capitals - 1, lane], from_on[0, lane]
            payer_k, issuer_k = argmaxes[0, lane], argmaxes[1, lane]
            payer_debt, issuer_debt = argmax[payer_k, 0, 0], argmax[issuer_k, debts, 1]
            payer_outlay = costs[tile, payer_k, lane] - proceeds[payer_k, payer_debt]
            issuer_outlay = costs[tile, issuer_k, lane] - proceeds[issuer_k, issuer_debt]
            best_k = payer_k
            for b in range(resources.shape[1]):
                cash = resources[k, b]
                if cash >= payer_outlay or payer_bound == -np.inf:
                    top, best_choice = cash + payer_bound, payer_k * debts + payer_debt
                elif cash < issuer_outlay and (fixed == 0 or weight == 0):
                    top = price * (cash + issuer_bound) if weight > 0 else -np.inf
                    best_choice = issuer_k * debts + issuer_debt
                else:
                    # Two plain loops, whose only branch is their end, let the processor work
                    # on several k' at once. `no_issue` is the first b' that needs no equity.
                    top, first = -np.inf, best_k
                    for to in range(first, -1, -1):
                        if cash + up_to[uint64(to), lane] <= top:
                            break
                        net = cash - costs[tile, uint64(to), lane]
                        no_issue = _count_below(proceeds, to, -net)
                        paying = net + best[uint64(to), no_issue, 0]
                        issuing = price * (net + best[uint64(to), no_issue, 1]) - fixed
                        candidate = issuing if issuing > paying else paying
                        best_k, top = (to, candidate) if candidate > top else (best_k, top)
                    for to in range(first + 1, capitals):
                        if cash + from_on[uint64(to), lane] < (weight * top if weight else 0.0):
                            break
                        net = cash - costs[tile, uint64(to), lane]
                        no_issue = _count_below(proceeds, to, -net)
                        paying = net + best[uint64(to), no_issue, 0]
                        issuing = price * (net + best[uint64(to), no_issue, 1]) - fixed
                        candidate = issuing if issuing > paying else paying
                        best_k, top = (to, candidate) if candidate > top else (best_k, top)
                    net = cash - costs[tile, best_k, lane]
                    no_issue = _count_below(proceeds, best_k, -net)
                    issues = int(net + best[best_k, no_issue, 0] < top)
                    best_choice = best_k * debts + argmax[best_k, no_issue, issues]
                value[s, k, b], choice[s, k, b] = top, best_choice


def firm_search(
    search: FirmSearch, expected: np.ndarray, value: np.ndarray, choice: np.ndarray
) -> None:
    """Fill `value` and the flat `choice` for every state, given expected[shock, k', b']."""
    cache = search.cache
    if not cache:
        padding = (0, 0), (0, 0), (0, -search.proceeds.shape[2] % _CHUNK)
        cache["proceeds"] = np.pad(search.proceeds, padding, constant_values=np.inf)
        cache["cost"] = _tiled(search.cost)
    arrays = search.rows, search.resources, cache["cost"], cache["proceeds"], search.offset
    rates = search.discount, search.issuance_cost, search.fixed_issuance_cost
    work = 30.0 * value.size + 0.5 * len(value) * search.cost[0].size

    def search_shocks(start: int, stop: int) -> None:
        _search(start, stop, arrays, expected, rates, value, choice, _scratch(*expected.shape[1:]))

    run_in_threads(search_shocks, len(value), work)


def _scratch(capitals: int, debts: int) -> tuple[np.ndarray, ...]:
    """One thread's working arrays. To make them in the kernel would take long to compile."""
    best = np.full((capitals, debts + 1, 2), -np.inf)
    overall, argmaxes = np.empty((2, capitals)), np.empty((2, _TILE), dtype=np.int64)
    up_to, from_on = np.empty((capitals, _TILE)), np.empty((capitals, _TILE))
    return best, np.zeros(best.shape, dtype=np.int32), overall, argmaxes, up_to, from_on


def _tiled(cost: np.ndarray) -> np.ndarray:
    """cost[row, k, k'] as [row, tile, k', k within the tile]."""
    padded = np.pad(cost, ((0, 0), (0, -cost.shape[1] % _TILE), (0, 0)), mode="edge")
    return np.ascontiguousarray(padded.reshape(len(cost), -1, _TILE, cost.shape[2]).swapaxes(2, 3))
