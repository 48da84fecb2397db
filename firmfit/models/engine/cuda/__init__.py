"""The engine's kernels for NVIDIA GPUs. Importing this needs CuPy, so go through `device`."""

import cupy as xp
import numpy as np

from firmfit.models.engine.cuda.continuous import (
    between_lines,
    follow_lottery,
    local_search,
    sparse_product,
    with_slopes,
)
from firmfit.models.engine.cuda.linear import expect_linear, gather
from firmfit.models.engine.cuda.markov import (
    follow,
    largest_gap,
    mark,
    mix,
    restrict,
    routes,
    spread,
    walk,
)
from firmfit.models.engine.cuda.searches import frontier_search, kinked_search, two_asset_search
from firmfit.models.engine.device import Array


def put(array: Array) -> Array:
    """The array on the GPU, in the C order that the kernels assume."""
    # Without blocking, the copy could still be under way when the caller changes its array.
    return xp.asarray(array, order="C", blocking=True)


def get(array: Array) -> np.ndarray:
    return xp.asnumpy(array)


__all__ = [
    "between_lines",
    "expect_linear",
    "follow",
    "follow_lottery",
    "frontier_search",
    "gather",
    "get",
    "kinked_search",
    "largest_gap",
    "local_search",
    "mark",
    "mix",
    "put",
    "restrict",
    "routes",
    "sparse_product",
    "spread",
    "two_asset_search",
    "walk",
    "with_slopes",
    "xp",
]
