"""Tests between two estimates: of nested models, or of one model on two samples."""

from dataclasses import asdict, astuple, dataclass
from typing import Any

import numpy as np

from firmfit.charts import Chart, Point, intervals
from firmfit.errors import InputError
from firmfit.estimation.fit import Fit
from firmfit.estimation.inference import Z_95, ChiSquare
from firmfit.estimation.objective import matrix_sqrt
from firmfit.results import Result
from firmfit.tables import Table


@dataclass(frozen=True)
class Difference:
    """A parameter's `first` and `second` estimates, and the `se` and `p` of their difference."""

    first: float
    second: float
    se: float
    p: float


@dataclass(frozen=True, repr=False)
class Comparison(Result):
    """A test between two estimates.

    kind: "nested" or "samples". test: the joint χ² test. warnings: reasons to doubt it.
    restricted: for nested models, the parameters that only the larger one estimates.
    parameters: for two samples, the test of each parameter on its own.
    """

    kind: str
    test: ChiSquare
    restricted: list[str]
    parameters: dict[str, Difference]
    warnings: list[str]

    def heading(self) -> str:
        if self.kind == "nested":
            return f"Test of the restrictions on {', '.join(self.restricted)}"
        return "Test that the parameters are equal in two independent samples"

    def tables(self) -> list[Table]:
        joint = Table("Joint test", ("χ²", "Degrees of freedom", "p"), [astuple(self.test)])
        rows = [
            (name, d.first, d.second, d.first - d.second, d.se, d.p)
            for name, d in self.parameters.items()
        ]
        columns = ("Parameter", "First", "Second", "Difference", "Std. error", "p")
        return [Table("Each parameter", columns, rows), joint] if rows else [joint]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def charts(self) -> dict[str, Chart]:
        points = {}
        for name, d in self.parameters.items():
            gap = d.first - d.second
            points[name] = Point(gap, (gap - Z_95 * d.se, gap + Z_95 * d.se), beside=0.0)
        legend = "First less second, with its 95% interval", "No difference"
        return {"differences": intervals(self.heading(), points, legend)} if points else {}


def compare(first: Fit, second: Fit) -> Comparison:
    """Estimates on the same data moments are taken as nested, and others as two samples."""
    if any(m.se is None for fit in (first, second) for m in fit.moments.values()):
        raise InputError("A test needs standard errors, and printed moments have none. Use data.")
    if first.worst_case or second.worst_case:
        raise InputError("A test needs the moments' covariance, not only their errors. Use data.")
    shared = first.moments.keys() & second.moments.keys()
    if shared and all(first.moments[name].data == second.moments[name].data for name in shared):
        return _nested(*sorted((first, second), key=lambda fit: len(fit.parameters)))
    return _samples(first, second)


def _nested(small: Fit, large: Fit) -> Comparison:
    """The test of J(small) - J(large), which is χ² under the restrictions (Newey and West 1987)."""
    restricted = [name for name in large.parameters if name not in small.parameters]
    if not restricted or not small.parameters.keys() <= large.parameters.keys():
        raise InputError(
            "The two estimates share their data, and neither frees all of the other's parameters "
            "and more. Fix or tie some parameters in one of them."
        )
    se = [{name: m.se for name, m in fit.moments.items()} for fit in (small, large)]
    if se[0] != se[1] or {small.weights, large.weights} != {"optimal"}:
        raise InputError(
            "Nested models are compared on the same targets and covariance, with optimal weights. "
            "Estimate both from one moments file."
        )
    # J allows for simulation noise and a first step too. Without them it equals the objective.
    j = [fit.j_test.statistic if fit.j_test else fit.objective for fit in (small, large)]
    rise = j[0] - j[1]
    warnings = []
    if rise < -0.1:
        warnings.append(
            "The restricted model fits better, so the models are not nested or the larger one's "
            "search missed its optimum. Widen its bounds, or raise --restarts."
        )
    if flagged := [name for name in restricted if large.parameters[name].status]:
        warnings.append(
            f"In the larger model {', '.join(flagged)} is on a bound or not identified, so the χ² "
            "distribution is only a rough guide."
        )
    test = ChiSquare.of(max(rise, 0), df=len(restricted))
    return Comparison("nested", test, restricted, parameters={}, warnings=warnings)


def _samples(first: Fit, second: Fit) -> Comparison:
    """The Wald test d' (V₁ + V₂)⁻¹ d, where d is the difference of two independent estimates."""
    common = [name for name in first.parameters if name in second.parameters]
    names = [name for name in common if first.parameters[name].se and second.parameters[name].se]
    if not names:
        raise InputError("No parameter has a standard error in both estimates, so none is tested.")
    d = np.array([first.values[name] - second.values[name] for name in names])
    covariance = np.zeros((len(names), len(names)))
    for fit in (first, second):
        covariance += np.array([[fit.covariance[a][b] for b in names] for a in names], dtype=float)
    differences = {}
    for name, gap, variance in zip(names, d, np.diag(covariance), strict=True):
        se, p = float(variance**0.5), ChiSquare.of(gap * gap / variance, df=1).p
        differences[name] = Difference(first.values[name], second.values[name], se, p)
    warnings = []
    if left_out := [name for name in common if name not in names]:
        warnings.append(f"Left out, since a standard error is missing: {', '.join(left_out)}.")
    if flagged := [n for n in names if first.parameters[n].status or second.parameters[n].status]:
        warnings.append(
            f"{', '.join(flagged)} is on a bound or weakly identified, so the χ² distribution is "
            "only a rough guide."
        )
    whitened = np.linalg.solve(matrix_sqrt(covariance).T, d)
    test = ChiSquare.of(float(whitened @ whitened), df=len(names))
    return Comparison("samples", test, restricted=[], parameters=differences, warnings=warnings)
