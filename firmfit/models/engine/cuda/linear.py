"""Launches linear.cu. Each function does what its namesake in `cpu.linear` does."""

import cupy

from firmfit.models.engine.cuda.launch import launch
from firmfit.models.engine.device import Array


def expect_linear(
    chance: Array,
    z: Array,
    knots: Array,
    values: Array,
    kept: Array,
    output: Array,
    costs: Array,
    of_profit: float,
    of_loss: float,
) -> Array:
    out = cupy.empty(kept.shape)
    sizes = out.size, out.size // len(chance), *knots.shape
    given = chance, z, knots, values, kept, output, costs, of_profit, of_loss
    launch("expect_linear", *sizes, *given, out)
    return out


def gather(weights: Array, places: Array, values: Array) -> Array:
    out = cupy.empty(weights.shape[1])
    launch("gather", out.size, len(weights), weights, places, values, out)
    return out
