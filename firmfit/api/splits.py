"""Estimating all of a paper's sample splits at once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from firmfit.api.common import Location, Settings, StudyLike, data_folder, open_study, raw_files
from firmfit.errors import InputError, unknown
from firmfit.papers import catalog
from firmfit.pipeline.cache import StageCache
from firmfit.pipeline.load import load_if_changed
from firmfit.pipeline.moments import build_sample, data_moments
from firmfit.pipeline.runtime import start_runtime
from firmfit.pipeline.splits import Case, Splits, estimate_splits
from firmfit.report import write_splits
from firmfit.stats.weights import Weights


def splits(
    study: StudyLike,
    paths: Location | Sequence[Location] = (),
    *,
    names: Sequence[str] | None = None,
    data: Any = "data",
    published: bool = False,
    series: Mapping[str, Location] | None = None,
    options: Settings = None,
    parameters: Settings = None,
    targets: Sequence[str] | None = None,
    weights: Weights | None = None,
    grid: str | None = None,
    search: Settings = None,
    covariance: str = "bootstrap",
    draws: int = 1000,
    cluster: str | None = None,
    seed: int = 0,
    device: str = "cpu",
    workers: int = 1,
    scheduler: str | None = None,
    out: Location | None = None,
    progress: bool = False,
) -> Splits:
    """Estimate each of a paper's sample splits, and set them side by side as its tables do.

    names: the variants to estimate. By default they are all of the splits or, with `published`,
        those whose moments the paper prints.
    workers: local processes, each of which estimates one split at a time.
    out: a folder for splits.html and its tables, and for a folder for each split, from whose
        journal a run resumes.
    study, paths, data, series, options, cluster: as for `moments`.
    published, parameters, targets, weights, grid, search, covariance, draws, seed, device,
        scheduler, progress: as for `estimate`.
    """
    if published and (paths or series or cluster):
        raise InputError("--published uses no data. Leave it out, or the files and --cluster.")
    fields: dict[str, Any] = {"targets": targets, "weights": weights, "grid": grid}
    fields |= {"cluster": cluster, "seed": seed, "search": search, "published": published}
    main = open_study(study, None, options, parameters, **fields)
    layout = catalog.splits(main)
    known = [name for table in layout for name in table.headings]
    names = [names] if isinstance(names, str) else list(names or ())
    for name in names:
        if name not in known:
            raise unknown("split", name, known, main.name)
    studies = {
        name: open_study(study, name, options, parameters, **fields) for name in names or known
    }
    warnings = []
    if published and not names:
        if unprinted := [name for name, each in studies.items() if not each.printed.data]:
            warnings.append(f"The paper prints no moments for {', '.join(unprinted)}. Use data.")
        studies = {name: each for name, each in studies.items() if name not in unprinted}

    with start_runtime(device, workers, scheduler, out, progress) as runtime:
        cases: dict[str, Case] = {name: (each, None) for name, each in studies.items()}
        if not published:
            with data_folder(data, main, paths) as folder:
                stages = StageCache(runtime.folder, runtime.progress)
                for raw in raw_files(main, paths, series, "firm", "year", only_needed=False):
                    warnings += load_if_changed(raw, folder, stages)["warnings"]
                for name, each in studies.items():
                    runtime.progress.stage(f"Building the sample and moments of {name}")
                    try:
                        sample = build_sample(each, folder)
                        moments = data_moments(each, sample, covariance, draws, with_analyses=False)
                    except InputError as error:
                        if name == next(iter(studies)):  # the fault may be in all of them
                            raise
                        raise InputError(
                            f"In the split {name}: {error}\nTo leave it out, name the others with "
                            "--split."
                        ) from error
                    cases[name] = each, moments
        result = estimate_splits(cases, layout, runtime, on_cluster=scheduler is not None)
        result = replace(result, warnings=[*warnings, *result.warnings])
        if runtime.folder:
            write_splits(main, result, runtime.folder)
    return result
