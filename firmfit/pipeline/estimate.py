"""The stage that estimates a study's model, on the data's moments or on a paper's printed ones."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace

import numpy as np

from firmfit.errors import InputError
from firmfit.estimation import smm
from firmfit.estimation.fit import Fit
from firmfit.estimation.inference import Z_95
from firmfit.estimation.problem import Problem
from firmfit.files import json_numbers
from firmfit.pipeline.comparability import data_warnings, trimming_differences
from firmfit.pipeline.estimate_file import Estimate
from firmfit.pipeline.first_step import FirstStep
from firmfit.pipeline.moments_file import DataMoments
from firmfit.pipeline.runtime import Runtime
from firmfit.stats.covariance import critical_value
from firmfit.stats.weights import Weights, weight_matrix
from firmfit.studies.edges import edge_warnings
from firmfit.studies.grids import Grids
from firmfit.studies.model import Outcome
from firmfit.studies.moment_function import MomentFunction
from firmfit.studies.study import Study, constraints_of
from firmfit.tables import Values


def with_data(study: Study, data: DataMoments | None) -> Study:
    """The study with the data's first-step parameters, and its patterns of observation."""
    if data is None:
        moments = study.data.first_step_moments
        moments = {p: moment for p, moment in moments.items() if p not in study.set_by_user}
        printed = _printed(study, list(moments.values()))
        return replace(
            study, values={**study.values, **{p: printed[m] for p, m in moments.items()}}
        )
    first_step = {n: x for n, x in data.first_step.items() if n not in study.set_by_user}
    for name, value in first_step.items():
        try:
            study.require_model().check(name, value)
        except InputError as error:
            raise InputError(
                f"The first step on the data gives a value that the model cannot take: {error} "
                f"Choose one with --set {name}=VALUE."
            ) from error
    simulation = replace(study.simulation, patterns=data.measured.patterns)
    return replace(study, values={**study.values, **first_step}, simulation=simulation)


def _problem(
    study: Study, data: DataMoments | None, grids: Grids, first_step: FirstStep
) -> Problem:
    targets, scheme, weights = targets_and_weights(study, data)
    return Problem(
        function=grids.main,
        bounds=study.bounds,
        data=targets,
        weights=weights,
        weights_name=scheme,
        covariance=data.measured.covariance_of(study.targets)
        if data
        else _printed_covariance(study),
        noise=grids.main.simulation_covariance,
        first_step=first_step.covariance,
        standard_errors=None if data else _printed_errors(study),
        constraints=constraints_of(study),
        coarse=grids.coarse,
        fine=grids.fine,
        critical_value=critical_value(data.method["clusters"]) if data else Z_95,
        inverts_test=not _covariance_caveat(study, data),
        is_brief=data is None and study.has_short_search,
    )


def estimate_study(study: Study, data: DataMoments | None, runtime: Runtime) -> Estimate:
    """Without `data`, the targets are the paper's printed moments."""
    study = with_data(study, data)
    grids = Grids.of(study, runtime.device)
    function, first_step = grids.main, FirstStep.of(study, data, grids.main)
    problem, seed = _problem(study, data, grids, first_step), study.simulation.seed
    journal = (runtime.folder, function.identity()) if runtime.folder else None
    fit = smm.estimate(problem, study.search, seed, runtime.runner, runtime.progress, journal)

    outcome = function.economy(fit.values)
    untargeted, final_outcome = _untargeted(study, data, grids, fit, outcome)
    values = function.all_values(fit.values)
    warnings = [*fit.warnings, *edge_warnings(final_outcome)]
    trimming, coverage = {}, {}
    if data:
        trimming = trimming_differences(study, data, function, outcome)
        coverage = data.measured.coverage
        warnings += first_step.warnings + data_warnings(study, data, outcome, trimming)
    else:
        warnings = [*_published_warnings(study, fit), *warnings]
    return Estimate(
        **vars(replace(fit, warnings=[*warnings, *study.caveats])),
        study=study.name,
        variant=study.variant,
        source="data" if data else "published",
        synthetic=bool(data and data.synthetic),
        fixed=json_numbers({name: x for name, x in values.items() if name not in fit.values}),
        untargeted=untargeted,
        published={n: x for n, x in study.printed.parameters.items() if np.isfinite(x)},
        truth=dict(study.truth),
        settings={
            "grid": study.grid,
            "final_grid": "fine" if fit.grid_correction else study.grid,
            "seed": seed,
            "device": runtime.device,
            "ties": dict(study.ties),
            "options": data.options if data else dict(study.data.options),
            "search": asdict(study.search),
            "simulation": {k: v for k, v in asdict(study.simulation).items() if k != "patterns"},
            "cluster": data.method["cluster"] if data else None,
            "covariance": data and {key: data.method[key] for key in ("covariance", "draws")},
            "covariance_caveat": _covariance_caveat(study, data),
            "weights": problem.weights.tolist(),
            "layout": data.layout.text if data and data.layout else None,
            "spells": {name: dict(c.spells) for name, c in coverage.items() if c.spells},
            "patterns": {name: asdict(p) for name, p in study.simulation.patterns.items()},
            "model": study.require_model().fingerprint,
            "sample": data.size if data else None,
            "labels": asdict(study.labels),
        },
        inputs=data.inputs if data else {},
        first_step=first_step.parameters,
        first_step_covariance=first_step.covariance_with(fit),
        trimming=trimming,
    )


def _untargeted(
    study: Study, data: DataMoments | None, grids: Grids, fit: Fit, outcome: Outcome
) -> tuple[dict[str, dict[str, float | None]], Outcome]:
    """The other moments, corrected as the targets are, and the model on the final grid."""
    names = [name for name in study.model_moments if name not in fit.moments]
    measure = MomentFunction.of(study, names, grids.main.device).measure_available
    model = measure(outcome).values
    if grids.fine and fit.grid_correction:
        at = fit.grid_correction.measured_at
        outcome = grids.fine.economy(at)
        fine, main = measure(outcome).values, measure(grids.main.economy(at)).values
        model = {n: x + fine[n] - main[n] for n, x in model.items() if n in fine and n in main}
    observed = data.values if data else study.printed.data
    errors = data.errors if data else study.printed.data_errors
    moments = {
        name: {"data": observed.get(name), "se": errors.get(name), "model": value}
        for name, value in model.items()
        if name not in fit.moments
    }
    return moments, outcome


def targets_and_weights(
    study: Study, data: DataMoments | None
) -> tuple[dict[str, float], str, np.ndarray]:
    """The targets' values, the name of the weighting scheme, and the weight matrix."""
    if data is None:
        targets = _printed(study, study.targets)
        covariance, errors = _printed_covariance(study), _printed_errors(study)
        return targets, *named_weights(study.weights, targets, covariance, errors)
    targets, covariance = _data_targets(study, data), data.measured.covariance_of(study.targets)
    name, count = min(data.method["clusters"].items(), key=lambda item: item[1])
    is_one_way = len(data.method["clusters"]) == 1
    is_optimal = isinstance(study.weights, str | None) and study.weights in (None, "optimal")
    if is_one_way and is_optimal and count <= len(targets):
        raise InputError(
            f"{count} clusters by {name} cannot give optimal weights for {len(targets)} "
            "targets. Use --weights diagonal, fewer targets or more clusters."
        )
    return targets, *named_weights(study.weights, targets, covariance)


def named_weights(
    weights: Weights | None,
    targets: Values,
    covariance: np.ndarray | None,
    standard_errors: np.ndarray | None = None,
) -> tuple[str, np.ndarray]:
    """The scheme's name and its matrix. The default is the best that what is known allows."""
    default = "relative" if covariance is None else "optimal"
    if standard_errors is not None:
        if isinstance(weights, str) and weights == "optimal":
            raise InputError(
                "Optimal weights need the moments' covariance, and only their standard errors are "
                "known. Use diagonal weights."
            )
        default, covariance = "diagonal", np.diag(standard_errors**2)
    weights = default if weights is None else weights
    name = weights if isinstance(weights, str) else "given"
    return name, weight_matrix(weights, targets, covariance)


def _printed_covariance(study: Study) -> np.ndarray | None:
    """The published covariance of the targets, if it covers all of them."""
    known, targets = study.printed.data_covariance, study.targets
    if not all(name in known for name in targets):
        return None
    return np.array([[known[row][column] for column in targets] for row in targets])


def _covariance_caveat(study: Study, data: DataMoments | None) -> str:
    is_used = data is None and _printed_covariance(study) is not None
    return study.printed.covariance_caveat if is_used else ""


def _published_warnings(study: Study, fit: Fit) -> Iterator[str]:
    if caveat := _covariance_caveat(study, None):
        yield caveat
        if names := [name for name, p in fit.parameters.items() if p.interval is None]:
            yield (
                f"There is no interval for {', '.join(names)}. The estimate ± 1.96 standard errors "
                "does not hold there, and a robust interval is not traced on a covariance in doubt."
            )
    elif study.printed.data_covariance and _printed_covariance(study) is None:
        yield (
            f"The published covariance covers only {', '.join(study.printed.data_covariance)}, so "
            "with other targets there are no standard errors."
        )
    if study.has_short_search:
        yield (
            f"This model is slow, so on printed moments the search has {study.search.restarts} "
            "short restarts, the Jacobian has wide steps, and there is no correction to the fine "
            "grid. It may miss a better fit, and any standard errors are rough. For the full "
            "procedure, add --restarts 8."
        )


def _printed_errors(study: Study) -> np.ndarray | None:
    known = study.printed.data_errors
    missing = [name for name in study.targets if name not in known]
    if len(missing) == len(study.targets):
        return None
    if missing:
        raise InputError(
            f"Under [published], {', '.join(missing)} has no `se`. Give every target one, or none."
        )
    return np.array([known[name] for name in study.targets], dtype=float)


def _printed(study: Study, names: Sequence[str]) -> dict[str, float]:
    if missing := [name for name in names if name not in study.printed.data]:
        raise InputError(
            f"{study.label} has no published figure for {', '.join(missing)}. Estimate it from "
            "data, or give the figures under [published] in a study file."
        )
    return {name: study.printed.data[name] for name in names}


def _data_targets(study: Study, data: DataMoments) -> dict[str, float]:
    for name in study.targets:
        if name not in data.values:
            reason = f", which requires {data.skipped[name]}" if name in data.skipped else ""
            raise InputError(
                f"The data lack the target {name}{reason}. Compute it, or change the targets."
            )
        moment = study.data.moments.get(name)
        # Cut-offs change only the standard error.
        ignored = {"cutoffs": None}
        if moment is not None and moment.to_dict() | ignored != data.definitions[name] | ignored:
            raise InputError(
                f"The moments file defines {name} as {data.definitions[name]}, and the study as "
                f"{moment.to_dict()}. Use the study, variant and options that made the file "
                f"({data.study} {data.variant}), or compute the moments again."
            )
    return {name: data.values[name] for name in study.targets}
