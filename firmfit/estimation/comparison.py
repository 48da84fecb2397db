"""Tests between two estimates: of nested models, or of one model on two samples."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from firmfit.errors import InputError
from firmfit.estimation.fit import Fit
from firmfit.estimation.inference import ChiSquare, wald
from firmfit.tables import Result, Table


@dataclass(frozen=True)
class Difference:
    first: float
    second: float
    se: float
    p: float


@dataclass(frozen=True, repr=False)
class Comparison(Result):
    """`kind` is "nested" or "samples". `test` is joint over `restricted`, or over `parameters`."""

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
        joint = Table(
            "Joint test", ("χ²", "Degrees of freedom", "p"), [tuple(vars(self.test).values())]
        )
        rows = [
            (n, d.first, d.second, d.first - d.second, d.se, d.p)
            for n, d in self.parameters.items()
        ]
        columns = ("Parameter", "First", "Second", "Difference", "Std. error", "p")
        return [Table("Each parameter", columns, rows), joint] if rows else [joint]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def compare(first: Fit, second: Fit) -> Comparison:
    """Estimates on the same data moments are taken as nested, and others as two samples."""
    if any(m.se is None for fit in (first, second) for m in fit.moments.values()):
        raise InputError("A test needs standard errors, which published moments lack. Use data.")
    shared = first.moments.keys() & second.moments.keys()
    if shared and all(first.moments[name].data == second.moments[name].data for name in shared):
        return _nested(*sorted((first, second), key=lambda fit: len(fit.parameters)))
    return _samples(first, second)


def _nested(small: Fit, large: Fit) -> Comparison:
    """The rise in the efficient objective (Newey and West 1987)."""
    restricted = [name for name in large.parameters if name not in small.parameters]
    if not restricted or not small.parameters.keys() <= large.parameters.keys():
        raise InputError(
            "The two estimates share their data, and neither frees all of the other's parameters "
            "and more. Fix or tie some parameters in one of them."
        )
    errors = [{name: m.se for name, m in fit.moments.items()} for fit in (small, large)]
    if errors[0] != errors[1] or {small.weights, large.weights} != {"optimal"}:
        raise InputError(
            "Nested models are compared on the same targets and covariance, with optimal weights. "
            "Estimate both from one moments file."
        )
    # J counts the model's own noise too. It equals the objective where there is none.
    narrow, wide = (fit.j_test.statistic if fit.j_test else fit.objective for fit in (small, large))
    rise = narrow - wide
    warnings = []
    if rise < -0.1:
        warnings.append(
            "The restricted model fits better, so the models are not nested or the larger one's "
            "search missed its optimum. Widen its bounds, or raise --restarts."
        )
    if unknown := [name for name in restricted if large.parameters[name].status]:
        warnings.append(
            f"In the larger model {', '.join(unknown)} is on a bound or not identified, so the χ² "
            "distribution is only a rough guide."
        )
    return Comparison(
        "nested", ChiSquare.of(max(rise, 0), len(restricted)), restricted, {}, warnings
    )


def _samples(first: Fit, second: Fit) -> Comparison:
    common = [name for name in first.parameters if name in second.parameters]
    names = [name for name in common if first.parameters[name].se and second.parameters[name].se]
    if not names:
        raise InputError(
            "No parameter has a standard error in both estimates. Nothing can be tested."
        )
    gap = np.array([first.values[name] - second.values[name] for name in names])
    covariance = sum(
        np.array([[fit.covariance[a][b] for b in names] for a in names], dtype=float)
        for fit in (first, second)
    )
    variances = np.diag(covariance)
    differences = {
        name: Difference(
            first.values[name], second.values[name], float(v**0.5), ChiSquare.of(d * d / v, 1).p
        )
        for name, d, v in zip(names, gap, variances, strict=True)
    }
    warnings = []
    if left_out := [name for name in common if name not in names]:
        warnings.append(f"Left out, for want of a standard error: {', '.join(left_out)}.")
    return Comparison("samples", wald(gap, np.asarray(covariance)), [], differences, warnings)
