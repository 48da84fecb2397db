"""A whole replication: the stages in order, each skipped if an earlier run has finished it."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

from firmfit.charts import Chart, panels
from firmfit.etl.stata import write_stata
from firmfit.files import sha256
from firmfit.pipeline import audit
from firmfit.pipeline.cache import StageCache, Stored
from firmfit.pipeline.descriptive import descriptive_statistics
from firmfit.pipeline.estimate import estimate_study, targets_and_weights, with_data
from firmfit.pipeline.estimate_file import Estimate
from firmfit.pipeline.experiments import Experiment, Experiments, run_experiments
from firmfit.pipeline.grid_error import grid_error
from firmfit.pipeline.load import RawFiles, load_if_changed
from firmfit.pipeline.moments import build_sample, data_moments
from firmfit.pipeline.moments_file import DataMoments
from firmfit.pipeline.policy_figures import study_figures
from firmfit.pipeline.profiles import profiles
from firmfit.pipeline.runtime import Runtime
from firmfit.results import Columns, Result
from firmfit.studies.moment_function import MomentFunction
from firmfit.studies.study import Study
from firmfit.tables import Exhibit, Figure, Table, exhibit_from


@dataclass(frozen=True)
class DataSource:
    """The data folder, the files to load into it first, and how its moments are computed."""

    folder: Path
    raw_files: Sequence[RawFiles] = ()
    covariance: str = "bootstrap"
    draws: int = 1000
    allow_missing: bool = False
    stata: bool = False


@dataclass(repr=False)
class Replication(Result):
    """The results of every stage.

    data: None with --published. estimate: None without a model, or without its targets.
    exhibits: tables and figures by stage: sample, profiles, portrait (the policy figures), grid.
    audit: each printed figure beside ours, with a verdict.
    dropped: the table, the reason and the number of rows that loading left out.
    reused: by stage, whether an earlier run had finished it.
    report: the path of report.html.
    """

    study: Study
    data: DataMoments | None = None
    estimate: Estimate | None = None
    exhibits: dict[str, list[Exhibit]] = field(default_factory=dict)
    experiments: Experiments | None = None
    audit: list["audit.Check"] = field(default_factory=list)
    dropped: list[tuple[str, str, int]] = field(default_factory=list)
    reused: dict[str, bool] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    report: Path | None = None

    @property
    def synthetic(self) -> bool:
        return bool(self.data and self.data.synthetic)

    def heading(self) -> str:
        main = self.estimate or self.data
        return main.heading() if main else f"Replication of {self.study.label}"

    def tables(self) -> list[Table]:
        main = self.estimate or self.data
        tables = main.tables() if main else []
        if self.audit:
            tables.append(Table("Audit", ("Result",), [(audit.summary(self.audit),)]))
        return tables

    def frames(self) -> dict[str, Columns]:
        main = self.estimate or self.data
        return main.frames() if main else super().frames()

    def charts(self) -> dict[str, Chart]:
        exhibits = [exhibit for items in self.exhibits.values() for exhibit in items]
        figures = {x.title: panels(x) for x in exhibits if isinstance(x, Figure)}
        main, experiments = (
            x.charts() if x else {} for x in (self.estimate or self.data, self.experiments)
        )
        return main | figures | experiments

    def to_dict(self) -> dict[str, Any]:
        no_estimate: dict[str, Any] = {"study": self.study.name, "variant": self.study.variant}
        no_estimate |= {"parameters": {}, "moments": {}, "objective": None}
        no_estimate |= {"converged": None, "evaluations": 0}
        return {
            **(self.estimate.to_dict() if self.estimate else no_estimate),
            "audit": [asdict(check) for check in self.audit],
            "audit_counts": audit.counts(self.audit),
            "reused": self.reused,
            "report": str(self.report) if self.report else None,
            "warnings": self.warnings,
        }


def replicate_study(
    study: Study,
    source: DataSource | None,
    experiments: Mapping[str, Experiment],
    selected: Sequence[str],
    runtime: Runtime,
) -> Replication:
    """Run every stage. Without a `source`, the targets are the paper's printed moments.

    experiments: all of the paper's, for the audit. selected: the names of those to run.
    """
    stages = StageCache(runtime.folder, runtime.progress)
    result = Replication(study, reused=stages.reused)
    if source is not None:
        for raw in source.raw_files:
            loaded = load_if_changed(raw, source.folder, stages)
            result.dropped += [(loaded["table"], *entry) for entry in loaded["dropped"].items()]
            result.warnings += loaded["warnings"]
        result.data, result.exhibits["sample"] = _moments(study, source, stages)
        result.warnings += result.data.warnings
    if study.model is None:
        return result

    data = result.data
    fit, fit_warnings = _estimate(study, data, runtime, stages)
    diagnostics, grid_warnings = _diagnostics(study, data, fit, runtime, stages)
    fit_on_data = fit if data else None
    result.experiments = _experiments(study, fit_on_data, experiments, selected, runtime, stages)
    result.audit, audit_warnings = _audit(study, experiments, runtime, stages)

    result.estimate = fit
    result.exhibits |= diagnostics
    warnings = [*fit_warnings, *result.warnings, *grid_warnings, *audit_warnings]
    result.warnings = list(dict.fromkeys(warnings))
    return result


def _moments(
    study: Study, source: DataSource, stages: StageCache
) -> tuple[DataMoments, list[Exhibit]]:
    """The data's moments and descriptive statistics. The sample is built once, if at all."""
    sample = cache(partial(build_sample, study, source.folder, source.allow_missing))

    def compute() -> Stored:
        stages.progress.stage("Building the sample and its moments")
        moments = data_moments(
            study, sample(), source.covariance, source.draws, source.allow_missing
        )
        statistics = descriptive_statistics(study, sample().frame)
        return {"moments": moments.to_dict(), "statistics": asdict(statistics)}

    data = study.data
    inputs = [
        {file.name: sha256(file) for file in sorted((source.folder / "clean").glob("*.parquet"))},
        [study.name, study.variant, study.targets, study.weights, study.printed.data],
        [data.source, data.items, data.options, data.where, data.variables],
        {name: moment.to_dict() for name, moment in data.moments.items()},
        {name: moment.to_dict() for name, moment in study.model_moments.items()},
        [study.cluster, data.first_step_moments],
        [source.covariance, source.draws, study.simulation.seed, source.allow_missing],
    ]
    stored = stages.run("moments", inputs, compute)
    moments = DataMoments.from_dict(stored["moments"])
    if stages.folder:
        moments.save(stages.folder / "moments.json")
        if source.stata:
            write_stata(sample().frame, stages.folder / "sample.dta", moments.synthetic)
    return moments, [exhibit_from(stored["statistics"]), *moments.analyses.figures]


def _estimate(
    study: Study, data: DataMoments | None, runtime: Runtime, stages: StageCache
) -> tuple[Estimate | None, list[str]]:
    """The estimate and its warnings. Its journal is what lets a repeated run skip the search."""
    available = data.values if data else study.printed.data
    if missing := ", ".join(name for name in study.targets if name not in available):
        if data:
            reason = f"the data lack {missing}"
        elif available:
            reason = f"the paper prints no figure for {missing}"
        else:
            reason = "no data moments are published"
        return None, [f"There is no estimate, since {reason}.", *study.caveats]
    before = _journal_sizes(runtime.folder)
    fit = estimate_study(study, data, runtime)
    stages.reused["estimate"] = bool(before) and before == _journal_sizes(runtime.folder)
    if runtime.folder:
        fit.save(runtime.folder / "estimate.json")
    return fit, fit.warnings


def _journal_sizes(folder: Path | None) -> dict[Path, int]:
    return {file: file.stat().st_size for file in folder.glob("journal-*")} if folder else {}


def _diagnostics(
    study: Study,
    data: DataMoments | None,
    fit: Estimate | None,
    runtime: Runtime,
    stages: StageCache,
) -> tuple[dict[str, list[Exhibit]], list[str]]:
    """Profiles, policy figures and grid error at the estimate, or else at the study's values."""
    study = with_data(study, data)
    study = fit.applied_to(study) if fit else study
    # The estimate's moments stand for whatever a user's model reads that no hash covers.
    inputs = [
        _identity(study, runtime),
        fit and [fit.moments, fit.constraints],
        data and data.covariance,
    ]
    parts: dict[str, Callable[[], tuple[Sequence[Exhibit], list[str]]]] = {}
    if fit:
        _, _, weight_matrix = targets_and_weights(study, data)
        inputs.append(weight_matrix)
        parts["profiles"] = lambda: (profiles(study, fit, weight_matrix, runtime), [])
    # "portrait" is this stage's released key, in `reused` and in `exhibits`.
    parts["portrait"] = lambda: (study_figures(study, runtime.device), [])
    is_corrected = bool(fit and fit.grid_correction)
    errors = data.errors if data else {}
    if fit and not data:
        errors = {name: moment.se for name, moment in fit.moments.items() if moment.se}
    parts["grid"] = lambda: grid_error(study, errors, is_corrected, runtime)
    exhibits, warnings = {}, []
    for name, compute in parts.items():
        stored = stages.run(name, inputs, partial(_as_stored, compute))
        exhibits[name] = [exhibit_from(item) for item in stored["items"]]
        warnings += stored["warnings"]
    return exhibits, warnings


def _experiments(
    study: Study,
    fit: Estimate | None,
    experiments: Mapping[str, Experiment],
    selected: Sequence[str],
    runtime: Runtime,
    stages: StageCache,
) -> Experiments | None:
    """The paper's experiments at the estimate, or else at the study's values. Each is a stage."""
    study = fit.applied_to(study) if fit else study

    def compute(name: str) -> Stored:
        chosen = {name: experiments[name]}
        return run_experiments(study, chosen, runtime, known=experiments).to_dict()

    exhibits: dict[str, list[Exhibit]] = {}
    warnings = []
    inputs = [_identity(study, runtime), study.intervals]
    for name in selected:
        stored = stages.run(f"experiment-{name}", inputs, partial(compute, name))
        part = Experiments.from_dict(stored)
        exhibits |= part.exhibits
        warnings += [warning for warning in part.warnings if warning not in study.caveats]
    if not selected:
        return None
    synthetic = bool(fit and fit.synthetic)
    return Experiments(study.label, part.parameters, exhibits, synthetic, warnings)


def _audit(
    study: Study, experiments: Mapping[str, Experiment], runtime: Runtime, stages: StageCache
) -> tuple[list[audit.Check], list[str]]:
    if not study.printed.parameters:
        return [], []
    study = audit.at_published(study)
    inputs = [_identity(study, runtime), asdict(study.printed)]
    compute = partial(audit.audit, study, experiments, runtime)
    stored = stages.run("audit", inputs, partial(_as_stored, compute))
    return [audit.Check.from_dict(item) for item in stored["items"]], stored["warnings"]


def _as_stored(compute: Callable[[], tuple[Sequence[Any], list[str]]]) -> Stored:
    """A stage's warnings are stored with its items, so that a reused stage still gives them."""
    items, warnings = compute()
    return {"items": [asdict(item) for item in items], "warnings": warnings}


def _identity(study: Study, runtime: Runtime) -> list[Any]:
    """What the stages after the estimate depend on."""
    function = MomentFunction.of(study.fixed_at(), device=runtime.device)
    # No hash covers all that a notebook's model reads, so its stages are never reused.
    run = uuid.uuid4().hex if function.model.is_in_memory else None
    return [run, study.label, function.identity(), study.bounds, study.targets, study.printed.data]
