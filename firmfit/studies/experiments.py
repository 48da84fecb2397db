"""A paper's experiments: what each is made of, and running them at a study's parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from importlib import import_module
from typing import Any

from firmfit.errors import InputError, ModelError, unknown
from firmfit.progress import Progress
from firmfit.studies import solving
from firmfit.studies.study import Study
from firmfit.tables import Figure, Result, Table

Exhibit = Table | Figure


@dataclass(frozen=True)
class Bench:
    """The model at the parameters under study, which are estimated or published."""

    study: Study
    device: str
    warnings: list[str]

    @property
    def values(self) -> dict[str, float]:
        return self.study.complete({})

    def solve(
        self, study: Study | None = None, grid: str | None = None, **changes: float
    ) -> solving.Solved:
        """With `changes` to parameters, on another `grid`, or as another variant's `study`."""
        chosen = study or self.study
        ties = {name: leader for name, leader in chosen.ties.items() if name not in changes}
        values = {**chosen.complete({}), **changes}
        chosen = replace(chosen, values=values, ties=ties, grid=grid or self.study.grid, caveats=())
        solved = solving.solve(chosen, self.device, timed=False)
        where = ", ".join(f"{name} = {value:g}" for name, value in changes.items())
        self.warnings.extend(f"With {where}: {text}" if where else text for text in solved.warnings)
        return solved


@dataclass(frozen=True)
class Experiment:
    """A paper's `experiments` module lists these by name, in EXPERIMENTS."""

    title: str
    run: Callable[[Bench], Sequence[Exhibit]]
    opt_in: bool = False  # too slow to run unless it is named


@dataclass(frozen=True, repr=False)
class Experiments(Result):
    study: str
    parameters: dict[str, float | str]
    exhibits: dict[str, list[Exhibit]]
    synthetic: bool
    warnings: list[str]

    def heading(self) -> str:
        return f"Experiments of {self.study}{', estimated on SYNTHETIC data' * self.synthetic}"

    def tables(self) -> list[Table]:
        return [
            table
            for exhibits in self.exhibits.values()
            for exhibit in exhibits
            for table in (exhibit.tables() if isinstance(exhibit, Figure) else [exhibit])
        ]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def catalogue(study: Study) -> Mapping[str, Experiment]:
    """The experiments of the paper whose model the study uses; none for a user's own model."""
    if study.model is None or study.model.file is not None:
        return {}
    return dict(import_module(f"firmfit.studies.{study.model.name}.experiments").EXPERIMENTS)


def run(
    study: Study, names: Sequence[str], where: str, progress: Progress, synthetic: bool = False
) -> Experiments:
    known = catalogue(study)
    if not known:
        raise InputError(f"{study.name} has no built-in experiments. Try `firmfit counterfactual`.")
    for name in names:
        if name not in known:
            raise unknown("experiment", name, known, study.name)
    bench, exhibits = Bench(study, where, []), {}
    for name in names or [name for name, each in known.items() if not each.opt_in]:
        progress.stage(known[name].title)
        try:
            exhibits[name] = list(known[name].run(bench))
        except ModelError as error:
            if names:
                raise
            bench.warnings.append(f"{known[name].title} is left out. {error}")
    values = {n: x if abs(x) < float("inf") else str(x) for n, x in bench.values.items()}
    warnings = list(dict.fromkeys([*bench.warnings, *study.caveats]))
    return Experiments(study.label, values, exhibits, synthetic, warnings)
