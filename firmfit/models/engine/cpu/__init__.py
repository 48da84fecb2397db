"""The engine's kernels for the CPU.

numba's cache does not notice a change in another file, so no kernel calls across files.
"""

import numpy as xp

from firmfit.models.engine.cpu.continuous import between_lines, local_search
from firmfit.models.engine.cpu.frontier import frontier_search
from firmfit.models.engine.cpu.kinked import kinked_search
from firmfit.models.engine.cpu.linear import expect_linear, gather
from firmfit.models.engine.cpu.lottery import follow_lottery, sparse_product
from firmfit.models.engine.cpu.markov import follow, largest_gap, mark, mix, restrict, spread, walk
from firmfit.models.engine.cpu.slopes import with_slopes
from firmfit.models.engine.cpu.two_assets import two_asset_search

put = get = xp.asarray
routes = xp.asarray  # what `spread` needs to know of a policy: here, just its successors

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
