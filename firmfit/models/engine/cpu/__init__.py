"""The engine's kernels for the CPU.

numba's cache does not notice a change in another file, so no kernel calls across files.
"""

import numpy as xp

from firmfit.models.engine.cpu.continuous import local_search, refine_between_lines
from firmfit.models.engine.cpu.firm_problem import firm_search
from firmfit.models.engine.cpu.frontier import frontier_search
from firmfit.models.engine.cpu.interpolation import (
    expect_interpolated,
    lottery_step,
    sparse_product,
    weighted_sum,
    with_derivatives,
)
from firmfit.models.engine.cpu.markov import (
    apply_matrix,
    bellman_residual,
    logit,
    mark_successors,
    move_mass,
    policy_step,
    restrict_to,
    simulate_paths,
)
from firmfit.models.engine.cpu.two_assets import two_asset_search

put = get = xp.asarray  # to and from the device
prepare_moves = xp.asarray  # what `move_mass` needs to know of a policy: here, just its successors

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
