"""The runs that end in a report: a paper's experiments, a whole replication, and the demo."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from firmfit.api.command import command_line
from firmfit.api.common import (
    Location,
    Settings,
    StudyLike,
    data_folder,
    open_estimate,
    open_study,
    raw_files,
)
from firmfit.errors import InputError
from firmfit.estimation.workers import PairRunner, default_workers
from firmfit.files import locked, sha256
from firmfit.papers import catalog
from firmfit.pipeline.estimate_file import Estimate
from firmfit.pipeline.experiments import Experiments, run_experiments, select
from firmfit.pipeline.first_run import second_process, sharing_with
from firmfit.pipeline.load import RawFiles, refuse_real_data
from firmfit.pipeline.replicate import DataSource, Replication, replicate_study
from firmfit.pipeline.runtime import start_runtime
from firmfit.pipeline.side_by_side import SideBySide, default_names
from firmfit.report import Provenance, write_experiments, write_report, write_side_by_side
from firmfit.report.charts import load_fonts
from firmfit.stats.weights import Weights
from firmfit.studies.labels import Labels


def experiments(
    study: StudyLike,
    names: Sequence[str] = (),
    *,
    estimate: Estimate | Location | None = None,
    variant: str | None = None,
    parameters: Settings = None,
    grid: str | None = None,
    training_points: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    workers: int = 1,
    scheduler: str | None = None,
    out: Location | None = None,
    progress: bool = False,
) -> Experiments:
    """Compute a paper's tables and figures, beside its printed ones.

    names: the experiments to run; by default all but the slow ones that must be named.
    estimate: an estimate or its file, whose parameters take the place of the published ones.
    training_points, draws: the sizes of a misspecification experiment, if the paper has one.
    out: a folder for experiments.html, each table and figure, and any journals.
    study, variant, parameters, grid, seed, device, workers, scheduler, progress: as for `estimate`.
    """
    fit = None if estimate is None else open_estimate(estimate)
    if fit is None:
        opened = open_study(study, variant, seed=seed, grid=grid)
    else:
        variant, options = variant or fit.variant or None, fit.settings["options"]
        opened = fit.applied_to(open_study(study, variant, options, seed=seed, grid=grid))
    opened = opened.with_parameters(parameters or {})
    known = catalog.experiments(opened)
    selected = {name: known[name] for name in select(opened, known, names or None, required=True)}
    sizes = {"training_points": training_points, "draws": draws}
    sizes_given = {name: size for name, size in sizes.items() if size is not None}
    with start_runtime(device, workers, scheduler, out, progress) as runtime:
        result = run_experiments(opened, selected, runtime, sizes_given, bool(names), known)
        result = replace(result, synthetic=bool(fit and fit.synthetic))
        if runtime.folder:
            write_experiments(opened, result, runtime.folder)
    return result


def replicate(
    study: StudyLike,
    paths: Location | Sequence[Location] = (),
    *,
    out: Location,
    data: Any = "data",
    published: bool = False,
    firm: str = "firm",
    year: str = "year",
    series: Mapping[str, Location] | None = None,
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
    allow_missing: bool = False,
    only_needed: bool = False,
    experiments: Sequence[str] | None = None,
    misspecification: bool = False,
    stata: bool = False,
    seed: int = 0,
    device: str = "cpu",
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Replication:
    """Load the data, estimate, run the paper's experiments and its audit, and write a report.

    out: the folder for report.html and all else. Stages that an earlier run finished are reused.
    experiments: the names of those to run; by default all but the slow ones that must be named.
    misspecification: also run the slow experiment of that name.
    workers: the number of local processes. None, the command line's default, gives a paper's model
        one for each core, up to four. A model of your own then runs in this process.
    study, paths, data, firm, year, series, variant, options, cluster, allow_missing, only_needed,
        stata: as for `moments`. Without `paths`, it uses what `data` holds.
    published, parameters, targets, weights, grid, search, constraints, covariance, draws, seed,
        device, scheduler, progress: as for `estimate`.
    """
    command = command_line(locals(), replicate.__kwdefaults__ or {})
    if published and (paths or series or stata or cluster):
        raise InputError(
            "--published uses no data. Leave it out, or the files, --stata and --cluster."
        )
    fields: dict[str, Any] = {"targets": targets, "weights": weights, "grid": grid}
    fields |= {"cluster": cluster, "constraints": constraints, "data": data, "published": published}
    opened = open_study(study, variant, options, parameters, seed=seed, search=search, **fields)
    if published and opened.model is None:
        raise InputError(f"{opened.name} has no model, so --published leaves nothing to report.")
    known = catalog.experiments(opened)
    selected = select(opened, known, experiments)
    if misspecification:
        selected += select(opened, known, "misspecification")
    hashes = {}
    if isinstance(study, str | Path) and Path(study).is_file():
        hashes[Path(study).name] = sha256(Path(study))
    if workers is None:
        is_built_in = opened.model is not None and opened.model.file is None
        workers = default_workers() if is_built_in and device == "cpu" and not scheduler else 1

    with (
        start_runtime(device, workers, scheduler, out, progress) as runtime,
        data_folder("" if published else data, opened, paths) as folder,
    ):
        raw = raw_files(opened, paths, series, firm, year, only_needed)
        source = DataSource(folder, raw, covariance, draws, allow_missing, stata)
        result = replicate_study(opened, None if published else source, known, selected, runtime)
        runtime.progress.stage("Writing the report")
        local = None if scheduler else runtime.runner  # a cluster's machines may have other fonts
        result.report = write_report(result, Provenance(command, hashes), Path(out), local)
    return result


def demo(
    *,
    data: Location | None = None,
    out: Location | None = None,
    seed: int = 0,
    device: str = "cpu",
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Replication:
    """Write a synthetic extract from known parameters, load it, and estimate them back.

    data: the folder for the extract. By default it lies inside `out`, away from real downloads.
    out: the folder for the report. Without it, none is written.
    seed, device, workers, scheduler, progress: as for `estimate`.
    """
    paper = catalog.demo()
    study = paper.study(seed)
    with (
        start_runtime(device, workers, scheduler, out, progress) as runtime,
        TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        second_process() as second,
    ):
        folder = Path(data or Path(out or scratch) / "data")
        refuse_real_data(folder)
        runtime.progress.note("Writing a SYNTHETIC extract. A first run also compiles the solver.")
        runtime = sharing_with(second, runtime, meanwhile=load_fonts)
        if second and runtime.folder:
            second.submit(load_fonts)
        extract = RawFiles("compustat", [paper.write_extract(folder / "raw", seed)], {})
        result = replicate_study(study, DataSource(folder, [extract]), {}, [], runtime)
        if runtime.folder:
            runtime.progress.stage("Writing the report")
            command = f"firmfit demo --seed {seed} --device {device}"
            local = PairRunner(second) if second else None
            result.report = write_report(result, Provenance(command, {}), runtime.folder, local)
    return result


def table(
    *estimates: Estimate | Location | Sequence[Estimate | Location],
    names: Sequence[str] | None = None,
    title: str = "Parameter estimates",
    out: Location | None = None,
) -> SideBySide:
    """Set estimates side by side: a table of their parameters, and one of their moments.

    estimates: what `estimate` returned, its estimate.json, or the folder that holds it; or a list.
    names: the columns' headings. By default they are the variants, studies or folders, if those
        differ, and otherwise (1), (2) and so on.
    title: that of the parameters' table.
    out: a folder for table.html, and for each table as LaTeX and CSV.
    """
    given = [x for item in estimates for x in (item if isinstance(item, list | tuple) else [item])]
    if not given:
        raise InputError("There is nothing to set out. Give one estimate.json or more.")
    fits, folders = [], []
    for item in given:
        if isinstance(item, Estimate):
            fits.append(item)
        elif isinstance(item, str | Path):
            path = Path(item, "estimate.json") if Path(item).is_dir() else Path(item)
            fits.append(Estimate.read(path))
            folders.append(path.resolve().parent.name if path.stem == "estimate" else path.stem)
        else:
            raise InputError(
                f"A {type(item).__name__} is not a study's estimate. Give what `estimate` "
                "returned, or its estimate.json."
            )
    names = [names] if isinstance(names, str) else list(names or default_names(fits, folders))
    if not len(names) == len(set(names)) == len(fits):
        raise InputError(
            f"{len(fits)} estimates need {len(fits)} different names, not {names}. Give --name "
            "once for each, or not at all."
        )
    result = SideBySide.of(dict(zip(names, fits, strict=True)), list(map(_labels, fits)), title)
    if out is not None:
        with locked(Path(out)):
            write_side_by_side(result, Path(out))
    return result


def _labels(estimate: Estimate) -> Labels:
    """An estimate of an earlier release stores none, so a paper's come from the catalogue."""
    if stored := estimate.settings.get("labels"):
        return Labels(**stored)
    if estimate.study in catalog.PAPERS:
        return catalog.built_in(estimate.study).labels
    return Labels.of({}, {}, estimate.all_values)
