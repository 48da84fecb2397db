"""The Bellman equation when firms may choose between the points of their grids.

Each sweep runs the search on the grid, which is global, and then a local search on interpolated
arrays in each regime. So no state is worth less than its best choice on the grid.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from firmfit.errors import ModelError
from firmfit.models.engine import bellman, device
from firmfit.models.engine.choice_set import ChoiceSet
from firmfit.models.engine.device import Array
from firmfit.models.engine.perpetuity import perpetuity
from firmfit.models.engine.regimes import Regime, extent, regimes
from firmfit.models.engine.shocks import Shocks

TOLERANCE = 1e-8  # on the Bellman residual, relative to the largest value
# A state with two peaks of nearly one height can flip between them for ever. A residual of this
# size, which is below the error of interpolation, is then accepted.
_CYCLE = 1e-5
_SHRINK = 2e-2  # of the residual, by Howard steps; linear interpolation allows little better
_ROUGH = 3e-3  # that to which the problem is first solved on the grid alone


class GridSearch(bellman.Search, Protocol):
    @property
    def discount(self) -> Any:
        """One number, or an array with one for each shock and choice."""

    def choice_set(self) -> ChoiceSet: ...

    def continuation(self, expected: Array) -> Array:
        """What each choice is worth from next year on, by (shock, first, second), or -inf."""

    def flat_choice(self, successor: Array) -> Array:
        """Each state's choice in the last sweep, as one index over (first, second)."""


class ContinuousSearch:
    """Refines the choices of a search on the grid. `first` and `second` hold its positions."""

    def __init__(self, grid: GridSearch) -> None:
        self.grid, self.choices, self.discount = grid, grid.choice_set(), grid.discount
        self.regimes = regimes(self.choices)
        self._best = device.current().xp.zeros((3, *self.choices.resources.shape))
        _, self.first, self.second = self._best
        self._later: dict[bool, Array] = {}
        self._extent: dict[bool, Array] = {}
        put = device.current().put
        self._debt = put(self.choices.joint) if self.choices.second_is_debt else None

    def sweep(self, expected: Array, value: Array, successor: Array) -> Array:
        kernels = device.current()
        xp = kernels.xp
        factor = self.grid.sweep(expected, value, successor)
        seeds, later = self.grid.flat_choice(successor), self.grid.continuation(expected)
        for swapped in sorted({regime.swapped for regime in self.regimes}):
            lines = later if swapped else xp.ascontiguousarray(later.swapaxes(1, 2))
            places, rows = self._debt if swapped else None, self.regimes[0].joint_rows
            self._later[swapped] = kernels.with_slopes(lines, places, rows)
            if swapped not in self._extent:
                self._extent[swapped] = extent(lines > -np.inf)
        self._best[0] = -np.inf
        for regime in self.regimes:
            kernels.local_search(regime, *self._lines(regime), seeds, self._best)
        # A state without a choice on the grid has none, so that both searches rule out the same.
        value[:] = xp.where(value > -np.inf, self._best[0], value)
        return factor

    def forbid(self, doomed: Array) -> None:
        self.grid.forbid(doomed)
        self._extent.clear()

    def finish(self) -> None:
        for regime in self.regimes:
            if regime.outer.moves:
                device.current().between_lines(regime, *self._lines(regime))

    def _lines(self, regime: Regime) -> tuple[Array, Array]:
        return self._later[regime.swapped], self._extent[regime.swapped]

    def evaluate(self, shocks: Shocks, new: Array, value: Array, gap: float, *_: Array) -> None:
        """Howard steps as in `bellman`, with the correction interpolated linearly."""
        kernels, shape = device.current(), self.choices.shape
        xp, flow, x, y = kernels.xp, (new - value) / gap, self.first, self.second
        if (lost := new == -np.inf).any():
            # States without a choice follow one that has, so as not to hold up convergence.
            live = (~lost).argmax()
            flow[lost], x[lost], y[lost] = 0.0, float(x.ravel()[live]), float(y.ravel()[live])
        common = isinstance(self.discount, float)
        if common:
            factor = xp.full((1, 1), self.discount, dtype=np.float32)
        else:
            factor, by_choice = xp.zeros_like(x), self.discount.reshape(len(x), -1)
            chosen = Lottery.at(x, y, shape)
            kernels.follow_lottery(factor, xp.ones((1, 1)), by_choice, chosen, factor)
        nodes = shape if self.choices.carries_first else (1, shape[1])
        lottery = Lottery.at(x, y, nodes, factor.dtype)

        def follow(base: Array, expected: Array, out: Array) -> None:
            kernels.follow_lottery(base, factor, expected, lottery, out)

        def carry(flat: Array) -> Array:
            out = xp.zeros_like(flow)
            follow(out, shocks.expect(flat.reshape(flow.shape)), out)
            return out.ravel()

        if common:
            single = flow.astype(np.float32)
            correction = bellman.sum_of_flows(shocks, single, follow, self.discount, _SHRINK)
        elif (correction := perpetuity(carry, flow.ravel(), _SHRINK / 10)) is None:
            correction = flow
        value += gap * correction.reshape(flow.shape).astype(float)


def solve(shocks: Shocks, search: ContinuousSearch, start: Array) -> bellman.Policy:
    """Solve from the values `start`. The choices are left in the search's regimes."""
    rough = bellman.iterate(shocks, search.grid, start, _ROUGH).value
    start = device.of(rough).xp.where(rough > -np.inf, rough, 0.0)
    try:
        policy = bellman.iterate(shocks, search, start, TOLERANCE, search.evaluate, _CYCLE)
    except ModelError as error:
        if error.reason != "the value function did not converge":
            raise
        advice = 'Or the grids are too coarse to interpolate: add points, or use choices="grid".'
        raise ModelError(f"{error} {advice}", error.reason) from error
    search.finish()
    return policy


class Lottery(NamedTuple):
    """Young's (2010) lottery over the four grid points around a position.

    From the flat point `corner`, a firm takes steps[0] with chance `down`, and independently
    steps[1] with chance `across`. Its expected position is then the one that it chose.
    """

    corner: Array
    down: Array
    across: Array
    steps: tuple[int, int]

    @classmethod
    def at(cls, x: Array, y: Array, shape: tuple[int, int], dtype: type = float) -> "Lottery":
        """x does not count where the first axis has one point."""
        x = x if shape[0] > 1 else 0 * x
        xp = device.of(x).xp
        i = xp.minimum(x.astype(np.int32), max(shape[0] - 2, 0))
        j = xp.minimum(y.astype(np.int32), max(shape[1] - 2, 0))
        down, across = (chance.astype(dtype, copy=False) for chance in (x - i, y - j))
        return cls(i * shape[1] + j, down, across, (shape[1] * (shape[0] > 1), int(shape[1] > 1)))
