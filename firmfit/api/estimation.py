"""Computing moments, solving and estimating models, and what follows from an estimate."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from firmfit.api.common import (
    Location,
    Settings,
    StudyLike,
    data_folder,
    open_estimate,
    open_study,
    raw_files,
)
from firmfit.errors import InputError, unknown
from firmfit.estimation import comparison
from firmfit.estimation import smm as estimator
from firmfit.estimation.constraints import parse_constraints
from firmfit.estimation.fit import Fit
from firmfit.estimation.problem import Problem
from firmfit.estimation.search import Search
from firmfit.etl.stata import write_stata
from firmfit.files import locked
from firmfit.pipeline.counterfactual import Counterfactual, compute_counterfactual
from firmfit.pipeline.estimate import estimate_study, named_weights
from firmfit.pipeline.estimate_file import Estimate
from firmfit.pipeline.moments import build_sample, data_moments
from firmfit.pipeline.moments_file import DataMoments
from firmfit.pipeline.runtime import start_runtime
from firmfit.pipeline.solve import Solved, solve_study
from firmfit.stats.weights import Weights, checked_covariance, checked_errors, checked_values
from firmfit.studies.model import function_fingerprint


def moments(
    study: StudyLike,
    paths: Location | Sequence[Location] = (),
    *,
    data: Any = "data",
    firm: str = "firm",
    year: str = "year",
    series: Mapping[str, Location] | None = None,
    variant: str | None = None,
    options: Settings = None,
    covariance: str = "bootstrap",
    draws: int = 1000,
    allow_missing: bool = False,
    targets: Sequence[str] | None = None,
    weights: Weights | None = None,
    seed: int = 0,
    out: Location | None = None,
    stata: bool = False,
    cluster: str | None = None,
    only_needed: bool = False,
) -> DataMoments:
    """Build a study's sample, and compute its moments, their covariance and the weight matrix.

    study: a built-in study's name, a study file, or a dictionary laid out like one, whose "model"
        may be a function or a class.
    paths, series: raw files, and price series by name, to load into `data` first.
    data: the folder that `load` wrote to, or a pandas or polars frame. A panel's keys must then be
        called firm and year.
    only_needed: load only the columns of `paths` that this study uses.
    firm, year: the key columns in `paths`, if the study reads a panel.
    variant, options: of a built-in study, and of its sample.
    covariance: "bootstrap", with `draws` resamples of clusters drawn by `seed`, or "influence".
    cluster: "firm" (the default), another column, or two such as "firm,year".
    allow_missing: compute what the loaded items allow, and list the rest as skipped.
    targets: the moments to match, in place of the study's.
    weights: "optimal", "diagonal", "identity", "relative", a weight by moment, or a matrix.
    out: a folder for moments.json and, with `stata`, for the sample as sample.dta.
    """
    if stata and out is None:
        raise InputError("stata=True needs `out`, the folder for sample.dta.")
    fields: dict[str, Any] = {"targets": targets, "weights": weights, "cluster": cluster}
    opened = open_study(study, variant, options, seed=seed, data=data, **fields)
    with data_folder(data, opened, paths) as folder:
        loads = [
            raw.load(folder) for raw in raw_files(opened, paths, series, firm, year, only_needed)
        ]
        sample = build_sample(opened, folder, allow_missing)
    result = data_moments(opened, sample, covariance, draws, allow_missing)
    for loaded in loads:
        result.warnings.extend(loaded.warnings)
        for reason, rows in loaded.dropped.items():
            result.notes.append(f"Rows dropped in loading {loaded.table} ({reason}): {rows:,}.")
    if out is not None:
        with locked(Path(out)):
            result.save(Path(out) / "moments.json")
            if stata:
                write_stata(sample.frame, Path(out) / "sample.dta", result.synthetic)
    return result


def solve(
    study: StudyLike,
    *,
    variant: str | None = None,
    options: Settings = None,
    parameters: Settings = None,
    grid: str | None = None,
    seed: int = 0,
    device: str = "cpu",
    out: Location | None = None,
) -> Solved:
    """Solve a study's model, and compute its moments and aggregates.

    study, variant, options: as for `moments`.
    parameters: values by name, in place of the published ones.
    grid: "fast", "paper" or "fine". device: "cpu" or "cuda".
    seed: of the draws, for any moment that must be simulated.
    out: a folder for solution.json.
    """
    for name, setting in (parameters or {}).items():
        if isinstance(setting, list | tuple):
            raise InputError(f"solve needs one value for {name}, not bounds.")
    opened = open_study(study, variant, options, parameters, seed=seed, grid=grid)
    result = solve_study(opened, device)
    if out is not None:
        result.save(Path(out) / "solution.json")
    return result


def estimate(
    study: StudyLike,
    *,
    data: Any = "data",
    published: bool = False,
    moments: DataMoments | Location | None = None,
    variant: str | None = None,
    options: Settings = None,
    parameters: Settings = None,
    targets: Sequence[str] | None = None,
    weights: Weights | None = None,
    grid: str | None = None,
    search: Settings = None,
    constraints: Sequence[str] | None = None,
    covariance: str = "bootstrap",
    draws: int = 1000,
    cluster: str | None = None,
    seed: int = 0,
    device: str = "cpu",
    workers: int = 1,
    scheduler: str | None = None,
    out: Location | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate a study's model by SMM: minimise (model − data)′ W (model − data).

    study, data, variant, options, targets, weights, covariance, draws, cluster: as for `moments`.
    published: target the paper's printed moments, and use no data.
    moments: in place of the data, what `moments` returned or the file that it wrote.
    parameters: by name, a value to fix, (low, high) bounds, or another's name to tie it to.
    constraints: inequalities between parameters, such as "alpha + nu < 1".
    grid: "fast", "paper" or "fine". Without one, the estimate is found on "fast" and is then
        corrected to "fine".
    device: as for `solve`.
    search: any of method, local, points, restarts, batch and max_evaluations.
    seed: of the bootstrap, the simulation and the search.
    workers, scheduler: the number of local processes, or the address of a dask scheduler.
    out: a folder for estimate.json, moments.json, and the journal from which a run resumes.
    progress: show it on standard error.
    """
    if published and moments is not None:
        raise InputError("Give --published or --moments, not both.")
    fields: dict[str, Any] = {"targets": targets, "weights": weights, "grid": grid}
    fields |= {"cluster": cluster, "constraints": constraints, "data": data, "published": published}
    opened = open_study(study, variant, options, parameters, seed=seed, search=search, **fields)
    opened.require_model()
    observed = DataMoments.read(moments) if isinstance(moments, str | Path) else moments
    if cluster is not None and (published or (observed and observed.method["cluster"] != cluster)):
        raise InputError(
            "--cluster needs the data, since printed or stored moments have their covariance "
            "already. Give it to `firmfit moments`, or leave it out."
        )
    if moments is None and not published:
        with data_folder(data, opened) as folder:
            sample = build_sample(opened, folder)
        observed = data_moments(opened, sample, covariance, draws, with_analyses=False)
    with start_runtime(device, workers, scheduler, out, progress) as runtime:
        result = estimate_study(opened, observed, runtime)
        if runtime.folder:
            if observed and moments is None:
                observed.save(runtime.folder / "moments.json")
            result.save(runtime.folder / "estimate.json")
    return result


def smm(
    function: Callable[..., Any],
    moments: Mapping[str, float],
    bounds: Mapping[str, Sequence[float]],
    *,
    covariance: np.ndarray | None = None,
    standard_errors: Mapping[str, float] | Sequence[float] | None = None,
    noise: np.ndarray | None = None,
    weights: Weights | None = None,
    constraints: Sequence[str] = (),
    search: Settings = None,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    out: Location | None = None,
    progress: bool = False,
) -> Fit:
    """Fit any function from parameters to moments, with the estimator of `estimate`.

    function: takes the parameters by name. It returns a dictionary, or numbers in the order of
        `moments`, and may raise ModelError where it has no solution.
    moments: the targets by name. bounds: (low, high) for each parameter, by name.
    covariance, noise: the covariance matrix of the targets, and of the function's own simulation.
    standard_errors: the targets', if their covariance is not known. The estimates then get
        worst-case errors.
    out: a folder for the journal from which a run resumes.
    weights, constraints, search, seed, workers, scheduler, progress: as for `estimate`.
    """
    targets = checked_values(moments)
    covariance = None if covariance is None else checked_covariance(covariance, len(targets))
    noise = None if noise is None else checked_covariance(noise, len(targets))
    if standard_errors is not None and covariance is not None:
        raise InputError("Give `covariance` or `standard_errors`, not both.")
    errors = None if standard_errors is None else checked_errors(standard_errors, list(targets))
    scheme, weight_matrix = named_weights(weights, targets, covariance, errors)
    problem = Problem(
        function=partial(_in_order, function, list(targets)),
        bounds=bounds,
        data=targets,
        weights=weight_matrix,
        weights_name=scheme,
        covariance=covariance,
        noise=None if noise is None else lambda _: noise,
        standard_errors=errors,
        constraints=parse_constraints(constraints, bounds),
    )
    settings = Search().changed(search or {})
    with start_runtime("cpu", workers, scheduler, out, progress) as runtime:
        identity = {"model code": function_fingerprint(function)}
        journal = (runtime.folder, identity) if runtime.folder else None
        return estimator.estimate(
            problem, settings, seed, runtime.runner, runtime.progress, journal
        )


def _in_order(function: Callable[..., Any], names: list[str], values: Mapping[str, float]) -> Any:
    result = function(**values)
    if not isinstance(result, Mapping):
        return result
    for name in names:
        if name not in result:
            raise unknown("moment", name, result, "what the function returns")
    return [result[name] for name in names]


def compare(first: Fit | Location, second: Fit | Location) -> comparison.Comparison:
    """Test two estimates against each other.

    On the same data moments, this is the χ² test of the restrictions that one of them adds. On
    different ones, it is the Wald test of equal parameters in two samples that share no firm.

    first, second: the estimates, or their estimate.json files.
    """
    fits = open_estimate(first), open_estimate(second)
    result = comparison.compare(*fits)
    caveats = [x for fit in fits if isinstance(fit, Estimate) for x in fit.covariance_caveats]
    result.warnings.extend(dict.fromkeys(caveats))
    return result


def counterfactual(
    study: StudyLike,
    estimate: Estimate | Location,
    changes: Mapping[str, float],
    *,
    grid: str | None = None,
    device: str = "cpu",
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Counterfactual:
    """Compute the effects of changing parameters, with 95% intervals by the delta method.

    study: the one that was estimated. Its variant, options and seed are the estimate's.
    estimate: what `estimate` returned, or its estimate.json.
    changes: the new values of parameters, by name.
    grid: by default the one that the estimate finished on.
    device, workers, scheduler, progress: as for `estimate`.
    """
    fit = open_estimate(estimate)
    settings = fit.settings
    # Derivatives need no fine grid, so by default they come from the one that was searched.
    fields = {"seed": settings["seed"], "grid": grid or settings["grid"]}
    opened = open_study(study, fit.variant or None, settings["options"], **fields)
    with start_runtime(device, workers, scheduler, None, progress) as runtime:
        return compute_counterfactual(opened, fit, changes, grid or settings["final_grid"], runtime)
