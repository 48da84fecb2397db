"""A Monte Carlo study as a result, and as the file montecarlo.json."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from firmfit.charts import Chart
from firmfit.estimation.fit import Fit
from firmfit.estimation.intervals import STOCK_WRIGHT
from firmfit.files import write_document
from firmfit.pipeline.estimate_file import Estimate
from firmfit.pipeline.montecarlo_chart import sampling_distributions
from firmfit.results import Columns, Result, records
from firmfit.tables import Cell, Table, Values

VERSION = 1
_MISSING = -1.0  # for a standard error or a p-value, since workers return finite numbers only


@dataclass(frozen=True)
class SampleEstimate:
    """One sample's result. The arrays are by parameter."""

    values: np.ndarray
    errors: np.ndarray
    covered: np.ndarray
    inverted: np.ndarray  # whether the interval came from inverting a test
    j_p: float
    converged: bool

    @classmethod
    def of(cls, fit: Fit, truth: Values) -> "SampleEstimate":
        rows = []
        for name, parameter in fit.parameters.items():
            low, high = parameter.interval or (np.inf, -np.inf)
            slack = 1e-12 * (parameter.bounds[1] - parameter.bounds[0])  # for rounding at a bound
            se = _MISSING if parameter.se is None else parameter.se
            is_covered = low - slack <= truth[name] <= high + slack
            rows.append(
                (parameter.value, se, is_covered, parameter.interval_method == STOCK_WRIGHT)
            )
        values, errors, covered, inverted = np.array(rows, dtype=float).T
        p = fit.j_test.p if fit.j_test else _MISSING
        return cls(values, errors, covered, inverted, p, fit.converged)

    def as_numbers(self) -> list[float]:
        return [*self.values, *self.errors, *self.covered, *self.inverted, self.j_p, self.converged]

    @classmethod
    def from_numbers(cls, numbers: Sequence[float]) -> "SampleEstimate":
        values, errors, covered, inverted = np.reshape(numbers[:-2], (4, -1))
        return cls(values, errors, covered, inverted, numbers[-2], bool(numbers[-1]))


@dataclass(frozen=True)
class Performance:
    """One parameter's estimates over the samples. Shares run from 0 to 1.

    truth: its value in the model drawn from. mean, sd: of its estimates. bias: mean less truth.
    mean_se: the mean of its standard errors, where it has one.
    coverage: the share of 95% intervals that hold the truth.
    inverted: the share that come from Stock and Wright's test, being weak or near a bound.
    estimates: each sample's.
    """

    truth: float
    mean: float
    bias: float
    sd: float
    mean_se: float | None
    coverage: float
    inverted: float
    estimates: list[float]


@dataclass(frozen=True, repr=False)
class MonteCarlo(Result):
    """How the estimator does on samples from the estimated model.

    samples: how many were drawn. estimated: how many of them gave an estimate.
    j_rejects: the share in which the J test rejects at 5%; None if there is no such test.
    design: the samples' firms and rows, the grids, the weights, the search and the seed.
    synthetic: whether the estimate that is taken as the truth came from synthetic data.
    """

    study: str
    samples: int
    estimated: int
    parameters: dict[str, Performance]
    j_rejects: float | None
    design: dict[str, Any]
    synthetic: bool
    warnings: list[str]

    def heading(self) -> str:
        size = f"{self.design['firms']:,} firms and {self.design['rows']:,} rows"
        source = ", at its estimate on SYNTHETIC data" if self.synthetic else ""
        return f"Monte Carlo of {self.study}{source}: {self.samples:,} samples of {size}"

    def tables(self) -> list[Table]:
        results = self.parameters.values()
        columns: dict[str, list[Cell]] = {
            "Parameter": list(self.parameters),
            "Truth": [p.truth for p in results],
            "Mean": [p.mean for p in results],
            "Bias": [p.bias for p in results],
            "Std. dev.": [p.sd for p in results],
            "Mean s.e.": [p.mean_se for p in results],
            "Coverage": [p.coverage for p in results],
            "Inverted": [p.inverted for p in results],
        }
        note = (
            "Coverage is that of the 95% intervals, and has a standard error of about "
            f"{_share_error(self.samples):.3f}. The last column is the share of them that invert a "
            "test."
        )
        if self.j_rejects is not None:
            note += f" At the 5% level the J test rejects in {self.j_rejects:.1%} of samples."
        searches = {"local": "one local search from the truth", "global": "the global search"}
        rows = [
            ("Samples drawn from the grid", self.design["drawn_on"]),
            ("Estimates finished on the grid", self.design["estimated_on"]),
            ("Weights", self.design["weights"]),
            ("Each sample gets", searches[self.design["search"]]),
        ]
        design = Table("Design", ("Item", "Setting"), rows)
        return [Table.from_columns("Estimates over the samples", columns, note), design]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def frames(self) -> dict[str, Columns]:
        summary = {name: asdict(p) for name, p in self.parameters.items()}
        estimates = {name: row.pop("estimates") for name, row in summary.items()}
        return {"parameters": records("parameter", summary), "estimates": estimates}

    def charts(self) -> dict[str, Chart]:
        return {"estimates": sampling_distributions(self.parameters)}

    def save(self, path: str | Path) -> None:
        write_document(Path(path), "montecarlo", VERSION, self.to_dict())


def summarise(
    study: str,
    estimate: Estimate,
    results: Sequence[SampleEstimate],
    samples: int,
    design: dict[str, Any],
    warnings: Sequence[str],
) -> MonteCarlo:
    parameters = {}
    for j, (name, truth) in enumerate(estimate.values.items()):
        values = np.array([result.values[j] for result in results])
        errors = [result.errors[j] for result in results if result.errors[j] != _MISSING]
        parameters[name] = Performance(
            truth=truth,
            mean=float(values.mean()),
            bias=float(values.mean() - truth),
            sd=float(values.std(ddof=1)),
            mean_se=float(np.mean(errors)) if errors else None,
            coverage=float(sum(result.covered[j] for result in results) / samples),
            inverted=float(np.mean([result.inverted[j] for result in results])),
            estimates=values.tolist(),
        )
    p_values = np.array([result.j_p for result in results if result.j_p != _MISSING])
    j_rejects = float(np.mean(p_values < 0.05)) if len(p_values) else None

    warnings, margin = list(warnings), 3 * _share_error(samples)
    if names := [name for name, p in parameters.items() if p.coverage < 0.95 - margin]:
        warnings.append(
            f"The intervals of {', '.join(names)} cover too seldom, so they understate the "
            "uncertainty in a sample of this size. Diagonal weights or fewer targets may help."
        )
    if j_rejects is not None and j_rejects > 0.05 + margin:
        warnings.append("The J test rejects this true model too often, so discount a rejection.")
    if count := sum(not result.converged for result in results):
        warnings.append(f"The search did not converge in {count} samples, which are included.")
    synthetic = estimate.synthetic
    return MonteCarlo(
        study, samples, len(results), parameters, j_rejects, design, synthetic, warnings
    )


def _share_error(samples: int) -> float:
    return float(np.sqrt(0.95 * 0.05 / samples))
