"""The stage that computes the effects of changing some parameters, with their intervals."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from firmfit.charts import Chart, Point, intervals
from firmfit.errors import InputError, ModelError
from firmfit.estimation.fit import as_array
from firmfit.estimation.inference import MomentErrors
from firmfit.estimation.intervals import STOCK_WRIGHT
from firmfit.estimation.jacobian import jacobian
from firmfit.estimation.objective import Evaluations, Objective
from firmfit.estimation.space import Space
from firmfit.files import json_numbers
from firmfit.models.engine.solution import Economy
from firmfit.pipeline.estimate_file import Estimate
from firmfit.pipeline.runtime import Runtime
from firmfit.results import Columns, Result
from firmfit.studies.edges import edge_warnings
from firmfit.studies.model import Outcome
from firmfit.studies.moment_function import MomentFunction
from firmfit.studies.study import Study, constraints_of
from firmfit.tables import Cell, Table, Values

Key = tuple[str, str]  # "moments" or "aggregates", and a name


@dataclass(frozen=True)
class Effect:
    """A quantity before and after, and the change with its standard error and 95% interval."""

    baseline: float
    counterfactual: float
    change: float
    se: float | None
    interval: list[float] | None


@dataclass(frozen=True, repr=False)
class Counterfactual(Result):
    """The effect of `changes` to parameters on each aggregate and each moment."""

    study: str
    changes: dict[str, float | str]
    aggregates: dict[str, Effect]
    moments: dict[str, Effect]
    synthetic: bool
    warnings: list[str]

    def heading(self) -> str:
        changes = ", ".join(f"{name} = {float(value):g}" for name, value in self.changes.items())
        source = ", estimated on SYNTHETIC data" if self.synthetic else ""
        return f"{self.study} with {changes}{source}"

    def tables(self) -> list[Table]:
        groups = {"Aggregate": self.aggregates, "Moment": self.moments}
        return [_table(kind, effects) for kind, effects in groups.items() if effects]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def frames(self) -> dict[str, Columns]:
        groups = {"aggregate": self.aggregates, "moment": self.moments}
        rows = [(kind, name, e) for kind, effects in groups.items() for name, e in effects.items()]
        columns: Columns = {"name": [row[1] for row in rows], "kind": [row[0] for row in rows]}
        for field in ("baseline", "counterfactual", "change", "se"):
            columns[field] = [getattr(effect, field) for *_, effect in rows]
        for end, title in enumerate(("low", "high")):
            columns[title] = [e.interval[end] if e.interval else None for *_, e in rows]
        return {"effects": columns}

    def charts(self) -> dict[str, Chart]:
        effects = {f"{name} (aggregate)": effect for name, effect in self.aggregates.items()}
        points = {n: Point(e.change, e.interval, 0.0) for n, e in (effects | self.moments).items()}
        legend = "Change, with its 95% interval", "No change"
        return {"effects": intervals(self.heading(), points, legend)}


def _table(kind: str, effects: Mapping[str, Effect]) -> Table:
    columns: dict[str, list[Cell]] = {
        kind: list(effects),
        "Estimated": [e.baseline for e in effects.values()],
        "Counterfactual": [e.counterfactual for e in effects.values()],
        "Change": [e.change for e in effects.values()],
        "95% from": [e.interval[0] if e.interval else None for e in effects.values()],
        "to": [e.interval[1] if e.interval else None for e in effects.values()],
    }
    return Table.from_columns(f"{kind}s", columns)


@dataclass(frozen=True)
class _EffectFunction:
    """The effect of `changes` on each of `keys`, as a function of the estimated parameters."""

    function: MomentFunction
    changes: Values
    keys: tuple[Key, ...] = ()

    def equilibria(self, free: Values) -> list[Outcome]:
        """Before and after. A tied parameter keeps its value when the other one changes."""
        baseline, untied = self.function.all_values(free), replace(self.function, ties={})
        return [untied.equilibrium(baseline), untied.equilibrium({**baseline, **self.changes})]

    def quantities(self, outcome: Outcome) -> dict[Key, float]:
        moments = self.function.measure_available(outcome).values
        quantities = {("moments", name): value for name, value in moments.items()}
        aggregates = outcome.aggregates if isinstance(outcome, Economy) else {}
        for name, value in aggregates.items():
            if np.isfinite(value) and name != "market_residual":
                quantities["aggregates", name] = float(value)
        return quantities

    def __call__(self, free: Values) -> list[float]:
        before, after = map(self.quantities, self.equilibria(free))
        if any(key not in before or key not in after for key in self.keys):
            raise ModelError("A moment or an aggregate is undefined near the estimate.")
        return [after[key] - before[key] for key in self.keys]


def compute_counterfactual(
    study: Study, estimate: Estimate, changes: Values, grid: str, runtime: Runtime
) -> Counterfactual:
    """The effects h(θ) at the estimate, on `grid`. By the delta method their covariance is H V H′.

    H is the Jacobian of h on the study's grid. V is the covariance of all that was estimated,
    which includes any first step.
    """
    if not changes:
        raise InputError("A counterfactual needs a change. Give one with --set NAME=VALUE.")
    study = estimate.applied_to(study)
    for name, value in changes.items():
        if not isinstance(value, int | float):
            raise InputError(f"In a counterfactual {name} must be set to a number, not {value!r}.")
        study.require_model().check(name, value)
    function = _EffectFunction(MomentFunction.of(study, device=runtime.device), changes)
    runtime.progress.stage(f"Solving on the {grid} grid, before and after")
    final = replace(function, function=replace(function.function, grid=grid))
    outcomes = final.equilibria(estimate.values)
    before, after = map(final.quantities, outcomes)
    keys = tuple(key for key in before if key in after)
    warnings = [text for outcome in outcomes for text in edge_warnings(outcome)]

    errors: dict[Key, float] = {}
    if missing := [name for name, parameter in estimate.parameters.items() if parameter.se is None]:
        warnings.append(f"There are no intervals without standard errors of {', '.join(missing)}.")
    else:
        scales = {key: max(abs(before[key]), abs(after[key])) or 1.0 for key in keys}
        errors, caveats = _standard_errors(study, estimate, function, scales, runtime)
        warnings += caveats

    effects: dict[str, dict[str, Effect]] = {"aggregates": {}, "moments": {}}
    for kind, name in keys:
        baseline, changed, se = before[kind, name], after[kind, name], errors.get((kind, name))
        change = changed - baseline
        z = estimate.critical_value
        interval = None if se is None else [change - z * se, change + z * se]
        effects[kind][name] = Effect(baseline, changed, change, se, interval)
    return Counterfactual(
        study=study.label,
        changes=json_numbers(changes),
        aggregates=effects["aggregates"],
        moments=effects["moments"],
        synthetic=estimate.synthetic,
        warnings=[*warnings, *study.caveats],
    )


def _standard_errors(
    study: Study,
    estimate: Estimate,
    function: _EffectFunction,
    scales: Mapping[Key, float],
    runtime: Runtime,
) -> tuple[dict[Key, float], list[str]]:
    """Each effect's standard error, and the reasons to doubt them."""
    first_step = {name: p for name, p in estimate.first_step.items() if p["se"]}
    bounds = dict(study.bounds)
    for name, p in first_step.items():
        bounds[name] = (p["value"] - 2 * p["se"], p["value"] + 2 * p["se"])
    space, function = Space(bounds, constraints_of(study)), replace(function, keys=tuple(scales))
    model = Evaluations(function, space, len(scales), runtime.runner, runtime.progress)
    # The step is checked on relative changes, of which 1% counts as one unit.
    weights = np.diag([100 / scale for scale in scales.values()])
    objective = Objective(model, np.zeros(len(scales)), weights)
    columns = jacobian(objective, space.point({n: estimate.all_values[n] for n in bounds}))
    if not all(columns):
        return {}, ["There are no intervals: the model has no solution near the estimate."]
    H = np.column_stack([column.derivative for column in columns if column])
    if estimate.worst_case:
        targets = MomentFunction.of(study, list(estimate.moments), runtime.device)
        printed = np.array([moment.se for moment in estimate.moments.values()])
        errors = MomentErrors(targets.simulation_covariance(estimate.values), printed)
        se = errors.of(H @ as_array(estimate.sensitivity))
    else:
        rows = {**estimate.covariance, **estimate.first_step_covariance}
        V = np.array([[rows[a].get(b, rows[b].get(a)) for b in bounds] for a in bounds])
        se = np.sqrt(np.maximum(np.diag(H @ V @ H.T), 0))
    warnings = estimate.covariance_caveats
    # Under a caveat, a parameter whose Wald interval does not hold has no interval at all.
    not_wald = (STOCK_WRIGHT, None) if warnings else (STOCK_WRIGHT,)
    if names := [n for n, p in estimate.parameters.items() if p.interval_method in not_wald]:
        warnings.append(
            f"These intervals are rough, since they rest on the standard error of "
            f"{', '.join(names)}, which is weakly identified or near a bound."
        )
    return dict(zip(scales, se.tolist(), strict=True)), warnings
