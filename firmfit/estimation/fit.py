"""The result of an estimation, and how it shows itself."""

from dataclasses import asdict, dataclass, fields
from typing import Any, Self

from firmfit.estimation.inference import ChiSquare
from firmfit.tables import Cell, Result, Table

Matrix = dict[str, dict[str, float | None]]


@dataclass(frozen=True)
class Parameter:
    """`status` is empty, or says why the estimate is not to be read in the usual way."""

    value: float
    se: float | None
    bounds: list[float]
    status: str = ""


@dataclass(frozen=True)
class MomentFit:
    """`se` is the data's standard error, and `t` tests that data and model agree."""

    data: float
    model: float
    se: float | None
    t: float | None
    fits: bool


@dataclass(frozen=True)
class Restart:
    objective: float
    parameters: dict[str, float]


@dataclass(frozen=True, repr=False)
class Fit(Result):
    """Matrices are nested dictionaries: jacobian[moment][parameter] and its elasticities,
    sensitivity[parameter][moment], covariance[parameter][parameter], and
    errors_by_step[parameter][half-width of the Jacobian's window, as a share of the range].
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
        parts = {
            "parameters": {name: Parameter(**p) for name, p in stored["parameters"].items()},
            "moments": {name: MomentFit(**m) for name, m in stored["moments"].items()},
            "j_test": stored["j_test"] and ChiSquare(**stored["j_test"]),
            "restarts": [Restart(**restart) for restart in stored["restarts"]],
        }
        return cls(**{**{field.name: stored[field.name] for field in fields(cls)}, **parts})

    def tables(self) -> list[Table]:
        return [self.parameter_table(), self.fit_table(), self.search_table()]

    def parameter_table(self, beside: dict[str, dict[str, float]] | None = None) -> Table:
        """`beside` adds columns, such as the truth or a paper's estimates."""
        parameters = self.parameters.items()
        columns: dict[str, list[Cell]] = {
            "Parameter": list(self.parameters),
            "Estimate": [p.value for _, p in parameters],
            "Std. error": [p.se for _, p in parameters],
            **{title: [own.get(n) for n, _ in parameters] for title, own in (beside or {}).items()},
            "Bounds": [f"{p.bounds[0]:g} to {p.bounds[1]:g}" for _, p in parameters],
            "Note": [p.status for _, p in parameters],
        }
        return Table.from_columns("Parameters", columns)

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
        return Table.from_columns("Targeted moments", columns, note)

    def search_table(self) -> Table:
        rows = [
            ("Objective", f"{self.objective:.6g}, with {self.weights} weights"),
            ("Converged", "yes" if self.converged else "no"),
            ("Restarts that agree", f"{self.restarts_agreeing} of {len(self.restarts)}"),
            ("Evaluations", f"{self.evaluations:,}"),
            *((f"Without a solution: {why}", f"{count:,}") for why, count in self.failures.items()),
            *(
                (f"Surrogate's out-of-sample R², {name}", f"{r_squared:.3f}")
                for name, r_squared in self.surrogate_r_squared.items()
            ),
        ]
        return Table("Search", ("Item", "Result"), rows)

    def elasticity_table(self) -> Table:
        rows = [(name, *row.values()) for name, row in self.elasticities.items()]
        note = "Percent change in each model moment per percent of each parameter."
        return Table("Elasticities", ("Moment", *self.parameters), rows, note)

    def relative_sensitivity(self) -> Matrix:
        """Percent by which an estimate moves when a data moment moves by one percent."""
        return {
            name: {
                moment: slope * abs(self.moments[moment].data / parameter.value)
                if slope is not None and parameter.value
                else None
                for moment, slope in self.sensitivity[name].items()
            }
            for name, parameter in self.parameters.items()
        }

    def standardised_sensitivity(self) -> Matrix:
        """Standard errors by which an estimate moves when a data moment moves by one of its own."""
        return {
            name: {
                moment: slope * error / se if slope is not None and error and se else None
                for moment, slope in self.sensitivity[name].items()
                for error, se in [(self.moments[moment].se, parameter.se)]
            }
            for name, parameter in self.parameters.items()
        }
