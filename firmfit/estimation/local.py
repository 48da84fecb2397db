"""Local searches that are sound on moments which move in steps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from firmfit.estimation.objective import Objective, squares

SAME_PLACE = 0.03  # of each parameter's range


@dataclass(frozen=True)
class Descent:
    point: np.ndarray
    value: float
    converged: bool

    def joins(self, other: "Descent | None") -> bool:
        """Whether it has come to where a better descent ended."""
        if other is None or self.value < other.value:
            return False
        return bool(np.abs(self.point - other.point).max() < SAME_PLACE)


@dataclass(frozen=True)
class Effort:
    """Lengths are fractions of each parameter's range."""

    first_step: float
    last_step: float
    gain: float  # a round that lowers the objective by a smaller share of it has stalled
    evaluations: int
    leader: Descent | None = None  # a descent that joins it would only retrace its last steps


def least_squares(objective: Objective, start: np.ndarray, effort: Effort) -> Descent:
    """Gauss-Newton in a trust region, on slopes taken across a stencil that only shrinks once
    it stops paying (Kelley's implicit filtering). Wide stencils see through the steps."""
    used = 0

    def evaluate(points: list[np.ndarray]) -> np.ndarray:
        nonlocal used
        used += len(points)
        return objective.residuals(points)

    point, [residual] = start, evaluate([start])
    width, radius, side = effort.first_step, 4 * effort.first_step, 1.0
    while used < effort.evaluations:
        before, origin = float(squares(residual)), point
        here = Descent(point, before, True)
        if before <= objective.floor or here.joins(effort.leader):
            return here
        last = width <= effort.last_step
        slopes, probes = _slopes(evaluate, point, residual, width * side, both_sides=last)
        probes.append(_descend(evaluate, point, residual, slopes, radius, width, effort.gain))
        point, residual = min(
            [(point, residual), *probes], key=lambda pair: float(squares(pair[1]))
        )
        gain, moved = 1 - squares(residual) / before, float(np.abs(point - origin).max())
        # Small gains within the last stencil come from picking among the steps.
        if last and (gain < effort.gain or (moved < 2 * effort.last_step and gain < 0.5)):
            return Descent(point, float(squares(residual)), True)
        if gain < 0.05 or moved < width:
            width = max(width / 3, 1e-6)
        radius, side = min(max(2 * moved, 4 * width), 0.5), -side
    return Descent(point, float(squares(residual)), False)


Evaluate = Callable[[list[np.ndarray]], np.ndarray]
Probe = tuple[np.ndarray, np.ndarray]


def _slopes(
    evaluate: Evaluate, point: np.ndarray, residual: np.ndarray, step: float, both_sides: bool
) -> tuple[np.ndarray, list[Probe]]:
    """Secants along each axis, and the points tried. A flat or failed axis is tried wider."""
    slopes = np.zeros((len(residual), len(point)))
    probes: list[Probe] = []
    axes = list(range(len(point)))
    for reach in ([step, -step] if both_sides else [step], [-3 * step, 3 * step], [9 * step]):
        moves = [(axis, _within(point[axis], length)) for axis in axes for length in reach]
        points = [point + length * np.eye(len(point))[axis] for axis, length in moves]
        found = evaluate(points)
        probes += zip(points, found, strict=True)
        for axis in axes:
            solved = [
                (length, row - residual)
                for (along, length), row in zip(moves, found, strict=True)
                if along == axis and not np.isnan(row[0])
            ]
            if solved:
                slopes[:, axis] = sum(t * d for t, d in solved) / sum(t * t for t, _ in solved)
        if not (axes := [axis for axis in axes if not slopes[:, axis].any()]):
            break
    return slopes, probes


def _within(position: float, length: float) -> float:
    length = float(np.clip(length, -0.5, 0.5))
    return length if 0 <= position + length <= 1 else -length


def _descend(
    evaluate: Evaluate,
    point: np.ndarray,
    residual: np.ndarray,
    slopes: np.ndarray,
    radius: float,
    width: float,
    worthwhile: float,
) -> Probe:
    """Steps on one set of slopes, kept current by Broyden's update for as long as they work."""
    misses = 0
    for _ in range(2 * len(point) + 2):
        step = _trust_step(slopes, residual, point, radius)
        promised = float(squares(residual) - squares(residual + slopes @ step))
        if promised <= 0.1 * worthwhile * squares(residual):
            break
        trial = np.clip(point + step, 0, 1)
        [found] = evaluate([trial])
        delivered, length = float(squares(residual) - squares(found)), float(np.abs(step).max())
        # A secant shorter than the stencil would put the steps' noise back into the slopes.
        if (
            length >= width / 2
            and not np.isnan(found[0])
            and squares(found) < 4 * squares(residual)
        ):
            slopes = slopes + np.outer(found - residual - slopes @ step, step) / (step @ step)
        if delivered > 0:
            point, residual = trial, found
        if delivered > 0.25 * promised:
            radius = min(max(radius, 2 * length), 0.5)
        else:
            radius, misses = length / 2.5, misses + 1
            if misses == 3:
                break
    return point, residual


def _trust_step(
    slopes: np.ndarray, residual: np.ndarray, point: np.ndarray, radius: float
) -> np.ndarray:
    """Levenberg and Marquardt's step within the cube, damped just enough to stay in `radius`."""
    from scipy.optimize import lsq_linear

    scale = float(np.abs(slopes).max())
    if scale == 0:
        return np.zeros_like(point)
    gap = np.concatenate([-residual / scale, np.zeros_like(point)])

    def damped(log_damping: float) -> np.ndarray:
        matrix = np.vstack([slopes / scale, 10**log_damping * np.eye(len(point))])
        return np.asarray(lsq_linear(matrix, gap, (-point, 1 - point), "bvls", tol=1e-14).x)

    low, high = -8.0, 4.0
    if np.abs(step := damped(low)).max() <= radius:
        return step
    for _ in range(9):
        middle = (low + high) / 2
        low, high = (low, middle) if np.abs(damped(middle)).max() <= radius else (middle, high)
    return damped(high)


def _simplex(algorithm: str, objective: Objective, start: np.ndarray, effort: Effort) -> Descent:
    import nlopt

    best = Descent(start, float(objective.values([start])[0]), False)
    interrupted: list[BaseException] = []
    optimiser = nlopt.opt(getattr(nlopt, algorithm), len(start))

    def value(point: np.ndarray, _: np.ndarray) -> float:
        nonlocal best
        try:
            found = float(objective.values([point])[0])
        except BaseException as error:  # nlopt would turn it into one of its own
            interrupted.append(error)
            optimiser.force_stop()
            return np.inf
        best = Descent(point.copy(), found, False) if found < best.value else best
        if best.joins(effort.leader):
            optimiser.force_stop()
        return found

    optimiser.set_min_objective(value)
    optimiser.set_lower_bounds(0.0)
    optimiser.set_upper_bounds(1.0)
    optimiser.set_initial_step(2 * effort.first_step)
    optimiser.set_xtol_abs(effort.last_step / 10)
    optimiser.set_stopval(objective.floor)
    optimiser.set_maxeval(4 * effort.evaluations)  # without slopes, each evaluation tells less
    try:
        optimiser.optimize(start)
    except (nlopt.ForcedStop, nlopt.RoundoffLimited):
        if interrupted:
            raise interrupted[0] from None
    return Descent(
        best.point, best.value, optimiser.last_optimize_result() != nlopt.MAXEVAL_REACHED
    )


LOCAL_STEPS: dict[str, Callable[[Objective, np.ndarray, Effort], Descent]] = {
    "least-squares": least_squares,
    "nelder-mead": partial(_simplex, "LN_NELDERMEAD"),
    "subplex": partial(_simplex, "LN_SBPLX"),
}
