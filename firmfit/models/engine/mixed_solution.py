"""A solution in which the firms at one state may do different things, each with its probability."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from firmfit.models.engine import device
from firmfit.models.engine.chain_states import ChainStates
from firmfit.models.engine.solution import Solution, check_no_infeasible_mass

if TYPE_CHECKING:
    from firmfit.models.engine.lottery_chain import LotteryChain


@dataclass(frozen=True, eq=False, kw_only=True)
class LotterySolution(Solution):
    """A Solution whose firms are the `states` of a LotteryChain."""

    @cached_property
    def chain(self) -> "LotteryChain":
        # Imported on first use, so that building a sample need not wait for numba.
        from firmfit.models.engine.lottery_chain import LotteryChain

        states, shape = self._chain_states()
        if self.policy.stay is not None:
            assert self.entry is not None
            stay = self._kernels.get(self.policy.stay).ravel()
            states = states.with_exit(stay, *divmod(self.entry.nodes[0], shape[1]))
        chain = LotteryChain(self.shocks, shape, states, self.entry, self._kernels)
        if self._has_infeasible_states:
            is_infeasible = self.value.take(chain.states.flat_state) == -np.inf
            check_no_infeasible_mass(chain.mass[is_infeasible])
        return chain

    @cached_property
    def _has_infeasible_states(self) -> bool:
        return not device.number((self.policy.value > -np.inf).all())

    def _chain_states(self) -> tuple[ChainStates, tuple[int, int]]:
        """What firms that stay do, and the shape of the nodes that their x and y refer to."""
        raise NotImplementedError

    @property
    def flat_states(self) -> np.ndarray:
        return self.chain.states.flat_state

    @property
    def exits(self) -> np.ndarray:
        return self.chain.states.exits

    @property
    def dividend(self) -> np.ndarray:
        """Each firm's cash flow to shareholders before fees and taxes; negative for an issue."""
        return self._unless_exiting(self.chain.states.flow)

    def today(self, array: ArrayLike) -> np.ndarray:
        """The value of array[shock, k, b] at each firm's state."""
        return self._at("An array given to today", array, self._shock_and_node[1])

    def _at(self, name: str, array: ArrayLike, node: np.ndarray) -> np.ndarray:
        rows, row = self.shocks.rows(name, array, self.axes)
        shock = self._shock_and_node[0]
        return rows.take(node if len(rows) == 1 else row.take(shock) * rows[0].size + node)

    def _unless_exiting(self, values: np.ndarray) -> np.ndarray:
        return values if self.policy.stay is None else np.where(self.exits, np.nan, values)

    @cached_property
    def _shock_and_node(self) -> tuple[np.ndarray, np.ndarray]:
        return np.divmod(self.flat_states, self.states // self.shocks.size)


@dataclass(frozen=True, eq=False, kw_only=True)
class MixedSolution(LotterySolution):
    """Firms choose points of the grid. `moves` lists each state's, whose flat node is its y."""

    moves: ChainStates

    @classmethod
    def of(cls, solution: Solution) -> "MixedSolution":
        """The same policy on the grid, so that some of a state's firms can exit."""
        assert solution.choice_set is not None
        state = np.arange(solution.states)
        node = device.of(solution.policy.value).get(solution.policy.successor).ravel()
        moves = ChainStates.on_grid(state, node, solution.choice_set().flow(state, node))
        return cls(**vars(solution), moves=moves)

    def _chain_states(self) -> tuple[ChainStates, tuple[int, int]]:
        moves = self.moves
        if self._has_infeasible_states:
            is_feasible = self.value.take(moves.flat_state) > -np.inf
            # Infeasible states are never reached. They copy a feasible state's choice, so that
            # their placeholder does not look like a second stationary distribution.
            y = np.where(is_feasible, moves.y, moves.y[is_feasible.argmax()])
            moves = replace(moves, y=y, flow=np.where(is_feasible, moves.flow, 0.0))
        return moves, (1, self.states // self.shocks.size)

    def tomorrow(self, array: ArrayLike) -> np.ndarray:
        """The value of array[shock, k', b'] at each firm's choice, with this year's shock."""
        return self._unless_exiting(self._at("An array given to tomorrow", array, self._next_node))

    def edge_mass(self) -> dict[str, float]:
        """The share of firms whose choice is at each grid edge."""
        staying = self.chain.mass * ~self.exits
        by_node = np.bincount(self._next_node, staying, self.states // self.shocks.size)
        by_point = by_node.reshape(self.grid)
        return {e.name: float(by_point.take(e.index, axis=e.axis).sum()) for e in self.edges}

    @cached_property
    def _next_node(self) -> np.ndarray:
        return self.chain.states.y.astype(np.int64)
