"""The simulated method of moments, for any function from parameters to moments."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from firmfit.errors import InputError
from firmfit.estimation import inference
from firmfit.estimation.diagnostics import NOT_IDENTIFIED, WEAK, fits, warnings
from firmfit.estimation.fit import Fit, Matrix, MomentFit, Parameter, Restart
from firmfit.estimation.jacobian import Column, along_ridges, jacobian, roughness
from firmfit.estimation.journal import Journal
from firmfit.estimation.objective import Evaluations, Objective
from firmfit.estimation.search import Found, Search, search
from firmfit.estimation.space import Space
from firmfit.estimation.workers import Function, Runner
from firmfit.progress import Progress

_ON_BOUND = 1e-4  # of the range


@dataclass(frozen=True)
class Problem:
    """function: the model's moments, in the order of `data`; it may raise ModelError.

    covariance: of the data's moments; without it there are no standard errors.
    noise: the covariance that simulation adds to the model's moments, at given parameters.
    """

    function: Function
    bounds: Mapping[str, Sequence[float]]
    data: Mapping[str, float]
    weights: np.ndarray
    weights_name: str
    covariance: np.ndarray | None = None
    noise: Callable[[Mapping[str, float]], np.ndarray] | None = None


def estimate(
    problem: Problem,
    how: Search,
    seed: int,
    runner: Runner,
    progress: Progress,
    journal: tuple[Path, Mapping[str, Any]] | None = None,
) -> Fit:
    """`journal` is a folder, and whatever identifies the function: its code and its settings."""
    space = Space(problem.bounds)
    if len(problem.data) < space.size:
        raise InputError(
            f"There are fewer moments ({len(problem.data)}) than parameters to estimate "
            f"({space.size}: {', '.join(space.names)}). Target more moments, or fix some "
            "parameters."
        )
    record = None
    if journal is not None:
        identity = {
            "data moments": list(problem.data.items()),
            "weights": [float(f"{weight:.9g}") for weight in problem.weights.ravel()],
            "bounds": list(space.bounds.items()),
            "search settings": asdict(how),
            "seed": seed,
        }
        record = Journal(journal[0], {**journal[1], **identity})
    model = Evaluations(problem.function, space, len(problem.data), runner, progress, record)
    objective = Objective(model, np.array(list(problem.data.values())), problem.weights)
    found = search(objective, how, seed)
    return _infer(problem, objective, found, jacobian(model, found.best.point, objective.root))


def _infer(
    problem: Problem, objective: Objective, found: Found, columns: list[Column | None]
) -> Fit:
    model, root, point = objective.moments, objective.root, found.best.point
    space, names = model.space, list(problem.data)
    values, units, [fitted] = space.values(point), space.units(point), model([point])
    flat = np.zeros(len(names))
    measured = np.column_stack([c.slope if c else flat for c in columns])
    noise = [c.noise if c else flat[None] for c in columns]
    known = inference.identified(measured, noise)
    slopes, unseen = inference.less_noise(measured, noise, point)
    weak = inference.drowned(slopes, noise, root)
    on_bound = np.minimum(point, 1 - point) < _ON_BOUND
    gaps, jumps = objective.data - fitted, roughness(columns, len(names))

    covariance = np.full((space.size, space.size), np.nan)
    data_errors = t = np.full(len(names), np.nan)
    test, by_step = None, {}
    if problem.covariance is None:
        # With no errors to go by, a parameter is weak if its whole range hardly moves the fit.
        reach = np.linalg.norm(inference.own_effects(slopes, root), axis=0)
        weak |= reach < 0.005 * np.linalg.norm(root @ objective.data)
        # Or if the grid's jumps alone leave a 95% interval over a tenth of its range.
        weak |= ~(np.diag(inference.sandwich(slopes, root, jumps + unseen)) < 0.025**2)
    else:
        correction = along_ridges(model, point, columns, known & ~weak & ~on_bound, root)
        measured, slopes = measured + correction, slopes + correction
        spread = problem.covariance + (problem.noise(values) if problem.noise else 0) + jumps
        covariance = inference.sandwich(slopes, root, spread + unseen)
        weak |= ~(np.diag(covariance) < 0.25)  # a 95% interval twice as wide as the bounds
        data_errors = np.sqrt(np.diag(problem.covariance))
        # A parameter held at its bound cannot move to close a gap.
        free = slopes[:, ~on_bound]
        t = inference.t_statistics(gaps, free, root, spread)
        # The grid's jumps would make collinear moments look distinct, and add a degree of freedom.
        collinear = inference.singular(problem.covariance) or inference.singular(spread)
        test = None if collinear else inference.j_test(gaps, free, spread)
        by_step = {
            name: _errors_by_step(column, index, slopes, root, spread + unseen, units[index])
            for index, (name, column) in enumerate(zip(space.names, columns, strict=True))
            if column and known[index] and not weak[index]
        }
    usable = np.where(known & ~weak, units, np.nan)
    covariance = covariance * np.outer(usable, usable)

    parameters = {}
    for i, name in enumerate(space.names):
        status = [NOT_IDENTIFIED] if not known[i] else [WEAK] if weak[i] else []
        status += [f"on its {'upper' if point[i] > 0.5 else 'lower'} bound"] if on_bound[i] else []
        error = _number(np.sqrt(covariance[i, i]))
        parameters[name] = Parameter(
            values[name], error, list(space.bounds[name]), "; ".join(status)
        )
    moments = {
        name: MomentFit(data, ours, _number(se), _number(t[i]), fits(data, ours, _number(se)))
        for i, (name, data, ours, se) in enumerate(
            zip(names, objective.data.tolist(), fitted.tolist(), data_errors, strict=True)
        )
    }
    natural = np.where([c is not None for c in columns], measured / units, np.nan)
    elasticities = natural * list(values.values()) / np.where(fitted, fitted, np.nan)[:, None]
    fit = Fit(
        parameters=parameters,
        moments=moments,
        objective=found.best.value,
        converged=found.best.converged and bool(measured.any()),
        evaluations=model.count,
        weights=problem.weights_name,
        j_test=test,
        restarts=[Restart(end.value, space.values(end.point)) for end in found.ends],
        restarts_agreeing=found.agreeing,
        failures=model.failures,
        covariance=_matrix(space.names, space.names, covariance),
        jacobian=_matrix(names, space.names, natural),
        elasticities=_matrix(names, space.names, elasticities),
        sensitivity=_matrix(
            space.names, names, inference.sensitivity(slopes, root) * usable[:, None]
        ),
        errors_by_step=by_step,
        surrogate_r_squared=(
            {}
            if found.r_squared is None
            else dict(zip(names, found.r_squared.tolist(), strict=True))
        ),
        warnings=[],
    )
    fit.warnings.extend(warnings(fit, found, columns, model))
    return fit


def _errors_by_step(
    column: Column,
    index: int,
    slopes: np.ndarray,
    root: np.ndarray,
    spread: np.ndarray,
    unit: float,
) -> dict[str, float | None]:
    errors = {}
    for window, slope in column.by_window.items():
        other = slopes.copy()
        other[:, index] += slope - column.slope
        variance = inference.sandwich(other, root, spread)[index, index]
        errors[f"{window:g}"] = _number(unit * np.sqrt(variance))
    return errors


def _number(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _matrix(rows: Iterable[str], columns: Sequence[str], numbers: np.ndarray) -> Matrix:
    return {
        name: dict(zip(columns, map(_number, row), strict=True))
        for name, row in zip(rows, numbers, strict=True)
    }
