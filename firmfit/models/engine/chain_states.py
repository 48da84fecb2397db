"""What the firms at each state of the grid do, where they need not all do the same."""

from dataclasses import dataclass, replace

import numpy as np

EXIT = -1  # the regime of firms that leave
_NEGLIGIBLE_SHARE = 1e-12


@dataclass(frozen=True)
class ChainStates:
    """The states of a LotteryChain: pairs of a state on the grid and a regime, in that order."""

    flat_state: np.ndarray
    regime: np.ndarray
    share: np.ndarray  # of the firms at `flat_state`
    x: np.ndarray  # x and y are the positions chosen
    y: np.ndarray
    flow: np.ndarray

    @classmethod
    def on_grid(
        cls, state: np.ndarray, node: np.ndarray, flow: np.ndarray, share: np.ndarray | None = None
    ) -> "ChainStates":
        """For firms that move to a flat node, which is their y."""
        share = np.ones(len(state)) if share is None else share
        return cls(state, np.zeros_like(state), share, np.zeros(len(state)), 1.0 * node, flow)

    @property
    def exits(self) -> np.ndarray:
        return self.regime == EXIT

    def likeliest_y(self) -> np.ndarray:
        """By state on the grid."""
        first = np.flatnonzero(np.diff(self.flat_state, prepend=-1))
        largest = np.maximum.reduceat(self.share, first).take(self.flat_state)
        best = np.flatnonzero(self.share == largest)
        return self.y[best[np.searchsorted(best, first)]]

    def with_exit(self, stay: np.ndarray, x: int, y: int) -> "ChainStates":
        """With the regime EXIT for a share 1 - stay[flat state]. (x, y) is any entrant's node."""
        state, ones = np.arange(len(stay)), np.ones(len(stay))
        staying = replace(self, share=self.share * stay.take(self.flat_state))
        leaving = ChainStates(state, np.full_like(state, EXIT), 1 - stay, x * ones, y * ones, ones)
        pairs = zip(vars(staying).values(), vars(leaving).values(), strict=True)
        both = ChainStates(*map(np.concatenate, pairs))
        order = np.argsort(both.flat_state, kind="stable")
        return both.take(order[both.share.take(order) > _NEGLIGIBLE_SHARE])

    def take(self, indices: np.ndarray) -> "ChainStates":
        return ChainStates(*(array.take(indices) for array in vars(self).values()))
