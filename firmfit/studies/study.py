"""A study: a sample, its moments, a model, and the parameters to estimate."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from types import ModuleType
from typing import Any

from firmfit.errors import InputError, unknown
from firmfit.estimation.constraints import Constraint, parse_constraints
from firmfit.estimation.search import Search
from firmfit.estimation.space import checked_bounds
from firmfit.etl.sample import Where
from firmfit.etl.sample_builder import Sample
from firmfit.stats.definition import Definition, Moment
from firmfit.stats.model import Simulation
from firmfit.stats.panel import Panel
from firmfit.stats.regression import Analyses
from firmfit.stats.statistics import Statistic
from firmfit.stats.weights import Weights
from firmfit.studies.labels import Labels
from firmfit.studies.model import GRIDS, Model
from firmfit.tables import Values


def label(name: str, variant: str) -> str:
    return f"{name} ({variant})" if variant else name


@dataclass(frozen=True)
class Data:
    """The empirical half of a study.

    source: the clean table that it reads: compustat, csmar or panel.
    sample: builds the sample, from the data folder and allow_missing.
    analyses: regressions and tables on the sample, beyond the moments.
    first_step: from the panel and those analyses, the parameters that are estimated before the SMM.
    first_step_moments: for those that a study file sets equal to a moment, that moment's name.
    items: the columns to download, by vendor table. optional_columns: any others that it reads.
    where, variables: the SQL that a study file adds.
    file: a raw file that the study names as its data.
    from_panel: builds the sample from a user's own panel and that SQL, if the study allows it.
    """

    source: str
    sample: Callable[[Path, bool], Sample]
    moments: Mapping[str, Definition]
    analyses: Callable[[Sample], Analyses] = lambda _: Analyses()
    first_step: Callable[[Panel, Analyses], Mapping[str, Statistic]] | None = None
    first_step_moments: Mapping[str, str] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    items: Mapping[str, Sequence[str]] = field(default_factory=dict)
    where: Where = None
    variables: Mapping[str, str] = field(default_factory=dict)
    from_panel: Callable[[Path, Where, Mapping[str, str]], Sample] | None = None
    file: Path | None = None
    optional_columns: Sequence[str] = ()

    @classmethod
    def from_module(cls, module: ModuleType, source: str, settings: Mapping[str, Any]) -> "Data":
        """From a paper's data module: its Options, ITEMS, sample, moments and analyses."""
        known = [option.name for option in fields(module.Options)]
        for name in settings:
            if name not in known:
                raise unknown("option", name, known)
        options = module.Options(**settings)
        return cls(
            source,
            sample=lambda folder, allow_missing: module.sample(folder, options, allow_missing),
            moments=module.moments(options),
            analyses=lambda sample: module.analyses(sample, options),
            options=asdict(options),
            items=module.ITEMS,
            optional_columns=getattr(module, "OPTIONAL_COLUMNS", ()),
        )

    def moments_with(self, **changes: Any) -> dict[str, Definition]:
        """The moments with the same change to each, such as trim=None."""
        return {n: replace(m, **changes) for n, m in self.moments.items() if isinstance(m, Moment)}


@dataclass(frozen=True)
class Printed:
    """The figures that a paper prints, to show beside ours.

    data, model: its moments in each. The data's are also the targets of --published.
    data_errors: the standard errors of the data's moments.
    data_covariance[moment][moment]: their covariance. covariance_caveat: a warning about it, for
        every estimate that uses it. With one, no robust interval is traced.
    short_search: for a slow model, what replaces the default search on these moments. Its result
        is not corrected to the fine grid.
    parameters, standard_errors: its estimates.
    matched: the data moments that its model equals, where it is exactly identified.
    """

    data: Values = field(default_factory=dict)
    model: Values = field(default_factory=dict)
    parameters: Values = field(default_factory=dict)
    standard_errors: Values = field(default_factory=dict)
    aggregates: Values = field(default_factory=dict)
    matched: Sequence[str] = ()
    data_errors: Values = field(default_factory=dict)
    data_covariance: Mapping[str, Values] = field(default_factory=dict)
    covariance_caveat: str = ""
    short_search: Search | None = None


@dataclass(frozen=True)
class Study:
    """All that the stages of the pipeline need to know.

    targets: the moments that an estimation matches.
    values: the parameters at which `solve` evaluates the model.
    bounds: the parameters to estimate. The others stay at their values.
    ties: for each tied parameter, the one that it equals.
    constraints: inequalities between parameters, which an estimate must satisfy.
    grid: on which the model is solved. finish_on_fine: whether an estimate is then corrected to
        the fine grid, as it is unless the user names a grid.
    model_moments: the moments as defined on the model, which may have more than the data.
    cluster: the one or two columns by which the moments' covariance is clustered.
    prices: those at which a solve is timed, where the model has an equilibrium loop.
    caveats: warnings for every result. data_caveats: further ones for every estimate on data.
    state: the variable to plot policies against, where none follows the model's first grid.
    glossary: what each parameter, moment, variable and aggregate means. Tables show the first line.
    symbols: those of the parameters whose names do not spell them.
    set_by_user: the parameters that the user set, which no first step overrides.
    truth: the parameters that generated the data, where those are known.
    intervals: the 95% intervals of those of the `values` that are estimates.
    """

    name: str
    title: str
    data: Data
    targets: Sequence[str]
    variant: str = ""
    model: Model | None = None
    values: Values = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    ties: Mapping[str, str] = field(default_factory=dict)
    model_moments: Mapping[str, Definition] = field(default_factory=dict)
    printed: Printed = field(default_factory=Printed)
    prices: Values = field(default_factory=dict)
    caveats: Sequence[str] = ()
    data_caveats: Sequence[str] = ()
    constraints: Sequence[str] = ()
    grid: str = "fast"
    finish_on_fine: bool = True
    weights: Weights | None = None
    cluster: str = "firm"
    search: Search = field(default_factory=Search)
    simulation: Simulation = field(default_factory=Simulation)
    state: str | None = None
    glossary: Mapping[str, str] = field(default_factory=dict)
    set_by_user: frozenset[str] = frozenset()
    truth: Values = field(default_factory=dict)
    symbols: Mapping[str, str] = field(default_factory=dict)
    intervals: Mapping[str, Sequence[float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.grid not in GRIDS:
            raise unknown("grid", self.grid, GRIDS)
        targets = self.targets
        if not isinstance(targets, list | tuple) or not all(isinstance(t, str) for t in targets):
            raise InputError(f"`targets` must be a list of moments' names, not {targets!r}.")
        known = {**self.data.moments, **self.printed.data}
        names: list[str] = []
        for target in targets:  # a regression's name stands for all of its coefficients
            parts = (
                [target] if target in known else [n for n in known if n.startswith(f"{target}.")]
            )
            if not parts:
                raise unknown("moment", target, known, "the targets")
            if repeated := set(parts).intersection(names):
                raise InputError(f"The targets list {repeated.pop()} twice. Keep one.")
            names += parts
        object.__setattr__(self, "targets", names)

    @property
    def label(self) -> str:
        return label(self.name, self.variant)

    @property
    def has_short_search(self) -> bool:
        return self.search == self.printed.short_search

    @property
    def labels(self) -> Labels:
        return Labels.of(self.glossary, self.symbols, self.model.defaults if self.model else ())

    def columns_read(self) -> set[str]:
        """In lower case, every name that may be a column of the loaded table that it reads."""
        data = self.data
        names = [item for items in data.items.values() for item in items]
        names += [name for moment in data.moments.values() for name in moment.variables]
        # Any word of its SQL or its options may be one, and so may any text in double quotes.
        rules = [data.where] if isinstance(data.where, str) else data.where or []
        for text in map(
            str, (*rules, *data.variables.values(), *data.options.values(), self.cluster)
        ):
            names += re.findall(r"\w+", text) + re.findall(r'"([^"]+)"', text)
        return {name.lower() for name in (*names, *data.optional_columns)}

    def require_model(self) -> Model:
        if self.model is None:
            raise InputError(
                f'{self.name} has no model. Name one in the study file, as model = "FILE.py".'
            )
        return self.model

    def all_values(self, free: Values | None = None) -> dict[str, float]:
        """Every parameter's value, with those of the `free` ones as given."""
        model = self.require_model()
        values = {**model.defaults, **self.values, **(free or {})}
        values |= {name: values[other] for name, other in self.ties.items()}
        if missing := [name for name, value in values.items() if value is None]:
            raise InputError(
                f"{model.name} has no value for {', '.join(missing)}. Give a number or "
                "[low, high] bounds under [parameters], or use --set."
            )
        return {name: value for name, value in values.items() if value is not None}

    def fixed_at(self, changes: Values | None = None) -> "Study":
        """The study with no parameter left to estimate. A changed parameter loses its tie."""
        changes = changes or {}
        ties = {name: other for name, other in self.ties.items() if name not in changes}
        return replace(self, values={**self.all_values(), **changes}, bounds={}, ties=ties)

    def with_parameters(self, settings: Mapping[str, Any]) -> "Study":
        """A number fixes a parameter, [low, high] frees it, and another's name ties it to that.

        {bounds = [low, high], value = x} frees it, and gives `solve` and the search a value.
        """
        if not settings:
            return self
        model = self.require_model()
        values, bounds, ties = dict(self.values), dict(self.bounds), dict(self.ties)
        start = dict(self.search.start)
        for name, setting in settings.items():
            if name not in model.defaults:
                raise unknown("parameter", name, model.defaults, model.name)
            ties.pop(name, None)
            start.pop(name, None)
            value, interval = _value_and_bounds(name, setting)
            if isinstance(setting, str):
                ties[name] = setting
            if value is not None:
                model.check(name, value)
                values[name] = value
            if interval is None:
                bounds.pop(name, None)
                continue
            bounds[name] = checked_bounds(name, interval)
            for bound in bounds[name]:
                model.check(name, bound)
            if value is not None:
                start[name] = value
        for name, other in ties.items():
            if other not in model.defaults:
                raise unknown("parameter", other, model.defaults, f"the setting of {name}")
            if other in ties:
                raise InputError(f"{name} is tied to {other}, which is tied too. Tie both to one.")
        intervals = {name: ends for name, ends in self.intervals.items() if name not in settings}
        study = replace(self, values=values, bounds=bounds, ties=ties, intervals=intervals)
        search = replace(self.search, start=start)
        return replace(study, search=search, set_by_user=self.set_by_user | set(settings))


def constraints_of(study: Study) -> list[Constraint]:
    values = study.all_values(dict.fromkeys(study.bounds, 0.0))
    fixed = {name: value for name, value in values.items() if name not in study.bounds}
    return parse_constraints(study.constraints, study.bounds, fixed, study.ties)


def _value_and_bounds(name: str, setting: Any) -> tuple[float | None, Any]:
    if isinstance(setting, str):
        return None, None
    if isinstance(setting, list | tuple):
        return None, setting
    parts = setting if isinstance(setting, Mapping) else {"value": setting}
    for key in parts:
        if key not in ("value", "bounds"):
            raise unknown("key", key, ("value", "bounds"), f"parameter {name}")
    value, bounds = parts.get("value"), parts.get("bounds")
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if is_number or (value is None and bounds is not None):
        return value, bounds
    raise InputError(
        f"{name} = {setting!r} is not understood. Give a number, [low, high] bounds, or the name "
        "of the parameter that it equals."
    )
