"""The maximisation step when firms may choose between the points of their grids.

Each step runs the search on the grid, which is global, and then a local search on interpolated
arrays in each regime. So no state is worth less than its best choice on the grid.
"""

from typing import NamedTuple

import numpy as np

from firmfit.models.engine import bellman, device
from firmfit.models.engine.choice_set import GridSearch
from firmfit.models.engine.device import Array
from firmfit.models.engine.fixed_point import bicgstab
from firmfit.models.engine.regimes import feasible_range, regimes
from firmfit.models.engine.shocks import Shocks

Shape = tuple[int, int]
_EVALUATION_ACCURACY = 2e-2  # as a share of the residual; linear interpolation allows little better


class ContinuousSearch:
    """Refines the choices of a search on the grid. `x` and `y` hold the best positions."""

    def __init__(self, grid_search: GridSearch) -> None:
        self.grid_search, self.choices = grid_search, grid_search.choice_set()
        self.regimes = regimes(self.choices)
        kernels = device.current()
        self._best = kernels.xp.zeros((3, *self.choices.resources.shape))
        self._best_value, self.x, self.y = self._best
        self._y_outlay = kernels.put(self.choices.joint_cost) if self.choices.linear_in_y else None
        # Both are keyed by Regime.swapped, since the inner axis must come last.
        self._continuation: dict[bool, Array] = {}
        self._feasible: dict[bool, Array] = {}

    def maximise(self, expected: Array, value: Array, successor: Array) -> Array:
        kernels = device.current()
        xp = kernels.xp
        discount = self.grid_search.maximise(expected, value, successor)
        continuation, grid_choice = self.grid_search.continuation_and_choice(expected, successor)
        for swapped in sorted({regime.swapped for regime in self.regimes}):
            lines = continuation if swapped else xp.ascontiguousarray(continuation.swapaxes(1, 2))
            outlay, rows = self._y_outlay if swapped else None, self.regimes[0].joint_rows
            self._continuation[swapped] = kernels.with_derivatives(lines, outlay, rows)
            if swapped not in self._feasible:
                self._feasible[swapped] = feasible_range(lines > -np.inf)
        self._best_value[:] = -np.inf
        for regime in self.regimes:
            kernels.local_search(regime, *self._lines(regime.swapped), grid_choice, self._best)
        # A state that is infeasible on the grid stays so, and both searches rule out the same.
        value[:] = xp.where(value > -np.inf, self._best_value, value)
        return discount

    def forbid(self, infeasible: Array) -> None:
        self.grid_search.forbid(infeasible)
        self._feasible.clear()

    def refine_between_lines(self) -> None:
        for regime in self.regimes:
            if regime.outer.has_choice:
                device.current().refine_between_lines(regime, *self._lines(regime.swapped))

    def _lines(self, swapped: bool) -> tuple[Array, Array]:
        return self._continuation[swapped], self._feasible[swapped]

    def evaluate_policy(
        self, shocks: Shocks, new: Array, value: Array, residual: float, stay: Array | None
    ) -> None:
        """Howard steps as in `bellman`, with the correction to `value` interpolated linearly."""
        kernels, shape, discount = device.current(), self.choices.shape, self.grid_search.discount
        xp, gain, x, y = kernels.xp, (new - value) / residual, self.x, self.y
        infeasible = new == -np.inf
        if device.number(infeasible.any()):
            # Infeasible states copy a feasible one's choice, so as not to hold up convergence.
            source = (~infeasible).argmax()
            for array, filler in ((x, x.take(source)), (y, y.take(source)), (gain, 0.0)):
                xp.copyto(array, filler, where=infeasible)
        is_common = isinstance(discount, float) and stay is None
        if is_common:
            factor = xp.full((1, 1), discount, dtype=np.float32)
        elif stay is not None:
            factor = discount * stay
        else:  # interpolate the discount factor at each state's choice
            factor, by_choice = xp.zeros_like(x), discount.reshape(len(x), -1)
            over_choices = Lottery.at(x, y, shape)
            kernels.lottery_step(factor, xp.ones((1, 1)), by_choice, over_choices, factor)
        node_shape = shape if self.choices.x_is_state else (1, shape[1])
        lottery = Lottery.at(x, y, node_shape, factor.dtype)

        def step(flow: Array, expected: Array, out: Array) -> None:
            kernels.lottery_step(flow, factor, expected, lottery, out)

        def discounted_expectation(flat: Array) -> Array:
            out = xp.zeros_like(gain)
            step(out, shocks.expect(flat.reshape(gain.shape)), out)
            return out.ravel()

        if is_common:
            flow = gain.astype(np.float32)
            correction = bellman.howard_steps(shocks, flow, step, discount, _EVALUATION_ACCURACY)
        else:
            solution = bicgstab(discounted_expectation, gain.ravel(), _EVALUATION_ACCURACY / 10)
            correction = gain if solution is None else solution
        value += residual * correction.reshape(gain.shape).astype(float)


class Lottery(NamedTuple):
    """Young's (2010) lottery over the four grid points around a position (x, y).

    From the flat point `corner`, a firm moves by strides[0] with probability `p_x`, and
    independently by strides[1] with probability `p_y`. Its expected position is then (x, y).
    """

    corner: Array
    p_x: Array
    p_y: Array
    strides: tuple[int, int]

    @classmethod
    def at(cls, x: Array, y: Array, shape: Shape, dtype: type = float) -> "Lottery":
        """The lottery on a grid of this shape. x is ignored if its axis has one point."""
        x = x if shape[0] > 1 else 0 * x
        xp = device.of(x).xp
        i = xp.minimum(x.astype(np.int32), max(shape[0] - 2, 0))
        j = xp.minimum(y.astype(np.int32), max(shape[1] - 2, 0))
        p_x, p_y = (x - i).astype(dtype, copy=False), (y - j).astype(dtype, copy=False)
        strides = shape[1] if shape[0] > 1 else 0, 1 if shape[1] > 1 else 0
        return cls(i * shape[1] + j, p_x, p_y, strides)
