"""Launches the kernels on an NVIDIA GPU. Each function does what its namesake in `cpu` does.

Importing this needs CuPy, so go through `device`. The searches' working memory is a fixed number
of bytes for each state, or for each shock and choice.
"""

import math
from typing import Any

import cupy as xp
import numpy as np

from firmfit.models.engine.continuous import Lottery
from firmfit.models.engine.cuda.launcher import launch
from firmfit.models.engine.cuda.transfers import get, put, read
from firmfit.models.engine.device import Array
from firmfit.models.engine.firm_problem import FirmSearch
from firmfit.models.engine.frontier import SortedChoices
from firmfit.models.engine.regimes import Regime
from firmfit.models.engine.two_assets import TwoAssetSearch

__all__ = [
    "apply_matrix",
    "bellman_residual",
    "expect_interpolated",
    "firm_search",
    "frontier_search",
    "get",
    "local_search",
    "logit",
    "lottery_step",
    "mark_successors",
    "move_mass",
    "policy_step",
    "prepare_moves",
    "put",
    "refine_between_lines",
    "restrict_to",
    "simulate_paths",
    "sparse_product",
    "two_asset_search",
    "weighted_sum",
    "with_derivatives",
    "xp",
]

_RESIDUAL_THREADS = 16_384
_BLOCKS = 8  # running maxima that the two-asset search keeps for each state


def _max_and_argmax(*shape: int) -> tuple[Array, Array]:
    return xp.empty(shape), xp.empty(shape, dtype=np.int32)


def _precision(array: Array) -> str:
    return "single" if array.dtype == np.float32 else "double"


def firm_search(search: FirmSearch, expected: Array, value: Array, choice: Array) -> None:
    shocks, capitals, debts = value.shape
    resources_row, cost_row, proceeds_row, offset_row = search.rows
    paying, paying_at = _max_and_argmax(shocks, capitals, debts + 1)
    issuing, issuing_at = _max_and_argmax(shocks, capitals, debts + 1)
    tables = paying, paying_at, issuing, issuing_at
    best_k = [xp.empty((shocks, capitals), dtype=np.int32) for _ in ("payer", "issuer")]
    price, sizes = 1 + search.issuance_cost, (shocks * capitals, capitals, debts)
    along_b = proceeds_row, offset_row, search.proceeds, search.offset, expected
    launch("firm_best_debt", *sizes, *along_b, search.discount, 1 / price, *tables)
    launch("firm_best_capital", *sizes, cost_row, search.cost, paying, issuing, *best_k)
    budget = resources_row, cost_row, proceeds_row, search.resources, search.cost, search.proceeds
    inputs = *budget, *tables, *best_k, price, search.fixed_issuance_cost
    launch("firm_states", value.size, capitals, debts, *inputs, value, choice)


def two_asset_search(search: TwoAssetSearch, expected: Array, value: Array, choice: Array) -> None:
    shocks, ks, hs = value.shape
    span = math.ceil(hs / _BLOCKS)
    blocks = math.ceil(hs / span)
    sizes, rows = (value.size, ks, hs, blocks, span), list(search.rows)
    along_h = search.cost_h, search.order_h, search.offset, expected, search.discount
    best = _max_and_argmax(shocks, blocks, ks, hs)
    launch("two_asset_running_max", *sizes, *rows[3:], *along_h, *best)
    along_k = search.resources, search.limit, search.cost_k
    launch("two_asset_states", *sizes, *rows, *along_k, *along_h, *best, value, choice)


def frontier_search(
    choices: SortedChoices, resources: Array, continuation: Array, value: Array, choice: Array
) -> None:
    shocks, count = continuation.shape
    cost, lengths = xp.empty((shocks, count)), xp.empty(shocks, dtype=np.int64)
    frontier = cost, *_max_and_argmax(shocks, count), lengths
    outlays = choices.rows, choices.outlay, choices.order
    launch("frontier_build", shocks, count, *outlays, continuation, *frontier)
    sizes = value.size, value.shape[1], count, choices.table.shape[1]
    payout = choices.terms, choices.table, choices.breaks
    launch("frontier_states", *sizes, *payout, resources, *frontier, value, choice)


def _regime_arguments(regime: Regime, continuation: Array, feasible: Array) -> tuple[Any, ...]:
    sizes = regime.resources.size, regime.resources.shape[1], *continuation.shape[1:3]
    inner, outer = ((a.cost, a.rows, a.range, a.is_linear) for a in (regime.inner, regime.outer))
    budget = regime.resources, regime.floor, *inner, *outer, regime.joint_rows, regime.joint
    payout = regime.terms, regime.table.shape[1], regime.table
    return *sizes, *budget, continuation, feasible, *payout, regime.optimum


def local_search(
    regime: Regime, continuation: Array, feasible: Array, grid_choice: Array, best: Array
) -> None:
    arguments, refine = _regime_arguments(regime, continuation, feasible), False
    count, nodes = arguments[:2]
    tried = xp.empty((3, count))
    launch("local_search", *arguments, refine, grid_choice, *regime.strides, tried)
    budget = regime.resources, regime.floor, regime.inner.rows, regime.outer.rows
    payout, results = (regime.terms, regime.table.shape[1]), (regime.optimum, regime.swapped, best)
    launch("reuse_choices", count, nodes, *budget, *payout, tried, *results)


def refine_between_lines(regime: Regime, continuation: Array, feasible: Array) -> None:
    refine, unused = True, (feasible, 1, 1, regime.optimum)
    launch("local_search", *_regime_arguments(regime, continuation, feasible), refine, *unused)


def with_derivatives(values: Array, outlay: Array, rows: Array) -> Array:
    out, by_index = xp.empty((*values.shape, 2)), outlay is None
    outlay = values if by_index else outlay  # the kernel needs an array, even if it is unused
    launch("with_derivatives", values.size, *values.shape[1:], values, by_index, outlay, rows, out)
    return out


def expect_interpolated(
    transition: Array,
    z: Array,
    curves: tuple[Array, Array],
    accounts: tuple[Array, ...],
    after_tax: tuple[float, float],
) -> Array:
    out = xp.empty(accounts[0].shape)
    sizes = out.size, out.size // len(transition), *curves[0].shape
    launch("expect_interpolated", *sizes, transition, z, *curves, *accounts, *after_tax, out)
    return out


def interpolate_rows(at: Array, knots: Array, values: Array) -> Array:
    """The twin of the function in risky_debt/equations.py, as `running_max` is."""
    out, arrays = xp.empty(at.shape), map(put, (at, knots, values))
    launch("interpolate_rows", out.size, at.shape[1], knots.shape[1], *arrays, out)
    return out


def running_max(x: Array) -> Array:
    launch("running_max", x.size // x.shape[-1], x.shape[-1], x)
    return x


def weighted_sum(weights: Array, indices: Array, values: Array) -> Array:
    out = xp.empty(weights.shape[1])
    launch("weighted_sum", out.size, len(weights), weights, indices, values, out)
    return out


def sparse_product(matrix: tuple[Array, ...], vector: Array, out: Array) -> None:
    launch("sparse_product", out.size, *matrix, vector, out)


def apply_matrix(matrix: Array, values: Array, out: Array) -> None:
    sizes = out.size, len(matrix), *values.shape[1:]
    launch(f"apply_matrix_{_precision(out)}", *sizes, matrix, values, out)


def policy_step(
    flow: Array, discount: Array, expected: Array, successor: Array, out: Array
) -> None:
    precision = _precision(out) if expected.dtype == out.dtype else "mixed"
    sizes = out.size, out.shape[1], int(discount.size > 1)
    launch(f"policy_step_{precision}", *sizes, flow, discount, expected, successor, out)


def lottery_step(
    flow: Array, discount: Array, expected: Array, lottery: Lottery, out: Array
) -> None:
    sizes = out.size, out.shape[1], expected.shape[1], int(discount.size > 1)
    moves = lottery.corner, lottery.p_x, lottery.p_y, *lottery.strides
    launch(f"lottery_step_{_precision(out)}", *sizes, flow, discount, expected, *moves, out)


def logit(starts: Array, values: Array, scale: Array) -> tuple[Array, Array]:
    value, probability = xp.empty(scale.shape), xp.empty(len(values))
    launch("logit", scale.size, starts, values, scale, value, probability)
    return value, probability


def prepare_moves(successor: Array) -> tuple[Array, Array]:
    """The flat states in order of where they move to, and where each state's arrivals start."""
    shocks, nodes = successor.shape
    target = (successor + nodes * xp.arange(shocks)[:, None]).ravel()
    sources = xp.argsort(target)  # CuPy's sort is always stable
    return sources, xp.searchsorted(target.take(sources), xp.arange(target.size + 1))


def move_mass(mass: Array, moves: tuple[Array, Array], out: Array) -> None:
    launch("move_mass", out.size, mass, *moves, out)


def mark_successors(successor: Array, nodes: int) -> Array:
    is_chosen = xp.zeros(nodes, dtype=np.bool_)
    launch("mark_successors", successor.size, successor, is_chosen)
    return is_chosen


def restrict_to(
    new: Array, old: Array, successor: Array, nodes: Array, rank: Array, scale: float
) -> tuple[Array, Array]:
    change = xp.empty((len(new), len(nodes)), dtype=np.float32)
    next_rank = xp.empty(change.shape, dtype=np.int32)
    inputs = new, old, successor, nodes, rank, scale
    launch("restrict_to", change.size, len(nodes), new.shape[1], *inputs, change, next_rank)
    return change, next_rank


def bellman_residual(new: Array, old: Array) -> tuple[float, float, int]:
    count = min(new.size, _RESIDUAL_THREADS)
    residuals, sizes, infeasible = xp.empty(count), xp.empty(count), xp.empty(count, dtype=np.int64)
    launch("bellman_residual", count, new.size, new, old, residuals, sizes, infeasible)
    residual, size, total = read(residuals.max(), sizes.max(), infeasible.sum())
    return float(residual), float(size), int(total)


def simulate_paths(
    successor: Array, cumulative: Array, shape: Array, draws: Array, initial: Array
) -> Array:
    path = xp.empty(initial.shape, dtype=np.int64)
    sizes = *path.shape, successor.shape[1], *cumulative.shape[:2]
    launch("simulate_paths", *sizes, successor, cumulative, shape, draws, initial, path)
    return path
