"""Finishes an estimate on a fine grid, with only a few solves there.

The fine grid's moments differ from the main grid's by an amount that changes slowly with the
parameters. So it is measured at the estimate and added to the main grid's moments, the estimate is
found again, and this is repeated. That is defect correction (Stetter 1978).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from firmfit.estimation.gauss_newton import LocalResult
from firmfit.estimation.objective import Evaluations, Objective

_MAX_ROUNDS = 10
_SETTLED = 0.1  # in standard errors
_SETTLED_WITHOUT_ERRORS = 1.0  # in percent of the targets, which is the size of a grid's ripples
_FAR = 0.02  # of a parameter's range


@dataclass(frozen=True)
class Corrected:
    """The minimum `best` of `objective`, whose data are less the fine grid's `difference`.

    measured_at: where that difference is from; None if the fine grid had no solution.
    last_move: of the fitted moments in the last round, in standard errors.
    """

    objective: Objective
    best: LocalResult
    difference: np.ndarray
    measured_at: np.ndarray | None = None
    last_move: float = np.inf
    has_settled: bool = False


def correct(
    start: Corrected,
    fine: Evaluations,
    minimise: Callable[[Objective, LocalResult], LocalResult],
    has_errors: bool,
) -> Corrected:
    """If the rounds do not settle, the result is the point that fitted best on the fine grid."""
    current, model, data = start, start.objective.model, start.objective.data + start.difference
    solved: list[Corrected] = []  # at the points that were solved on the fine grid
    rounds: list[tuple[np.ndarray, np.ndarray]] = []  # each one's result, and move of the residuals
    tolerance, setbacks = _SETTLED if has_errors else _SETTLED_WITHOUT_ERRORS, 0
    for number in range(1, _MAX_ROUNDS + 1):
        model.progress.stage(f"Correcting to the fine grid, round {number}")
        point = _next_point(model, current.best.point, rounds)
        [difference] = fine([point]) - model([point])
        if np.isnan(difference[0]):
            break
        objective = replace(current.objective, data=data - difference)
        unmoved = replace(current.best, point=point, value=objective.value(point))
        allowance = objective.unit * (1 + objective.noise) ** 2
        # One round may overshoot along a flat valley. A second means that the moments jump.
        setbacks += bool(solved and unmoved.value > 1.01 * solved[-1].best.value + allowance)
        if setbacks == 2:
            break
        best = minimise(objective, unmoved)
        before, after = objective.residuals([point, best.point])
        rounds.append((best.point, after - before))
        # With optimal weights, no parameter has moved by more of its standard error than this.
        move = float(np.linalg.norm(after - before) / np.sqrt(objective.unit))
        # A poor fit makes the objective's ripples larger, in proportion to its residuals.
        ripples = max(1, np.sqrt(best.value / objective.unit) / 3)
        has_settled = bool(move < ripples * (tolerance + objective.noise / 2))
        # The rounds follow the main grid's slopes. If those are wrong, they can come to rest at a
        # point that fits worse on the fine grid than one they have passed.
        if has_settled and any(best.value > 1.01 * s.best.value + allowance for s in solved):
            break
        solved.append(Corrected(objective, unmoved, difference, point, move, has_settled))
        current = replace(solved[-1], best=best)
        if has_settled and np.abs(best.point - point).max() < _FAR:
            return current
        # It has gone far along a flat direction, away from where the grids were compared. That is
        # worth another round only on the way to an exact fit.
        if has_settled and best.value > unmoved.value / 10:
            return replace(current, best=replace(unmoved, converged=best.converged))
    if not solved:
        return replace(start, best=minimise(start.objective, start.best))
    return min(solved, key=lambda result: result.best.value)


def _next_point(
    model: Evaluations, point: np.ndarray, rounds: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Where the rounds are heading, by a secant step through the last two (Anderson 1965)."""
    if len(rounds) < 2:
        return point
    (earlier, earlier_move), (_, move) = rounds[-2:]
    change = move - earlier_move
    factor = np.clip(-(move @ change) / (change @ change or 1.0), -0.5, 2.0)
    ahead = np.clip(point + factor * (point - earlier), 0, 1)
    return point if np.isnan(model([ahead])).any() else ahead
