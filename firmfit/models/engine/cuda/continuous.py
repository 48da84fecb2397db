"""Launches continuous.cu and lottery.cu. Each function does what its namesake in `cpu` does."""

from typing import TYPE_CHECKING, Any

import cupy
import numpy as np

from firmfit.models.engine.cuda.launch import launch
from firmfit.models.engine.device import Array

if TYPE_CHECKING:
    from firmfit.models.engine.continuous import Lottery
    from firmfit.models.engine.regimes import Regime


def with_slopes(values: Array, outlay: Array, rows: Array) -> Array:
    out, even = cupy.empty((*values.shape, 2)), outlay is None
    places = values if even else outlay
    launch("with_slopes", values.size, *values.shape[1:], values, even, places, rows, out)
    return out


def _search(regime: "Regime", later: Array, extent: Array, *own: Any) -> None:
    inner, outer = ((a.cost, a.rows, a.range, a.by_outlay) for a in (regime.inner, regime.outer))
    launch(
        "local_search",
        *(regime.resources.size, regime.resources.shape[1], *later.shape[1:3]),
        *(regime.resources, regime.floor, *inner, *outer, regime.joint_rows, regime.joint),
        *(later, extent, regime.terms, regime.table.shape[1], regime.table, regime.found),
        *own,
    )


def local_search(regime: "Regime", later: Array, extent: Array, seeds: Array, best: Array) -> None:
    _search(regime, later, extent, False, seeds, *regime.strides, regime.swapped, best)


def between_lines(regime: "Regime", later: Array, extent: Array) -> None:
    _search(regime, later, extent, True, extent, 1, 1, False, regime.found)


def follow_lottery(
    base: Array, factor: Array, expected: Array, lottery: "Lottery", out: Array
) -> None:
    kernel = "lottery_single" if out.dtype == np.float32 else "lottery_double"
    sizes = out.size, out.shape[1], expected.shape[1], int(factor.size > 1)
    launch(kernel, *sizes, base, factor, expected, *lottery[:3], *lottery.steps, out)


def sparse_product(matrix: tuple[Array, ...], vector: Array, out: Array) -> None:
    launch("sparse_product", out.size, *matrix, vector, out)
