"""Launches markov.cu. Each function does what its namesake in `cpu.markov` does."""

import cupy
import numpy as np

from firmfit.models.engine.cuda.launch import launch
from firmfit.models.engine.device import Array

_PARTIAL_GAPS = 16_384


def mix(matrix: Array, values: Array, out: Array) -> None:
    kernel = "mix_single" if out.dtype == np.float32 else "mix_double"
    launch(kernel, out.size, len(matrix), *values.shape[1:], matrix, values, out)


def follow(base: Array, factor: Array, expected: Array, successor: Array, out: Array) -> None:
    if out.dtype == np.float32:
        kernel = "follow_single"
    else:
        kernel = "follow_mixed" if expected.dtype == np.float32 else "follow_double"
    step = int(factor.size > 1)
    launch(kernel, out.size, out.shape[1], step, base, factor, expected, successor, out)


def routes(successor: Array) -> tuple[Array, Array]:
    """The flat states in order of where they move to, and where each state's arrivals start."""
    shocks, nodes = successor.shape
    target = (successor + nodes * cupy.arange(shocks)[:, None]).ravel()
    sources = cupy.argsort(target)  # CuPy's sort is always stable
    return sources, cupy.searchsorted(target.take(sources), cupy.arange(target.size + 1))


def spread(mass: Array, routes: tuple[Array, Array], out: Array) -> None:
    launch("spread", out.size, mass, *routes, out)


def mark(successor: Array, nodes: int) -> Array:
    chosen = cupy.zeros(nodes, dtype=np.bool_)
    launch("mark", successor.size, successor, chosen)
    return chosen


def restrict(
    new: Array, old: Array, successor: Array, nodes: Array, rank: Array, unit: float
) -> tuple[Array, Array]:
    change = cupy.empty((len(new), len(nodes)), dtype=np.float32)
    among = cupy.empty(change.shape, dtype=np.int32)
    given = new, old, successor, nodes, rank, unit
    launch("restrict_to", change.size, len(nodes), new.shape[1], *given, change, among)
    return change, among


def largest_gap(new: Array, old: Array) -> tuple[float, float, int]:
    parts = min(new.size, _PARTIAL_GAPS)
    gaps, sizes, losses = cupy.empty(parts), cupy.empty(parts), cupy.empty(parts, dtype=np.int64)
    launch("largest_gap", parts, new.size, new, old, gaps, sizes, losses)
    return float(gaps.max()), float(sizes.max()), int(losses.sum())


def walk(successor: Array, cumulative: Array, shape: Array, draws: Array, fresh: Array) -> Array:
    path = cupy.empty(fresh.shape, dtype=np.int64)
    sizes = *path.shape, successor.shape[1], *cumulative.shape[:2]
    launch("walk", *sizes, successor, cumulative, shape, draws, fresh, path)
    return path
