"""The stage that estimates each of a paper's sample splits, and sets them side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from firmfit.errors import InputError
from firmfit.estimation.comparison import compare
from firmfit.estimation.workers import Failure, Returned, SerialRunner
from firmfit.files import locked
from firmfit.pipeline.estimate import estimate_study, targets_and_weights
from firmfit.pipeline.estimate_file import Estimate
from firmfit.pipeline.estimate_notes import by_column
from firmfit.pipeline.moments_file import DataMoments
from firmfit.pipeline.runtime import Runtime
from firmfit.pipeline.side_by_side import moment_table, parameter_table
from firmfit.results import Result
from firmfit.studies.splits import SplitTable
from firmfit.studies.study import Study
from firmfit.tables import Cell, Table, Values, error_heading

Case = tuple[Study, DataMoments | None]  # without data, the targets are the printed moments


@dataclass(frozen=True, repr=False)
class Splits(Result):
    """The `estimates` of a paper's splits by variant, and the tables that compare them.

    failed: for each split that could not be estimated, why.
    split_warnings: those of the `warnings` that concern only some of the estimates.
    """

    study: str
    estimates: dict[str, Estimate]
    failed: dict[str, str]
    exhibits: list[Table]
    warnings: list[str]
    split_warnings: list[str]

    @property
    def synthetic(self) -> bool:
        return any(fit.synthetic for fit in self.estimates.values())

    def heading(self) -> str:
        return f"Estimates of {self.study} by split" + (", on SYNTHETIC data" * self.synthetic)

    def tables(self) -> list[Table]:
        return self.exhibits

    def to_dict(self) -> dict[str, Any]:
        return {
            "study": self.study,
            "estimates": {name: fit.to_dict() for name, fit in self.estimates.items()},
            "failed": self.failed,
            "tables": [asdict(table) for table in self.exhibits],
            "warnings": self.warnings,
        }


def estimate_splits(
    cases: Mapping[str, Case], layout: Sequence[SplitTable], runtime: Runtime, on_cluster: bool
) -> Splits:
    """Each split has a folder of its own, whose journal lets a repeated run go on."""
    for study, data in cases.values():
        targets_and_weights(study, data)  # a mistake stops the run before any search
    outcomes = _run(cases, runtime, on_cluster)
    estimates = {name: x for name, x in outcomes.items() if isinstance(x, Estimate)}
    failed = {name: x for name, x in outcomes.items() if isinstance(x, str)}
    if not estimates:
        name, message = next(iter(failed.items()))
        raise InputError(f"No split could be estimated. {name}: {message}")

    warnings = [f"{name} is left out. {message}" for name, message in failed.items()]
    fits, split_warnings = list(estimates.values()), []
    for warning in dict.fromkeys(warning for fit in fits for warning in fit.warnings):
        names = [name for name, fit in estimates.items() if warning in fit.warnings]
        if len(names) == len(fits):
            warnings.append(warning)
        else:
            split_warnings.append(f"{', '.join(names)}: {warning}")
    tables = []
    for table in layout:
        shown = {heading: name for name, heading in table.headings.items() if name in estimates}
        if shown:
            columns = {heading: estimates[name] for heading, name in shown.items()}
            printed = {heading: cases[name][0].printed for heading, name in shown.items()}
            title = f"Estimates {table.title}"
            tables.append(parameter_table(columns, title, printed, table.note))
            tables.append(moment_table(columns, f"Moments {table.title}"))
    tables += _differences(layout, estimates, warnings)
    return Splits(
        fits[0].study, estimates, failed, tables, warnings + split_warnings, split_warnings
    )


def _run(
    cases: Mapping[str, Case], runtime: Runtime, on_cluster: bool
) -> dict[str, Estimate | str]:
    """Each split's estimate, or why it has none."""
    names, outcomes = list(cases), dict[str, Estimate | str]()
    # A cluster's machines may not see the journals' folder, so they get evaluations and not splits.
    if on_cluster or len(names) == 1 or isinstance(runtime.runner, SerialRunner):
        for number, name in enumerate(names, start=1):
            runtime.progress.reset()
            runtime.progress.note(f"Estimating {name}, split {number} of {len(names)}")
            outcomes[name] = _estimate(name, cases[name], runtime)
        return outcomes
    task = _OnWorker(cases, runtime.device, runtime.folder and runtime.folder.resolve())
    runtime.progress.stage(f"Estimating {len(names)} splits", len(names))
    outcome: Any
    for index, outcome in runtime.runner.run(task, [{"split": n} for n in range(len(names))]):
        outcomes[names[index]] = outcome.message if isinstance(outcome, Failure) else outcome.value
        runtime.progress.note(f"Finished {names[index]}")
        runtime.progress.advance(what=f"{len(outcomes)} done")
    return {name: outcomes[name] for name in names}


@dataclass(frozen=True)
class _OnWorker:
    cases: Mapping[str, Case]
    device: str
    folder: Path | None

    def __call__(self, point: Values) -> Any:
        name = list(self.cases)[int(point["split"])]
        return Returned(_estimate(name, self.cases[name], Runtime(self.device, folder=self.folder)))


def _estimate(name: str, case: Case, runtime: Runtime) -> Estimate | str:
    study, data = case
    try:
        if runtime.folder is None:
            return estimate_study(study, data, runtime)
        folder = runtime.folder / name
        with locked(folder):
            # An earlier run's estimate must not outlast a failure, beside this run's moments.
            (folder / "estimate.json").unlink(missing_ok=True)
            if data:
                data.save(folder / "moments.json")
            fit = estimate_study(study, data, replace(runtime, folder=folder))
            fit.save(folder / "estimate.json")
            return fit
    except InputError as error:
        return str(error)


def _differences(
    layout: Sequence[SplitTable], estimates: Mapping[str, Estimate], warnings: list[str]
) -> list[Table]:
    """For each pair of splits that the paper contrasts, the Wald test of equal parameters."""
    columns: dict[str, Mapping[str, Cell]] = {}
    doubts = {}
    for table in layout:
        for (first, second), heading in table.contrasts.items():
            pair = estimates.get(first), estimates.get(second)
            if pair[0] is None or pair[1] is None or pair[0].source == "published":
                continue
            try:
                found = compare(pair[0], pair[1])
            except InputError as error:
                warnings.append(f"{first} and {second} are not compared. {error}")
                continue
            doubts[heading] = found.warnings
            test = {"χ²": found.test.statistic, "p-value": found.test.p}
            columns[heading] = {n: d.first - d.second for n, d in found.parameters.items()} | test
            columns[error_heading(heading)] = {n: d.se for n, d in found.parameters.items()}
    if not columns:
        return []
    names = [*next(iter(estimates.values())).parameters, "χ²", "p-value"]
    note = (
        "Each column is the first split's estimate less the second's, with its standard error in "
        "parentheses. The two share no firm, so their variances add. χ² is the Wald test that all "
        "the differences shown are zero. A dash marks a parameter without a standard error. "
        f"{by_column(doubts)}"
    )
    title = "Differences between splits"
    return [replace(Table.by_name(title, "Parameter", names, columns, note.strip()), footer=2)]
