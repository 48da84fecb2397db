"""The default local search: Levenberg-Marquardt, with Broyden's update of the Jacobian."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from firmfit.estimation.objective import Objective, sum_of_squares
from firmfit.estimation.space import Space

SAME_POINT = 0.02  # all distances here are shares of the parameters' ranges
_FIRST_RADIUS = 0.25
_WIDE_STEP = 0.04  # of a finite difference that is to span jumps or ripples
_SMALLEST_STEP = 1e-7
_SLOW, _SLOW_ROUNDS = 0.1, 3  # a fall in the objective, in its unit, and the rounds in a row
_ROUNDS_AT_EDGE = 2  # of finite differences, in a row, that meet points without a solution


@dataclass(frozen=True)
class LocalResult:
    """Where a local search ended. `jacobian` is that of the residuals, if the method has one.

    is_paused: whether it stopped for now, as `LocalSettings.may_pause` allows.
    """

    point: np.ndarray
    value: float  # of the objective
    converged: bool
    jacobian: np.ndarray | None = None
    is_paused: bool = False

    def has_reached(self, known: Sequence["LocalResult"], space: Space) -> bool:
        """Whether it is at one of the `known` points, and fits no better."""
        return any(
            self.value >= other.value and space.distance(self.point, other.point) < SAME_POINT
            for other in known
        )


@dataclass(frozen=True)
class LocalSettings:
    """step: of the first finite differences. tolerance: see `negligible`.

    goal: an objective that is low enough to stop at.
    known: optima at which to stop, since a search that gets there would only retrace steps.
    fixed: a parameter that keeps its value. jacobian: one from a nearby point, to begin with.
    may_pause: whether to stop at the edge of a region with no solution, along which steps are tiny.
    """

    step: float
    tolerance: float
    max_evaluations: int
    goal: float = 0.0
    known: tuple[LocalResult, ...] = ()
    fixed: int | None = None
    jacobian: np.ndarray | None = None
    may_pause: bool = False

    def negligible(self, value: float, objective: Objective) -> float:
        """A fall in the objective that is not worth a step. Near an exact fit, every fall is.

        Simulated moments move in tiny steps, so nor is one that is far below their error.
        """
        least = max(self.tolerance, (objective.noise / 10) ** 2) * objective.unit
        return max(min(10 * least * value / objective.unit, least), self.tolerance * value / 10)


def gauss_newton(objective: Objective, start: np.ndarray, settings: LocalSettings) -> LocalResult:
    """Minimise the sum of squared residuals r(x) in a trust region (Moré 1978).

    Each step also corrects the Jacobian along its own direction (Broyden 1965), so finite
    differences are needed only when steps begin to fail, and to confirm convergence. If steps fail
    even then, the moments may jump or ripple. Wide differences are tried next, and narrow ones
    last, as in implicit filtering (Kelley 2011).
    """
    search = _Descent(objective, start, settings)
    step, stalls, value_at_stall, slow_rounds = settings.step, 0, np.inf, 0
    while search.evaluations < settings.max_evaluations:
        before = search.result()
        is_fresh = search.jacobian is None
        if is_fresh and not search.is_done():
            search.differentiate(step, central=stalls > 0)
            if settings.may_pause and search.rounds_at_edge == _ROUNDS_AT_EDGE:
                return replace(search.result(converged=False), is_paused=True)
        expected_fall = search.take_steps()
        if search.is_done():
            return search.result()
        # Among ripples, a search can creep along a flat valley for hundreds of evaluations.
        is_slow = before.value - search.value < min(_SLOW * objective.unit, before.value / 2)
        slow_rounds = slow_rounds + 1 if is_slow and is_fresh else 0
        if slow_rounds >= _SLOW_ROUNDS and value_at_stall < np.inf:
            return search.result()
        negligible = settings.negligible(search.value, objective)
        moved = objective.model.space.distance(before.point, search.point)
        # Steps that fail within the span of the differences have met a jump or a ripple.
        is_stuck = search.radius < step and search.value > 0.98 * before.value
        if is_fresh and (before.value - search.value <= negligible or is_stuck):
            if expected_fall <= 30 * negligible and step <= settings.step:
                return search.result()
            stalls = 1 if search.value < 0.9 * value_at_stall else stalls + 1
            if stalls == 3:
                return search.result()
            value_at_stall, search.radius = search.value, 2 * _WIDE_STEP
            step = _WIDE_STEP if stalls == 1 else settings.step / 10
        elif is_fresh:
            stalls = 0 if search.value < 0.9 * value_at_stall else stalls
            step = max(min(step, moved), _SMALLEST_STEP)
            search.radius = max(search.radius, np.abs(search.point - before.point).max() / 2)
        search.last_jacobian, search.jacobian = search.jacobian, None
    return search.result(converged=False)


class _Descent:
    def __init__(self, objective: Objective, start: np.ndarray, settings: LocalSettings) -> None:
        self.objective, self.settings, self.evaluations = objective, settings, 0
        self.point, self.residual = start, self._evaluate([start])[0]
        self.jacobian = self.last_jacobian = settings.jacobian
        self.radius, self.rounds_at_edge = _FIRST_RADIUS, 0
        self.free = np.arange(len(start)) != settings.fixed

    @property
    def value(self) -> float:
        return float(sum_of_squares(self.residual))

    def result(self, converged: bool = True) -> LocalResult:
        jacobian = self.last_jacobian if self.jacobian is None else self.jacobian
        return LocalResult(self.point, self.value, converged, jacobian)

    def is_done(self) -> bool:
        if not max(self.settings.goal, self.objective.floor) < self.value < np.inf:
            return True
        return not self.free.any() or self.result().has_reached(
            self.settings.known, self.objective.model.space
        )

    def _evaluate(self, points: list[np.ndarray]) -> np.ndarray:
        self.evaluations += len(points)
        return self.objective.residuals(points)

    def differentiate(self, step: float, central: bool) -> None:
        """Finite differences. A flat or failed axis is tried again, at wider steps."""
        size, ranges = len(self.point), self.objective.model.space.local_ranges(self.point)
        self.jacobian = jacobian = np.zeros((len(self.residual), size))
        axes, best = np.flatnonzero(self.free).tolist(), (self.point, self.residual)
        wide, is_at_edge = max(2 * step, _WIDE_STEP / 2), False
        for steps in ([step, -step] if central else [step], [-step], [wide, -wide], [0.2, -0.2]):
            moves = [
                (axis, self._allowed_step(axis, h * ranges[axis])) for axis in axes for h in steps
            ]
            points = [self.point + h * np.eye(size)[axis] for axis, h in moves]
            rows = self._evaluate(points)
            is_at_edge |= bool(np.isnan(rows).any())
            for axis in axes:
                solved = [
                    (h, row - self.residual)
                    for (along, h), row in zip(moves, rows, strict=True)
                    if along == axis and not np.isnan(row[0])
                ]
                if solved:
                    total = sum(h * change for h, change in solved)
                    jacobian[:, axis] = total / sum(h * h for h, _ in solved)
            best = min([best, *zip(points, rows, strict=True)], key=lambda x: sum_of_squares(x[1]))
            axes = [axis for axis in axes if not jacobian[:, axis].any()]
            if not axes:
                break
        self.point, self.residual = best
        self.rounds_at_edge = self.rounds_at_edge + 1 if is_at_edge else 0

    def _allowed_step(self, axis: int, step: float) -> float:
        point = self.point + step * np.eye(len(self.point))[axis]
        return step if self.objective.model.space.allows(point) else -step

    def take_steps(self) -> float:
        """Take steps until they stop paying. Returns the fall that the first was to bring."""
        falls, failures, successes = [], 0, 0
        while not self.is_done() and self.evaluations < self.settings.max_evaluations:
            assert self.jacobian is not None
            value = self.value
            step = self._step(self.jacobian, self.point, self.residual, self.radius)
            falls.append(value - float(sum_of_squares(self.residual + self.jacobian @ step)))
            negligible = self.settings.negligible(value, self.objective)
            if falls[-1] <= negligible:
                if falls[-1] > negligible / 100:  # a last step costs little, and gains a digit
                    self._move_if_better(np.clip(self.point + step, 0, 1))
                break
            point, residual = self._try(self.jacobian, step, falls[-1])
            fall, length = value - sum_of_squares(residual), float(np.linalg.norm(step))
            if fall > -10 * value and (step := point - self.point).any():
                surprise = residual - self.residual - self.jacobian @ step
                self.jacobian = self.jacobian + np.outer(surprise, step) / (step @ step)
            if fall > 0:
                self.point, self.residual, successes = point, residual, successes + 1
            if fall > 0.6 * falls[-1]:
                self.radius = min(max(self.radius, 2 * length), 1.0)
            elif fall < 0.1 * falls[-1]:
                self.radius, failures = length / 2.5, failures + 1
                if failures >= (2 if successes else 5):
                    break
        return falls[0] if falls else 0.0

    def _move_if_better(self, point: np.ndarray) -> None:
        [residual] = self._evaluate([point])
        if sum_of_squares(residual) < self.value:
            self.point, self.residual = point, residual

    def _try(
        self, jacobian: np.ndarray, step: np.ndarray, expected_fall: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The step's end and its residuals. A step that leaves a curved valley gets a second, short
        one back into it, which is the second-order correction of Fletcher (1982)."""
        point = np.clip(self.point + step, 0, 1)
        [residual] = self._evaluate([point])
        if -np.inf < self.value - sum_of_squares(residual) < 0.1 * expected_fall:
            back = self._step(jacobian, point, residual, float(np.linalg.norm(step)) / 2)
            if self.value - sum_of_squares(residual + jacobian @ back) > expected_fall / 2:
                second_point = np.clip(point + back, 0, 1)
                [second] = self._evaluate([second_point])
                if sum_of_squares(second) < min(self.value, sum_of_squares(residual)):
                    return second_point, second
        return point, residual

    def _step(
        self, jacobian: np.ndarray, point: np.ndarray, residual: np.ndarray, radius: float
    ) -> np.ndarray:
        """The d that minimises |r + Jd|² + λ|d|² within the bounds and the constraints."""
        gradient = jacobian.T @ residual
        moves = self.free & ~((point <= 0) & (gradient > 0)) & ~((point >= 1) & (gradient < 0))
        step, scale = np.zeros_like(point), np.abs(jacobian[:, moves]).max(initial=0)
        if scale == 0:
            return step
        J, r = jacobian[:, moves] / scale, residual / scale
        damping, step[moves] = _damped_step(J, r, radius)
        matrix = np.vstack([jacobian / scale, np.sqrt(damping) * np.eye(len(point))])
        space = self.objective.model.space
        if space.allows(point + step):
            return step
        return space.least_squares_step(point, matrix, np.append(-r, 0 * point), self.free)


def _damped_step(J: np.ndarray, r: np.ndarray, radius: float) -> tuple[float, np.ndarray]:
    """The least λ at which d = -(J'J + λI)⁻¹ J'r is no longer than `radius`, and that d."""
    left, singular_values, right = np.linalg.svd(J, full_matrices=False)
    dampings = np.logspace(-16, 12, 281)
    steps = -(left.T @ r) * singular_values / (singular_values**2 + dampings[:, None])
    index = min(int(np.sum(np.linalg.norm(steps, axis=1) > radius)), len(dampings) - 1)
    return float(dampings[index]), steps[index] @ right
