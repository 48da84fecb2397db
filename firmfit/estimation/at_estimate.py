"""Inference at the search's best point, in the notation of `inference`."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from firmfit.estimation import inference
from firmfit.estimation.correction import Corrected
from firmfit.estimation.fit import MomentFit, Parameter, as_matrix, finite_or_none
from firmfit.estimation.inference import ChiSquare, MomentErrors
from firmfit.estimation.intervals import Interval, Intervals
from firmfit.estimation.jacobian import Column, jacobian, wide_jacobian
from firmfit.estimation.objective import Objective
from firmfit.estimation.problem import Problem
from firmfit.estimation.space import Space

NOT_IDENTIFIED, WEAKLY_IDENTIFIED = "not identified", "weakly identified"
ON_CONSTRAINT = "on a constraint"
_BINDING = 1e-6  # the distance in the cube at which a bound or a constraint binds


def infer(
    problem: Problem, final: Corrected, other_optima: Sequence[np.ndarray], until: np.ndarray | None
) -> tuple[dict[str, Any], list[str]]:
    """The fields of a Fit that describe the estimate, and the parameters in which moments jump."""
    objective, point = final.objective, final.best.point
    space, R, names = objective.model.space, objective.weight_sqrt, list(problem.data)
    differentiate = wide_jacobian if problem.is_brief else jacobian
    columns, zeros = differentiate(objective, point), np.zeros(len(names))
    measured_G = np.column_stack([column.derivative if column else zeros for column in columns])
    G_errors = np.column_stack([column.error if column else zeros for column in columns])
    steps = np.array([column.step if column else np.nan for column in columns])
    kept, identified = inference.rank_condition(measured_G, G_errors, R)
    G = measured_G * kept
    sensitivity = np.where(identified[:, None], inference.sensitivity(G, R), np.nan)
    fitted = objective.model([point])[0] + final.difference
    gaps = np.array(list(problem.data.values())) - fitted

    se, t = np.full(space.size, np.nan), np.full(len(names), np.nan)
    covariance = np.full((space.size, space.size), np.nan)
    intervals: Sequence[Interval | None] = [None] * space.size
    j_test, errors_by_step = None, {}
    if errors := problem.errors_at(space.values(point)):
        se = errors.of(sensitivity)
        if errors.marginal is None:
            covariance = sensitivity @ errors.covariance @ sensitivity.T
        np.fill_diagonal(covariance, se**2)
        t, j_test = _tests(objective, point, gaps, G, steps, errors)
        wider = problem.critical_value / inference.Z_95
        ripple = float(np.linalg.norm(R @ G_errors[:, kept] * steps[kept]) / np.sqrt(space.size))
        intervals = Intervals(
            objective, point, G, steps, ripple, errors.scaled(wider), wider * se, other_optima
        ).compute(until, problem.inverts_test)
        is_weak = [interval is not None and interval.is_weak for interval in intervals]
        for j, column in enumerate(columns):
            if column and identified[j]:
                errors_by_step[space.names[j]] = _errors_by_step(j, column, G, objective, errors)
    else:  # a parameter is weak if errors of 1% in the targets would move it by half its size
        effect = np.linalg.norm(inference.partial_effects(G, R), axis=0) * space.sizes(point)
        is_weak = list(effect / 2 < np.sqrt(objective.unit))

    parameters, values = {}, space.vector(point)
    for j, (name, interval) in enumerate(zip(space.names, intervals, strict=True)):
        parameters[name] = Parameter(
            value=float(values[j]),
            se=finite_or_none(se[j]),
            bounds=list(space.bounds[name]),
            status=_status(space, point, j, identified[j], is_weak[j]),
            interval=interval.ends if interval else None,
            interval_method=interval.method if interval else None,
        )
    derivatives = np.where(np.isnan(steps), np.nan, measured_G)
    elasticities = derivatives * values / np.where(fitted, fitted, np.nan)[:, None]
    results = {
        "parameters": parameters,
        "moments": _moment_fits(problem, fitted, t),
        "objective": final.best.value,
        "converged": final.best.converged and bool(measured_G.any()),
        "j_test": j_test,
        "covariance": as_matrix(space.names, space.names, covariance),
        "critical_value": problem.critical_value,
        "worst_case": bool(errors and errors.marginal is not None),
        "jacobian": as_matrix(names, space.names, derivatives),
        "elasticities": as_matrix(names, space.names, elasticities),
        "sensitivity": as_matrix(space.names, names, sensitivity),
        "errors_by_step": errors_by_step,
    }
    return results, list(compress(space.names, [column and column.jumps for column in columns]))


def _tests(
    objective: Objective,
    point: np.ndarray,
    gaps: np.ndarray,
    G: np.ndarray,
    steps: np.ndarray,
    errors: MomentErrors,
) -> tuple[np.ndarray, ChiSquare | None]:
    """t and J. A bound or a constraint that binds counts as a restriction on the parameters."""
    from scipy.linalg import null_space

    space, R = objective.model.space, objective.weight_sqrt
    is_free = G.any(axis=0) & (np.minimum(point, 1 - point) >= _BINDING)
    G, steps = G[:, is_free], steps[is_free]
    if len(normals := _binding_normals(space, point)) and is_free.any():
        # The directions along the constraints, in units of each parameter's step.
        G = G * steps @ null_space((normals / space.derivatives(point))[:, is_free] * steps)
        steps = np.ones(G.shape[1])
    restrictions = len(gaps) - G.shape[1]
    G = G[:, inference.can_close_gaps(gaps, G, R, steps, objective.unit)]
    t = inference.t_statistics(gaps, G, R, errors)
    if not restrictions or errors.marginal is not None or inference.is_singular(errors.covariance):
        return t, None
    return t, ChiSquare.of(inference.j_statistic(gaps, G, R, errors.covariance), restrictions)


def _binding_normals(space: Space, point: np.ndarray) -> np.ndarray:
    normals = space.normals(point)
    return np.asarray(normals[space.slacks(point) < _BINDING * np.linalg.norm(normals, axis=1)])


def _status(space: Space, point: np.ndarray, j: int, is_identified: bool, is_weak: bool) -> str:
    flags = []
    if not is_identified:
        flags.append(NOT_IDENTIFIED)
    elif is_weak:
        flags.append(WEAKLY_IDENTIFIED)
    if min(point[j], 1 - point[j]) < _BINDING:
        flags.append("on its upper bound" if point[j] > 0.5 else "on its lower bound")
    if _binding_normals(space, point)[:, j].any():
        flags.append(ON_CONSTRAINT)
    return "; ".join(flags)


def _errors_by_step(
    j: int, column: Column, G: np.ndarray, objective: Objective, errors: MomentErrors
) -> dict[str, float | None]:
    """Parameter j's standard error with its derivative at each step, as a share of its range."""
    space, by_step, G = objective.model.space, {}, G.copy()
    for step, derivative in column.by_step.items():
        G[:, j] = derivative
        [se] = errors.of(inference.sensitivity(G, objective.weight_sqrt)[[j]])
        by_step[f"{step / (space.high[j] - space.low[j]):.3g}"] = finite_or_none(se)
    return by_step


def _moment_fits(problem: Problem, fitted: np.ndarray, t: np.ndarray) -> dict[str, MomentFit]:
    moments, errors = {}, problem.data_errors
    for i, (name, data) in enumerate(problem.data.items()):
        se = None if errors is None else float(errors[i])
        fits = abs(data - fitted[i]) <= (0.1 * abs(data) if se is None else 2 * se)
        moments[name] = MomentFit(
            float(data), float(fitted[i]), se, finite_or_none(t[i]), bool(fits)
        )
    return moments
