"""The stage that runs a paper's experiments, and the context in which each one solves the model."""

import pickle
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, TypeVar, cast

from firmfit.charts import Chart, panels
from firmfit.errors import InputError, ModelError, unknown
from firmfit.estimation.workers import SerialRunner, run_each
from firmfit.files import json_numbers
from firmfit.models.engine.device import using
from firmfit.models.engine.solution import Economy
from firmfit.pipeline.runtime import Runtime
from firmfit.pipeline.solutions import economy_key, moments_key
from firmfit.pipeline.solve import Solved, solve_study
from firmfit.results import Result
from firmfit.studies.edges import edge_shares, summarise_edges
from firmfit.studies.moment_function import MomentFunction
from firmfit.studies.study import Study
from firmfit.tables import Exhibit, Figure, Table, Values, exhibit_from

T = TypeVar("T")
PrintedAndOurs = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class ExperimentContext:
    """Solves the model at the study's parameters, with the `changes` that an experiment asks for.

    What one experiment has solved, no other in the run solves again. Give independent solves to
    `map`, so that they spread over the workers.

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

    def finer(self) -> "ExperimentContext":
        """On the fine grid in place of the fast one, for differences that its error would swamp."""
        return self.with_study(grid="fine") if self.study.grid == "fast" else self

    def solve(self, changes: Values | None = None) -> Solved:
        """The moments and the aggregates, in equilibrium. For the firms, see `economy`."""
        study, solutions = self.study.fixed_at(changes), self.runtime.solutions
        function = MomentFunction.of(study, device=self.runtime.device)

        def compute() -> Solved:
            solved = solve_study(study, function.device, False, solutions.economy(function))
            if solved.economy:
                summary = solved.economy.aggregates, edge_shares(solved.economy)
                solutions.results["aggregates", economy_key(function)] = summary
            return replace(solved, economy=None)

        solved = solutions.result(("solve", study.label, moments_key(function)), compute)
        self._record_edges(changes, solved.diagnostics.get("edges", {}))
        return solved

    def aggregates(self, changes: Values | None = None) -> Values:
        """The aggregates alone, in equilibrium."""
        function, solutions = self._function([], changes), self.runtime.solutions

        def compute() -> tuple[Values, Values]:
            if function.model.clears_markets:
                with using(function.device):
                    economy = function.model.equilibrium(function.all_values({}), function.grid)
            else:
                economy = cast(Economy, function.equilibrium({}, solutions.economy(function)))
            return economy.aggregates, edge_shares(economy)

        aggregates, shares = solutions.result(("aggregates", economy_key(function)), compute)
        self._record_edges(changes, shares)
        return dict(aggregates)

    def economy(self, changes: Values | None = None) -> Economy:
        """The firms in partial equilibrium, for an experiment that measures them in its own way."""
        economy = cast(Economy, self.runtime.solutions.economy(self._function([], changes)))
        self._record_edges(changes, edge_shares(economy))
        return economy

    def moments(self, names: Sequence[str], changes: Values | None = None) -> Values:
        """Those of the moments `names` that are defined there, in partial equilibrium."""
        function, solutions = self._function(names, changes), self.runtime.solutions

        def compute() -> tuple[Values, Values]:
            economy = solutions.economy(function)
            return function.measure(economy).values, edge_shares(economy)

        moments, shares = solutions.result(("moments", moments_key(function)), compute)
        self._record_edges(changes, shares)
        return dict(moments)

    def once(self, name: str, measure: Callable[["ExperimentContext"], T]) -> T:
        """measure(self), computed once in a run for this model, its parameters, grid and moments.

        name: stands for all else on which it depends.
        """

        def compute() -> tuple[T, list[str], dict[str, dict[str, float]]]:
            inner = replace(self, warnings=[], edges={})
            return measure(inner), inner.warnings, inner.edges

        key = "once", name, self.study.label, moments_key(self._function(None, None))
        result, warnings, edges = self.runtime.solutions.result(key, compute)
        self._absorb(warnings, edges)
        return result

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """[function(item) for item in items], spread over the workers.

        `function` may use this context, as in map(context.aggregates, [{"s": 0}, {"s": 1}]), and
        should return numbers and not an economy. What the workers solve is not solved again.
        """
        items, runtime = list(items), self.runtime
        if len(items) < 2 or isinstance(runtime.runner, SerialRunner):
            return [function(item) for item in items]
        import cloudpickle

        # Pickled together, the function's context shares its warnings and solutions with this one.
        task = partial(_on_worker, cloudpickle.dumps((self, function, items)))
        results = []
        for result, warnings, edges, solved in run_each(runtime.runner, task, range(len(items))):
            runtime.solutions.results.update(solved)
            self._absorb(warnings, edges)
            results.append(result)
        return results

    def _function(self, names: Sequence[str] | None, changes: Values | None) -> MomentFunction:
        return MomentFunction.of(self.study.fixed_at(changes), names, self.runtime.device)

    def _absorb(self, warnings: Sequence[str], edges: Mapping[str, Values]) -> None:
        self.warnings.extend(warnings)
        for description, shares in edges.items():
            largest = self.edges.setdefault(description, {})
            for edge, share in shares.items():
                largest[edge] = max(share, largest.get(edge, 0.0))

    def _record_edges(self, changes: Values | None, shares: Values) -> None:
        self._absorb([], {describe(changes or {}): shares})


def _on_worker(pickled: bytes, index: int) -> tuple[Any, ...]:
    """One item of `ExperimentContext.map`, with all that it adds to the context."""
    context, function, items = pickle.loads(pickled)
    results = context.runtime.solutions.results
    before = set(results)
    context.warnings.clear()
    result = function(items[index])
    solved = {key: value for key, value in results.items() if key not in before}
    return result, context.warnings, context.edges, solved


def describe(changes: Values) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in changes.items()) or "no change"


@dataclass(frozen=True)
class Experiment:
    """One of a paper's experiments. Its module `experiments` lists them by name in EXPERIMENTS.

    opt_in: it is too slow to run unless it is named.
    audit: gives its printed figures beside ours, on the grid of the context's study.
    """

    title: str
    run: Callable[[ExperimentContext], Sequence[Exhibit]]
    opt_in: bool = False
    audit: Callable[[ExperimentContext], PrintedAndOurs] | None = None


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
