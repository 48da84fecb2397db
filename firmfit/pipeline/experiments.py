"""The stage that runs a paper's experiments, and the context in which each one solves the model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, cast

from firmfit.charts import Chart, panels
from firmfit.errors import InputError, ModelError, unknown
from firmfit.files import json_numbers
from firmfit.models.engine.solution import Economy
from firmfit.pipeline.explanations import Explanation
from firmfit.pipeline.runtime import Runtime
from firmfit.pipeline.solve import Solved, solve_study
from firmfit.results import Result
from firmfit.studies.edges import edge_shares, summarise_edges
from firmfit.studies.moment_function import MomentFunction
from firmfit.studies.study import Study
from firmfit.tables import Exhibit, Figure, Table, Values, exhibit_from

PrintedAndOurs = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class ExperimentContext:
    """Solves the model at the study's parameters, with the `changes` that an experiment asks for.

    sizes: for an experiment whose size the user may choose.
    edges: the edge shares of every economy solved, by a description of its changes.
    known: all of the paper's experiments, for the audit.
    """

    study: Study
    runtime: Runtime = field(default_factory=Runtime)
    sizes: Mapping[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    edges: dict[str, dict[str, float]] = field(default_factory=dict)
    known: Mapping[str, "Experiment"] = field(default_factory=dict)

    @property
    def values(self) -> dict[str, float]:
        return self.study.all_values()

    def with_study(self, study: Study | None = None, **fields: Any) -> "ExperimentContext":
        """For another study, or other `fields` such as its grid. Warnings go to the same list."""
        return replace(self, study=replace(study or self.study, **fields))

    def solve(self, changes: Values | None = None) -> Solved:
        """The moments and the aggregates, in equilibrium."""
        solved = solve_study(self.study.fixed_at(changes), self.runtime.device, timed=False)
        self._record_edges(changes, solved.diagnostics.get("edges", {}))
        return solved

    def aggregates(self, changes: Values | None = None) -> Values:
        """The aggregates alone, in equilibrium. Each economy is solved once in a run."""
        function = MomentFunction.of(self.study.fixed_at(changes), [], self.runtime.device)
        key = repr((function.model.fingerprint, function.grid, sorted(function.fixed.items())))
        if key not in self.runtime.equilibria:
            economy = cast(Economy, function.equilibrium({}))
            self.runtime.equilibria[key] = economy.aggregates, edge_shares(economy)
        aggregates, shares = self.runtime.equilibria[key]
        self._record_edges(changes, shares)
        return aggregates

    def economy(self, changes: Values | None = None) -> Economy:
        """The firms in partial equilibrium, for an experiment that measures them in its own way."""
        function = MomentFunction.of(self.study.fixed_at(changes), [], self.runtime.device)
        economy = cast(Economy, function.economy({}))
        self._record_edges(changes, edge_shares(economy))
        return economy

    def moments(self, names: Sequence[str], changes: Values | None = None) -> Values:
        """Those of the moments `names` that are defined there, in partial equilibrium."""
        function = MomentFunction.of(self.study, names, self.runtime.device)
        return function.measure(self.economy(changes)).values

    def _record_edges(self, changes: Values | None, shares: Values) -> None:
        largest = self.edges.setdefault(describe(changes or {}), {})
        for edge, share in shares.items():
            largest[edge] = max(share, largest.get(edge, 0.0))


def describe(changes: Values) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in changes.items()) or "no change"


@dataclass(frozen=True)
class Experiment:
    """One of a paper's experiments. Its module `experiments` lists them by name in EXPERIMENTS.

    opt_in: it is too slow to run unless it is named.
    audit: gives its printed figures beside ours, on the grid of the context's study.
    explanation: the one that it repeats, if `audit.with_explanations` made it.
    """

    title: str
    run: Callable[[ExperimentContext], Sequence[Exhibit]]
    opt_in: bool = False
    audit: Callable[[ExperimentContext], PrintedAndOurs] | None = None
    explanation: Explanation | None = None


@dataclass(frozen=True, repr=False)
class Experiments(Result):
    """The tables and figures of each experiment, as `exhibits`, at these `parameters`."""

    study: str
    parameters: dict[str, float | str]
    exhibits: dict[str, list[Exhibit]]
    synthetic: bool
    warnings: list[str]

    def heading(self) -> str:
        source = ", estimated on SYNTHETIC data" if self.synthetic else ""
        return f"Experiments of {self.study}{source}"

    def tables(self) -> list[Table]:
        tables = []
        for exhibits in self.exhibits.values():
            for exhibit in exhibits:
                tables += exhibit.tables() if isinstance(exhibit, Figure) else [exhibit]
        return tables

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def charts(self) -> dict[str, Chart]:
        exhibits = [exhibit for items in self.exhibits.values() for exhibit in items]
        return {x.title: panels(x) for x in exhibits if isinstance(x, Figure)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Experiments":
        exhibits = {n: list(map(exhibit_from, items)) for n, items in stored["exhibits"].items()}
        return replace(cls(**stored), exhibits=exhibits)


def select(
    study: Study,
    known: Mapping[str, Experiment],
    names: str | Sequence[str] | None,
    required: bool = False,
) -> list[str]:
    """`names` once checked. None means all experiments that are not opt-in."""
    if not known and (names or required):
        raise InputError(f"{study.name} has no built-in experiments. Try `firmfit counterfactual`.")
    if names is None:
        return [name for name, experiment in known.items() if not experiment.opt_in]
    names = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    for name in names:
        if name not in known:
            raise unknown("experiment", name, known, study.name)
    return names


def run_experiments(
    study: Study,
    experiments: Mapping[str, Experiment],
    runtime: Runtime,
    sizes: Mapping[str, int] | None = None,
    strict: bool = False,
    known: Mapping[str, Experiment] | None = None,
) -> Experiments:
    """Unless `strict`, an experiment that the model cannot solve is left out with a warning.

    known: all of the paper's experiments, of which `experiments` are the ones to run.
    """
    exhibits, warnings = {}, []
    for name, experiment in experiments.items():
        runtime.progress.stage(experiment.title)
        context = ExperimentContext(study, runtime, sizes or {}, known=known or experiments)
        try:
            exhibits[name] = list(experiment.run(context))
        except ModelError as error:
            if strict:
                raise
            context.warnings.append(f"{experiment.title} is left out. {error}")
        warnings += context.warnings + summarise_edges(experiment.title, context.edges)
    warnings = list(dict.fromkeys([*warnings, *study.caveats]))
    return Experiments(study.label, json_numbers(study.all_values()), exhibits, False, warnings)
