"""Launches the three searches. Each does what its namesake in `cpu` does.

Their working memory is a fixed number of bytes for each state, or for each shock and choice.
"""

from typing import TYPE_CHECKING

import cupy
import numpy as np

from firmfit.models.engine.cuda.launch import launch
from firmfit.models.engine.device import Array

if TYPE_CHECKING:
    from firmfit.models.engine.frontier import Menu
    from firmfit.models.engine.kinked import Budget
    from firmfit.models.engine.two_assets import Outlays

_MARKS = 8  # running maxima that the two-asset search keeps for each state


def _maxima(*shape: int) -> tuple[Array, Array]:
    """Room for the best values, and for where each was found."""
    return cupy.empty(shape), cupy.empty(shape, dtype=np.int32)


def kinked_search(budget: "Budget", expected: Array, value: Array, choice: Array) -> None:
    shocks, capitals, debts = value.shape
    resources_row, cost_row, proceeds_row, bonus_row = budget.rows
    paying, paying_at = _maxima(shocks, capitals, debts + 1)
    issuing, issuing_at = _maxima(shocks, capitals, debts + 1)
    tables = paying, paying_at, issuing, issuing_at
    peaks = [cupy.empty((shocks, capitals), dtype=np.int32) for _ in ("payer", "issuer")]
    price, lines = 1 + budget.linear, (shocks * capitals, capitals, debts)
    launch(
        "kinked_debts",
        *lines,
        *(proceeds_row, bonus_row, budget.proceeds, budget.bonus),
        *(expected, budget.discount, 1 / price),
        *tables,
    )
    launch("kinked_peaks", *lines, cost_row, budget.cost, paying, issuing, *peaks)
    launch(
        "kinked_states",
        *(value.size, capitals, debts),
        *(resources_row, cost_row, proceeds_row, budget.resources, budget.cost, budget.proceeds),
        *(*tables, *peaks, price, budget.fixed),
        *(value, choice),
    )


def two_asset_search(outlays: "Outlays", expected: Array, value: Array, choice: Array) -> None:
    shocks, ks, hs = value.shape
    span = -(-hs // _MARKS)
    marks = -(-hs // span)
    sizes, rows = (value.size, ks, hs, marks, span), list(outlays.rows)
    along_h = outlays.cost_h, outlays.order_h, outlays.barred, expected, outlays.discount
    best = _maxima(shocks, marks, ks, hs)
    launch("two_asset_marks", *sizes, *rows[3:], *along_h, *best)
    along_k = outlays.resources, outlays.limit, outlays.cost_k
    launch("two_asset_states", *sizes, *rows, *along_k, *along_h, *best, value, choice)


def frontier_search(
    menu: "Menu", resources: Array, continuation: Array, value: Array, choice: Array
) -> None:
    shocks, choices = continuation.shape
    cost, sizes = cupy.empty((shocks, choices)), cupy.empty(shocks, dtype=np.int64)
    frontier = cost, *_maxima(shocks, choices), sizes
    offers = menu.rows, menu.outlay, menu.order, continuation
    launch("frontier_build", shocks, choices, *offers, *frontier)
    launch(
        "frontier_states",
        *(value.size, value.shape[1], choices, menu.table.shape[1]),
        *(menu.terms, menu.table, menu.breaks, resources),
        *frontier,
        *(value, choice),
    )
