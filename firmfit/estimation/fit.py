"""The result of an estimation, and its tables. docs/estimator.md gives the formulas."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

import numpy as np

from firmfit.charts import Chart, Point, intervals
from firmfit.estimation.inference import Z_95, ChiSquare
from firmfit.estimation.intervals import STOCK_WRIGHT
from firmfit.results import Columns, Result, records
from firmfit.tables import Cell, Table

Matrix = dict[str, dict[str, float | None]]


def finite_or_none(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def as_matrix(rows: Iterable[str], columns: Sequence[str], numbers: np.ndarray) -> Matrix:
    return {
        name: dict(zip(columns, map(finite_or_none, row), strict=True))
        for name, row in zip(rows, numbers, strict=True)
    }


def as_array(matrix: Matrix) -> np.ndarray:
    """With NaN for each missing entry."""
    return np.array([list(row.values()) for row in matrix.values()], dtype=float)


@dataclass(frozen=True)
class Parameter:
    """One estimated parameter.

    value: the estimate. se: its standard error, or None. bounds: the search's [low, high].
    status: empty, or flags such as "not identified", "weakly identified" and "on its lower bound".
    interval: the 95% interval, as [low, high]; None if the targets have no standard errors.
    interval_method: "Wald" for value ± 1.96 se, or "Stock-Wright" where that would not hold.
    """

    value: float
    se: float | None
    bounds: list[float]
    status: str = ""
    interval: list[float] | None = None
    interval_method: str | None = None


@dataclass(frozen=True)
class MomentFit:
    """The fit of one targeted moment.

    data, model: its two values. se: the data's standard error, or None.
    t: the t statistic of data - model; None without `se`, or where the fit is exact by design.
    fits: whether the gap is within two `se` or, without one, within 10% of the data.
    """

    data: float
    model: float
    se: float | None
    t: float | None
    fits: bool


@dataclass(frozen=True)
class Restart:
    """The `objective` and the `parameters` at which one local search ended, on the grid searched.

    independent: whether it started without regard to the other restarts' results.
    """

    objective: float
    parameters: dict[str, float]
    independent: bool = False


@dataclass(frozen=True)
class Optimum:
    """A local minimum's `objective` and `parameters`, and how many `restarts` ended there."""

    objective: float
    parameters: dict[str, float]
    restarts: int


@dataclass(frozen=True)
class GridCorrection:
    """The fine grid's moments less the main grid's: their `differences`, `measured_at` a point.

    last_move: how far they moved the fit in the last round, in standard errors.
    """

    differences: dict[str, float]
    measured_at: dict[str, float]
    last_move: float


@dataclass(frozen=True, repr=False)
class Fit(Result):
    """An SMM estimate. Its matrices are nested dictionaries, with None for a missing entry.

    parameters, moments: the estimates, and the fit of each targeted moment, by name.
    objective: (model - data)' W (model - data) at the estimate. weights: the name of W's scheme.
    converged: whether the last local search did so, at a point where the moments are not flat.
    evaluations: the number of points tried, which evaluations_by_grid splits into "coarse",
        "main" and "fine". failures: those without a solution, by reason.
    constraints: those between the parameters.
    j_test: the test of overidentifying restrictions, if there is one.
    restarts: the end of each local search. restarts_agreeing: how many independent ones found the
        best fit. optima: the distinct points at which they ended, with the estimate first.
    grid_correction: what was added to the moments to finish on the fine grid, if anything.
    critical_value: 1.96, or with few clusters the t distribution's, which widens every interval.
    worst_case: whether errors are the largest that the moments' unknown correlations allow.
    covariance[parameter][parameter]: the sandwich covariance of the estimates.
    jacobian[moment][parameter]: the model moment's derivative. elasticities: the same in logs.
    sensitivity[parameter][moment]: the estimate's derivative by the data moment.
    errors_by_step[parameter][step]: the standard error at each step that the Jacobian tried,
        which is a share of the parameter's range.
    surrogate_r_squared[moment]: the surrogate's out-of-sample R², if the search used one.
    warnings: reasons to doubt the estimate.
    """

    parameters: dict[str, Parameter]
    moments: dict[str, MomentFit]
    objective: float
    converged: bool
    evaluations: int
    weights: str
    j_test: ChiSquare | None
    restarts: list[Restart]
    restarts_agreeing: int
    failures: dict[str, int]
    covariance: Matrix
    jacobian: Matrix
    elasticities: Matrix
    sensitivity: Matrix
    errors_by_step: Matrix
    surrogate_r_squared: dict[str, float]
    optima: list[Optimum]
    evaluations_by_grid: dict[str, int]
    constraints: list[str]
    grid_correction: GridCorrection | None
    worst_case: bool
    critical_value: float
    warnings: list[str]

    @property
    def values(self) -> dict[str, float]:
        return {name: parameter.value for name, parameter in self.parameters.items()}

    def heading(self) -> str:
        return "SMM estimate"

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        parts = {field.name: stored[field.name] for field in fields(cls)}
        parts["parameters"] = {name: Parameter(**p) for name, p in stored["parameters"].items()}
        parts["moments"] = {name: MomentFit(**m) for name, m in stored["moments"].items()}
        parts["j_test"] = ChiSquare(**stored["j_test"]) if stored["j_test"] else None
        parts["restarts"] = [Restart(**restart) for restart in stored["restarts"]]
        parts["optima"] = [Optimum(**optimum) for optimum in stored["optima"]]
        if correction := stored["grid_correction"]:
            parts["grid_correction"] = GridCorrection(**correction)
        return cls(**parts)

    def tables(self) -> list[Table]:
        tables = [self.parameter_table(), self.fit_table(), self.search_table()]
        return [table for table in (*tables, self.optima_table()) if table.rows]

    def frames(self) -> dict[str, Columns]:
        parameters: dict[str, dict[str, Cell]] = {}
        for name, p in self.parameters.items():
            low, high = p.interval or (None, None)
            parameters[name] = {"estimate": p.value, "se": p.se, "low": low, "high": high}
            parameters[name]["note"] = p.status
        return {
            "parameters": records("parameter", parameters),
            "moments": records("moment", {name: asdict(m) for name, m in self.moments.items()}),
            "covariance": records("parameter", self.covariance),
            "jacobian": records("moment", self.jacobian),
            "sensitivity": records("parameter", self.sensitivity),
        }

    def charts(self) -> dict[str, Chart]:
        fit = {}
        for name, m in self.moments.items():
            half = 0.1 * abs(m.data) if m.se is None else self.critical_value * m.se
            fit[name] = Point(m.data, (m.data - half, m.data + half), beside=m.model)
        has_errors = any(m.se is not None for m in self.moments.values())
        data = "Data, with its 95% interval" if has_errors else "Printed data, ± 10%"
        estimates = {name: Point(p.value, p.interval) for name, p in self.parameters.items()}
        estimate = "Estimate, with its 95% interval" if has_errors else "Estimate"
        return {
            "moments": intervals("The fit of each targeted moment", fit, (data, "Model")),
            "parameters": intervals("The estimates", estimates, (estimate, "")),
        }

    def parameter_table(self, beside: dict[str, dict[str, float]] | None = None) -> Table:
        """`beside` adds columns, such as the truth or a paper's estimates."""
        parameters = self.parameters.values()
        columns: dict[str, list[Cell]] = {
            "Parameter": list(self.parameters),
            "Estimate": [p.value for p in parameters],
            "Std. error": [p.se for p in parameters],
            "95% from": [p.interval[0] if p.interval else None for p in parameters],
            "to": [p.interval[1] if p.interval else None for p in parameters],
        }
        for title, values in (beside or {}).items():
            columns[title] = [values.get(name) for name in self.parameters]
        columns["Bounds"] = [f"{p.bounds[0]:g} to {p.bounds[1]:g}" for p in parameters]
        columns["Note"] = [p.status for p in parameters]
        notes = []
        if self.worst_case:
            notes.append("Standard errors are the worst case over the moments' correlations.")
        if self.critical_value > Z_95:
            notes.append(
                f"With few clusters, intervals use {self.critical_value:.2f} in place of 1.96."
            )
        if names := [n for n, p in self.parameters.items() if p.interval_method == STOCK_WRIGHT]:
            notes.append(f"The interval of {', '.join(names)} inverts Stock and Wright's test.")
        if self.constraints:
            notes.append(f"Subject to {' and '.join(self.constraints)}.")
        return Table.from_columns("Parameters", columns, " ".join(notes))

    def fit_table(self) -> Table:
        moments = self.moments.values()
        columns: dict[str, list[Cell]] = {
            "Moment": list(self.moments),
            "Data": [m.data for m in moments],
            "Std. error": [m.se for m in moments],
            "Model": [m.model for m in moments],
            "t": [m.t for m in moments],
            "Note": ["" if m.fits else "not fitted" for m in moments],
        }
        note = ""
        if test := self.j_test:
            note = f"J = {test.statistic:,.2f}, degrees of freedom: {test.df}, {test.p_text}."
        elif len(self.moments) == len(self.parameters):
            note = (
                "With as many targets as parameters, an exact fit tests nothing, and quite other "
                "values may fit exactly too. Check the moments that were not targeted."
            )
        return Table.from_columns("Targeted moments", columns, note)

    def search_table(self) -> Table:
        rows = [
            ("Objective", f"{self.objective:.6g}, with {self.weights} weights"),
            ("Converged", "yes" if self.converged else "no"),
            (
                "Independent restarts that agree",
                f"{self.restarts_agreeing} of {len(self.restarts)}",
            ),
            ("Distinct optima found", str(len(self.optima) or "not recorded")),
            ("Evaluations", f"{self.evaluations:,}"),
        ]
        for grid, count in self.evaluations_by_grid.items():
            if grid != "main":
                rows.append((f"Of those, on the {grid} grid", f"{count:,}"))
        for reason, count in self.failures.items():
            rows.append((f"Without a solution: {reason}", f"{count:,}"))
        for name, r_squared in self.surrogate_r_squared.items():
            rows.append((f"Surrogate's out-of-sample R², {name}", f"{r_squared:.3f}"))
        return Table("Search", ("Item", "Result"), rows)

    def optima_table(self) -> Table:
        """It has no rows if every restart ended at the estimate."""
        rows = [(x.objective, x.restarts, *x.parameters.values()) for x in self.optima]
        note = "The first is the estimate. The others are located only roughly."
        columns = ("Objective", "Restarts", *self.parameters)
        return Table("Optima", columns, rows if len(rows) > 1 else [], note)

    def elasticity_table(self) -> Table:
        rows = [(name, *row.values()) for name, row in self.elasticities.items()]
        note = "Percent change in each model moment per percent of each parameter."
        return Table("Elasticities", ("Moment", *self.parameters), rows, note)

    def relative_sensitivity(self) -> Matrix:
        """Percent by which an estimate moves when a data moment moves by one percent."""
        return self._rescaled_sensitivity(
            lambda entry, p, m: entry * abs(m.data / p.value) if p.value else None
        )

    def standardised_sensitivity(self) -> Matrix:
        """Standard errors by which an estimate moves when a data moment moves by one of its own."""
        return self._rescaled_sensitivity(
            lambda entry, p, m: entry * m.se / p.se if m.se and p.se else None
        )

    def _rescaled_sensitivity(self, rescale: Callable[..., float | None]) -> Matrix:
        return {
            name: {
                moment: None if entry is None else rescale(entry, parameter, self.moments[moment])
                for moment, entry in self.sensitivity[name].items()
            }
            for name, parameter in self.parameters.items()
        }
