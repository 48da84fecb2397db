"""What the estimator is given."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firmfit.estimation.constraints import Constraint
from firmfit.estimation.inference import Z_95, MomentErrors
from firmfit.estimation.workers import Function

_NOMINAL_ERROR = 0.01  # of each target, where it has no standard error


@dataclass(frozen=True)
class Problem:
    """function: gives the model's moments in the order of `data`, or raises ModelError.

    weights, weights_name: the weight matrix, and the name of its scheme.
    covariance: of `data`. standard_errors: all that is known of it, if there is no covariance.
    noise, first_step: from the parameters to the covariance that simulation, and the error of a
        first step, add to the gaps.
    critical_value: the standard errors in half of a 95% interval; more with few clusters.
    coarse, fine: the same function on other grids, to search on and to finish on.
    inverts_test: whether Stock and Wright's interval replaces a Wald interval that does not hold.
        Otherwise that parameter has none.
    is_brief: whether to save solves. Only the best optimum is refined, with no last precise search,
        and the Jacobian has one set of wide steps.
    """

    function: Function
    bounds: Mapping[str, Sequence[float]]
    data: Mapping[str, float]
    weights: np.ndarray
    weights_name: str
    covariance: np.ndarray | None = None
    noise: Callable[[Mapping[str, float]], np.ndarray] | None = None
    first_step: Callable[[Mapping[str, float]], np.ndarray] | None = None
    standard_errors: np.ndarray | None = None
    constraints: Sequence[Constraint] = ()
    coarse: Function | None = None
    fine: Function | None = None
    critical_value: float = Z_95
    inverts_test: bool = True
    is_brief: bool = False

    @property
    def data_errors(self) -> np.ndarray | None:
        return self.standard_errors if self.covariance is None else np.diag(self.covariance) ** 0.5

    @property
    def unit(self) -> float:
        """See Objective. It sets tolerances, and enters no standard error."""
        covariance, errors = self.covariance, self.standard_errors
        if errors is None:
            errors = _NOMINAL_ERROR * np.array(list(self.data.values()))
        covariance = np.diag(errors**2) if covariance is None else covariance
        unit = np.sum(self.weights * covariance) or _NOMINAL_ERROR**2 * np.trace(self.weights)
        return float(unit) / len(self.data)

    def noise_length(self, values: Mapping[str, float]) -> float:
        """See Objective.noise."""
        total = np.sum(self.weights * self.noise(values)) if self.noise else 0.0
        return float(np.sqrt(max(total, 0) / self.unit))

    def errors_at(self, values: Mapping[str, float]) -> MomentErrors | None:
        if self.data_errors is None:
            return None
        parts = [part(values) for part in (self.noise, self.first_step) if part]
        noise = sum(parts, np.zeros_like(self.weights))
        if self.covariance is None:
            return MomentErrors(noise, self.standard_errors)
        return MomentErrors(self.covariance + noise)
