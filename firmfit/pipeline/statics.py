"""Comparative statics: a model's moments and aggregates as one parameter at a time moves."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

from firmfit.charts import Chart, panels
from firmfit.errors import InputError, ModelError
from firmfit.results import Columns, Result
from firmfit.studies.study import Study
from firmfit.tables import Figure, Plot, Table, Values

# From changed parameters, to the moments and aggregates by name, and any warnings.
Solve = Callable[[Values], tuple[Values, list[str]]]


@dataclass(frozen=True, repr=False)
class Statics(Result):
    """Each moment and aggregate as a parameter moves, with the others at the `baseline`.

    values[parameter]: the values that it takes.
    outcomes[parameter][name]: a moment or an aggregate at each; None where there is none.
    """

    study: str
    baseline: dict[str, float]
    values: dict[str, list[float]]
    outcomes: dict[str, dict[str, list[float | None]]]
    warnings: list[str]

    def heading(self) -> str:
        return f"Comparative statics of {self.study} in {', '.join(self.values)}"

    def tables(self) -> list[Table]:
        return [
            Table(
                f"By {parameter}",
                (parameter, *(f"{value:.4g}" for value in self.values[parameter])),
                [(name, *curve) for name, curve in curves.items()],
            )
            for parameter, curves in self.outcomes.items()
        ]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def frames(self) -> dict[str, Columns]:
        columns: Columns = {
            "parameter": [name for name, values in self.values.items() for _ in values],
            "value": [value for values in self.values.values() for value in values],
        }
        for name in next(iter(self.outcomes.values())):
            title = f"{name}_outcome" if name in columns else name
            columns[title] = [x for curves in self.outcomes.values() for x in curves[name]]
        return {"statics": columns}

    def charts(self) -> dict[str, Chart]:
        charts = {}
        for parameter, curves in self.outcomes.items():
            x, at = self.values[parameter], self.baseline[parameter]
            plots = [Plot(name, parameter, "", x, {name: y}, at) for name, y in curves.items()]
            note = "The dotted line marks the baseline."
            charts[parameter] = panels(Figure(f"By {parameter}", plots, note))
        return charts


def reaching(points: Sequence[float], value: float) -> list[float]:
    """Rising `points`, continued to `value` if it lies beyond them, by at most three more."""
    low, high = points[0], points[-1]
    if low <= value <= high or not math.isfinite(value):
        return list(points)
    end, step = low if value < low else high, (high - low) / (len(points) - 1)
    count = min(math.ceil(abs(value - end) / step), 3)
    between = [end + (value - end) * n / count for n in range(1, count)]
    return sorted([*points, *between, value])


def comparative_statics(study: Study, changes: Mapping[str, Any], solve: Solve) -> Statics:
    if not changes:
        raise InputError("Name a parameter and its values, as in gamma=[1, 2, 4].")
    values = {name: _checked(study, name, given) for name, given in changes.items()}
    solved: dict[str, list[Values]] = {name: [] for name in values}
    warnings = []
    for name, value in [(each, x) for each, points in values.items() for x in points]:
        try:
            outcomes, doubts = solve({name: value})
        except ModelError as error:
            outcomes, doubts = {}, [f"There is no solution. {error}"]
        solved[name].append(outcomes)
        warnings += [f"At {name} = {value:.4g}: {x}" for x in doubts if x not in study.caveats]
    names = dict.fromkeys(name for row in solved.values() for each in row for name in each)
    if not names:
        raise InputError(f"No value gives a moment or an aggregate. {' '.join(warnings[:1])}")
    curves = {p: {name: [x.get(name) for x in row] for name in names} for p, row in solved.items()}
    baseline = {name: study.all_values()[name] for name in values}
    return Statics(study.label, baseline, values, curves, [*study.caveats, *warnings])


def _checked(study: Study, name: str, given: Any) -> list[float]:
    values = list(given) if isinstance(given, Iterable) else []
    if not values or not all(isinstance(value, Real) for value in values):
        raise InputError(f"{name} needs a list of numbers, such as [1, 2, 4], not {given!r}.")
    for value in values:
        study.require_model().check(name, value)
    return [float(value) for value in values]
