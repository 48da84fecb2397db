"""The Jacobian of the moments, by central differences whose step is checked.

Steps are shares of each parameter's value, so bounds that do not bind change nothing.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from firmfit.estimation.objective import Objective

_FIRST_STEP = 0.04
_AGREEMENT = 0.01  # between the derivatives at a step and at a quarter of it
_TOLERABLE_NOISE = 0.1  # the same, where narrower steps agree no better
_NEGLIGIBLE_JUMP = 0.2  # in standard errors of a moment


@dataclass(frozen=True)
class Column:
    """The moments' derivative by one parameter, and an estimate of its numerical `error`.

    by_step: the derivative at each step that was tried, from the widest.
    jumps: whether the moments are not smooth, so that `step` is a wide one.
    """

    derivative: np.ndarray
    error: np.ndarray
    step: float
    by_step: dict[float, np.ndarray]
    jumps: bool = False


def jacobian(objective: Objective, point: np.ndarray) -> list[Column | None]:
    """Each parameter's column, or None if the model has no solution on either side.

    Of the objective it uses only the weights, to say how large a difference in the moments is.
    """
    model = objective.model
    axes = [_Axis(objective, point, j) for j in range(len(point))]
    model.progress.stage("Computing the Jacobian")
    steps = [(axis, share * axis.first_step) for axis in axes for share in (1, -1, 0.25, -0.25)]
    model([point, *(axis.moved(step) for axis, step in steps)])  # all at once, for the workers
    return model.side_by_side(_column, axes)


def wide_jacobian(objective: Objective, point: np.ndarray) -> list[Column | None]:
    """For a slow model whose moments ripple: one set of wide differences."""
    axes = [_Axis(objective, point, j) for j in range(len(point))]
    objective.model.progress.stage("Computing the Jacobian")
    return objective.model.side_by_side(lambda axis: _mean_column(axis, axis.wide_step(4)), axes)


class _Axis:
    """The moments along one parameter."""

    def __init__(self, objective: Objective, point: np.ndarray, index: int) -> None:
        self.objective, self.point, self.index = objective, point, index
        space = objective.model.space
        value, low, high = space.vector(point)[index], space.low[index], space.high[index]
        self.range = high - low
        self.scale = space.sizes(point)[index]
        room, step = min(value - low, high - value), _FIRST_STEP * self.scale
        self.first_step = 0.999 * room if step / 4 < room < step else step
        self.moved = partial(space.moved, point, index)
        self.tried: dict[float, np.ndarray] = {}

    def secants(self, *steps: float) -> np.ndarray:
        """(m(θ + h) - m(θ)) / h for each h; NaN where that is not allowed, or has no solution."""
        centre, *rows = self.objective.model([self.point, *map(self.moved, steps)])
        return np.asarray((rows - centre) / np.array(steps)[:, None])

    def derivative(self, step: float) -> np.ndarray | None:
        """The central difference or, with one side missing, the one-sided one of second order."""
        sides = self.secants(step, -step)
        derivative = sides.mean(axis=0)
        for sign, secant in zip((1, -1), sides, strict=True):
            if np.isnan(derivative[0]) and not np.isnan(secant[0]):
                derivative = 2 * self.secants(sign * step / 2)[0] - secant
        if np.isnan(derivative[0]):
            return None
        self.tried[step] = derivative
        return np.asarray(derivative)

    def wide_step(self, multiple: float) -> float:
        return float(min(multiple * _FIRST_STEP * self.scale, self.range / 4))

    def size(self, change: np.ndarray) -> float:
        """The length of a change in the moments, in their standard errors."""
        weighted = self.objective.weight_sqrt @ change
        return float(np.linalg.norm(weighted) / np.sqrt(self.objective.unit))

    def column(
        self, derivative: np.ndarray, error: np.ndarray, step: float, jumps: bool = False
    ) -> Column:
        by_step = dict(sorted(self.tried.items(), reverse=True))
        return Column(derivative, error, step, by_step, jumps)


def _column(axis: _Axis) -> Column | None:
    """Divide the step by 4 until two derivatives agree, then extrapolate (Richardson 1911).

    Where the moments are smooth, each division cuts the disagreement 16-fold.
    """
    column = None
    for step in axis.first_step / 4.0 ** np.arange(8):
        wide, narrow = axis.derivative(step), axis.derivative(step / 4)
        if wide is None or narrow is None:
            continue
        sides = [side for side in axis.secants(step, -step) if not np.isnan(side[0])]
        if not np.any(sides):
            return _flat_column(axis, step)
        # Where the moments turn, the derivative is zero and the secants give the scale.
        size = max(axis.size(narrow), 0.01 * axis.size(sides[0]), 1e-300)
        disagreement = axis.size(wide - narrow)
        if disagreement <= _AGREEMENT * size:
            return axis.column(narrow + (narrow - wide) / 15, (narrow - wide) / 15, step)
        # Narrower steps would only fall between the jumps of single simulated firms.
        jump = disagreement * step / 2
        if jump < axis.objective.noise:
            noisy = axis.column(wide, (wide - narrow) / 4, step)
            is_close = disagreement <= 2 * _TOLERABLE_NOISE * size
            return noisy if is_close else _wide_column(axis, jumps=False) or noisy
        column, narrowest = axis.column(narrow, narrow - wide, step), axis.derivative(step / 16)
        if narrowest is None:
            continue
        remaining = axis.size(narrow - narrowest)
        is_noisy = remaining > disagreement / 2
        if is_noisy and disagreement <= _TOLERABLE_NOISE * size:
            return axis.column(wide, wide - narrow, step)
        # Between two jumps narrow steps agree, on a slope that leaves the jumps out.
        departures = [axis.objective.weight_sqrt @ (side - narrow) for side in sides]
        is_between_jumps = (
            disagreement > max(100 * remaining, _TOLERABLE_NOISE * size)
            and departures[0] @ departures[-1] > 0
            and min(axis.size(side - narrow) for side in sides) > _TOLERABLE_NOISE * size
        )
        if is_noisy or is_between_jumps:
            return _wide_column(axis, jump > _NEGLIGIBLE_JUMP) or column
    return column


def _flat_column(axis: _Axis, step: float) -> Column:
    """No moment moves nearby. Either the parameter has no effect, or its jumps are far apart."""
    zeros = axis.tried[step]
    sides = axis.secants(axis.range / 5, -axis.range / 5)
    moves = [side.any() for side in sides if not np.isnan(side[0])]
    wide = _wide_column(axis, jumps=True) if moves and all(moves) else None
    return wide or axis.column(zeros, zeros, step)


def _mean_column(axis: _Axis, step: float) -> Column | None:
    """The mean of three differences, at `step` and at two steps somewhat narrower."""
    found = [axis.derivative(share * step) for share in (1, 0.8, 0.6)]
    derivatives = [derivative for derivative in found if derivative is not None]
    if len(derivatives) < 2:
        return None
    mean = np.mean(derivatives, axis=0)
    error = max((derivative - mean for derivative in derivatives), key=axis.size)
    return axis.column(mean, error, step)


def _wide_column(axis: _Axis, jumps: bool) -> Column | None:
    """Wide steps, which double until the differences in `_mean_column` agree."""
    best, least, step = None, np.inf, axis.wide_step(2)
    while step < 0.6 * axis.range and least > _TOLERABLE_NOISE:
        column = _mean_column(axis, step)
        if column and column.derivative.any():
            relative_error = axis.size(column.error) / axis.size(column.derivative)
            if relative_error > 2 * least:  # curvature has taken over
                break
            if relative_error < least:
                best, least = column, relative_error
        step *= 2
    return best and axis.column(best.derivative, best.error, best.step, jumps)
