"""The SMM estimator (Lee and Ingram 1991): the search, the fine grid's correction, inference."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from firmfit.errors import InputError
from firmfit.estimation import diagnostics
from firmfit.estimation.at_estimate import infer
from firmfit.estimation.correction import Corrected, correct
from firmfit.estimation.fit import Fit, GridCorrection, Optimum, Restart
from firmfit.estimation.journal import Journal
from firmfit.estimation.objective import Evaluations, Objective, matrix_sqrt
from firmfit.estimation.problem import Problem
from firmfit.estimation.search import Search, SearchResult, search, without_search
from firmfit.estimation.space import Space
from firmfit.estimation.starts import NoSolution
from firmfit.estimation.workers import Runner, SerialRunner
from firmfit.progress import Progress


@dataclass(frozen=True)
class Truth:
    """What a Monte Carlo sample is drawn from. Its intervals are traced only as far as this.

    difference: the fine grid's moments less the main grid's there.
    is_start: whether one local search from there replaces the global search.
    """

    values: Mapping[str, float]
    difference: np.ndarray
    is_start: bool


def estimate(
    problem: Problem,
    settings: Search,
    seed: int,
    runner: Runner,
    progress: Progress,
    journal: tuple[Path, Mapping[str, Any]] | None = None,
    truth: Truth | None = None,
) -> Fit:
    """Solve `problem`. `journal` is a folder, and the function's identity: code and settings."""
    space, count = Space(problem.bounds, problem.constraints), len(problem.data)
    if count < space.size:
        raise InputError(
            f"There are fewer moments ({count}) than parameters to estimate "
            f"({space.size}: {', '.join(space.names)}). Target more moments, or fix some "
            "parameters."
        )
    record = _open_journal(problem, space, settings, seed, *journal) if journal else None
    main = Evaluations(problem.function, space, count, runner, progress, record)
    # The fine grid is solved at one point at a time, so it gets all of this machine's threads.
    others = {"coarse": (problem.coarse, runner), "fine": (problem.fine, SerialRunner())}
    models = {"main": main} | {
        grid: Evaluations(function, space, count, where, progress, record, grid)
        for grid, (function, where) in others.items()
        if function is not None
    }
    for model in models.values():
        model.check_journal()
    for note in record.notes if record else ():
        progress.note(note)
    if record and record.count:
        progress.note(f"Going on from {record.count} journaled evaluations.")

    difference = truth.difference if truth else np.zeros(count)
    data = np.array(list(problem.data.values())) - difference
    objective = Objective(main, data, matrix_sqrt(problem.weights), problem.unit)
    if truth and truth.is_start:
        found = without_search(objective, space.point(truth.values))
    else:
        found = _search(objective, models.get("coarse"), settings, seed, problem.is_brief)
    best, *other_optima = (basin.best for basin in found.optima.distinct())
    objective = replace(objective, noise=problem.noise_length(space.values(best.point)))
    final = Corrected(objective, best, difference)
    # The first round of a correction needs no precise start, but the truth is no estimate at all.
    if truth or ("fine" not in models and not problem.is_brief):
        final = replace(final, best=settings.refine(objective, best))
    if "fine" in models:
        final = correct(final, models["fine"], settings.refine, problem.data_errors is not None)

    until = space.point(truth.values) if truth else None
    results, jumping = infer(problem, final, [other.point for other in other_optima], until)
    results |= _search_results(found, final, list(problem.data))
    reasons = diagnostics.failures_beside(main, final.best.point)
    failures = sum((Counter(model.failures) for model in models.values()), Counter[str]())
    fit = Fit(
        **results,
        weights=problem.weights_name,
        evaluations=sum(model.count for model in models.values()),
        evaluations_by_grid={grid: model.count for grid, model in models.items()},
        failures=dict(sorted(failures.items(), key=lambda item: (-item[1], item[0]))),
        constraints=list(dict.fromkeys(constraint.text for constraint in problem.constraints)),
        grid_correction=_grid_correction(final, space, list(problem.data)),
        warnings=[],
    )
    fit.warnings.extend(diagnostics.search_warnings(fit, found, final, reasons))
    fit.warnings.extend(diagnostics.grid_warnings(final, models.get("fine"), jumping))
    fit.warnings.extend(diagnostics.parameter_warnings(fit))
    fit.warnings.extend(diagnostics.fit_warnings(fit))
    return fit


def _search(
    objective: Objective, coarse: Evaluations | None, settings: Search, seed: int, is_brief: bool
) -> SearchResult:
    if coarse is not None:
        try:
            return search(objective, coarse, settings, seed, is_brief)
        except NoSolution:
            coarse.progress.note("The coarse grid led to no solution, so the main one is searched.")
    return search(objective, None, settings, seed, is_brief)


def _open_journal(
    problem: Problem,
    space: Space,
    settings: Search,
    seed: int,
    folder: Path,
    function_identity: Mapping[str, Any],
) -> Journal:
    identity = {
        **function_identity,
        "data moments": list(problem.data.items()),
        "weights": [float(f"{weight:.9g}") for weight in problem.weights.ravel()],
        "bounds": list(space.bounds.items()),
        "constraints": [constraint.text for constraint in problem.constraints],
        "search settings": asdict(settings),
        "seed": seed,
    }
    return Journal(folder, identity)


def _search_results(found: SearchResult, final: Corrected, moments: list[str]) -> dict[str, Any]:
    space, is_independent = final.objective.model.space, found.optima.is_independent
    first, *others = found.optima.distinct()
    optima = [Optimum(final.best.value, space.values(final.best.point), len(first.restarts))]
    # The others are valued as the estimate is, wherever the main grid has a solution.
    for basin in others:
        value = final.objective.value(basin.best.point)
        value = value if np.isfinite(value) else basin.best.value
        optima.append(Optimum(value, space.values(basin.best.point), len(basin.restarts)))
    optima[1:] = sorted(optima[1:], key=lambda optimum: optimum.objective)
    return {
        "optima": optima,
        "restarts": [
            Restart(end.value, space.values(end.point), independent)
            for end, independent in zip(found.optima.by_restart, is_independent, strict=True)
        ],
        "restarts_agreeing": found.optima.agreeing(),
        "surrogate_r_squared": dict(zip(moments, found.surrogate_r_squared, strict=False)),
    }


def _grid_correction(final: Corrected, space: Space, moments: list[str]) -> GridCorrection | None:
    if final.measured_at is None:
        return None
    differences = dict(zip(moments, final.difference.tolist(), strict=True))
    return GridCorrection(differences, space.values(final.measured_at), final.last_move)
