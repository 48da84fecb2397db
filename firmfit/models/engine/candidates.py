"""The few choices of each state that matter, out of all the points of the grid.

With taste shocks, each choice's value v gets its own Gumbel draw each year, whose mean makes the
expected maximum of the draws zero (Dvorkin, Sánchez, Sapriza and Yurdagul 2021). A choice then has
a probability in proportion to exp(v / scale), and the state is worth scale * log(mean of those).
Neither changes in the limit as a grid gets finer.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from firmfit.errors import ModelError
from firmfit.models.engine import device
from firmfit.models.engine.chain_states import ChainStates
from firmfit.models.engine.device import Array

Block = tuple[slice, slice]  # of shocks, and of nodes

_BLOCK_SIZE = 200_000  # pairs of a state and a choice that are in memory at once
_MAX_CANDIDATES = 30_000_000
_WIDTH = 20.0  # in scales below the best choice, where probabilities fall under 2e-9 of the best's
_NEGLIGIBLE = 1e-7  # a probability that the distribution of firms leaves out


def blocks(shocks: int, nodes: int) -> Iterator[Block]:
    """The states in order, in blocks that have a bounded number of choices between them."""
    states = max(_BLOCK_SIZE // nodes, 1)
    shock_step, node_step = max(states // nodes, 1), min(states, nodes)
    for shock in range(0, shocks, shock_step):
        for node in range(0, nodes, node_step):
            last_shock, last_node = min(shock + shock_step, shocks), min(node + node_step, nodes)
            yield slice(shock, last_shock), slice(node, last_node)


@dataclass(frozen=True, eq=False)
class Candidates:
    """Pairs of a flat `state` and a choice, in order of state, on the device.

    starts: where each state's pairs start. Each has one at least, even if it is infeasible.
    target: the flat index of this year's shock and next year's node.
    values: those at which they were selected.
    scale: that of the taste shocks by (shock, node), or None.
    """

    starts: Array
    state: Array
    target: Array
    values: Array
    scale: Array | None
    shape: tuple[int, int]

    @classmethod
    def select(
        cls, objective: Callable[[Block], Array], shape: tuple[int, int], scale: Array | None
    ) -> "Candidates":
        """objective(block) is the value of each choice, by (shock, node, next year's node)."""
        xp, nodes = device.current().xp, shape[1]
        pairs, kept_values, count = [], [], 0
        for block in blocks(*shape):
            values = objective(block).reshape(-1, nodes)
            kept = values.argmax(axis=1) + nodes * xp.arange(len(values))
            if scale is not None:
                lowest = values.take(kept) - _WIDTH * scale[block].ravel()
                is_near = (values > lowest[:, None]).ravel()
                is_near[kept] = True
                kept = device.flatnonzero(is_near)
            pairs.append(kept + nodes * (nodes * block[0].start + block[1].start))
            kept_values.append(values.take(kept))
            if (count := count + len(kept)) > _MAX_CANDIDATES and scale is not None:
                raise ModelError(
                    f"The taste shocks spread firms over more than {_MAX_CANDIDATES:,} pairs of a "
                    "state and a choice. Lower `taste_scale`, or use fewer grid points.",
                    "the taste shocks are too large",
                )
        pair = xp.concatenate(pairs)
        state = pair // nodes
        target = (state // nodes * nodes + pair % nodes).astype(np.int32)
        starts = xp.searchsorted(state, xp.arange(math.prod(shape) + 1)).astype(np.int32)
        return cls(starts, state, target, xp.concatenate(kept_values), scale, shape)

    def choose(self, values: Array) -> tuple[Array, Array]:
        """From the candidates' values, each state's value and each candidate's probability."""
        kernels = device.of(values)
        if self.scale is None:
            return values.reshape(self.shape).copy(), kernels.xp.ones(len(values))
        value, probability = kernels.logit(self.starts, values, self.scale)
        return value - math.log(self.shape[1]) * self.scale, probability

    def expect(self, probability: Array, by_target: Array) -> Array:
        """The mean of by_target[shock, next year's node] over each state's choices."""
        kernels = device.of(probability)
        out = kernels.xp.empty(self.shape)
        matrix = self.starts, self.target, probability
        kernels.sparse_product(matrix, by_target.ravel(), out.ravel())
        return out

    def moves(self, probability: Array, flow: Array) -> tuple[ChainStates, Array]:
        """The choices for the distribution of firms, and each state's likeliest next node."""
        kernels = device.of(probability)
        state, target, share, flow = map(kernels.get, (self.state, self.target, probability, flow))
        kept = np.flatnonzero(share > _NEGLIGIBLE)
        state, share = state.take(kept), share.take(kept)
        share /= np.bincount(state, share).take(state)
        moves = ChainStates.on_grid(
            state, target.take(kept) % self.shape[1], flow.take(kept), share
        )
        return moves, kernels.put(moves.likeliest_y().reshape(self.shape).astype(np.int32))
