"""Carries the sampling error of a first step into the SMM estimates."""

from dataclasses import dataclass, field

import numpy as np

from firmfit.errors import InputError
from firmfit.estimation.fit import Fit, Matrix, as_array, as_matrix
from firmfit.pipeline.moments_file import DataMoments
from firmfit.studies.moment_function import MomentFunction
from firmfit.studies.study import Study
from firmfit.tables import Values

_STEPS = (1, 1 / 4, 1 / 16, 1 / 64)  # in standard errors; the first with a solution is used


@dataclass
class FirstStep:
    """The parameters γ that the data fix before the SMM.

    parameters: the `value` and `se` of each. joint: the covariance of the targets and then γ.
    """

    function: MomentFunction
    parameters: dict[str, dict[str, float]]
    joint: np.ndarray
    warnings: list[str] = field(default_factory=list)
    _jacobians: dict[tuple[float, ...], np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, study: Study, data: DataMoments | None, function: MomentFunction) -> "FirstStep":
        if data is None:
            return cls(function, {}, np.zeros((len(study.targets),) * 2))
        errors = data.measured.first_step_errors
        parameters = {
            name: {"value": value, "se": errors[name]}
            for name, value in data.first_step.items()
            if name not in study.set_by_user
        }
        return cls(function, parameters, data.measured.covariance_of(study.targets, [*parameters]))

    def covariance(self, free: Values) -> np.ndarray:
        """What the first step adds to the covariance Σ of the gaps m̂ − m(θ, γ̂).

        With H = ∂m/∂γ, theirs is Σ + H V_γ H′ − H C − C′ H′, where C is the covariance of γ̂ with
        m̂ (Newey and McFadden 1994, section 6).
        """
        count, H = len(self.function.names), self._jacobian(free)
        V, C = self.joint[count:, count:], self.joint[count:, :count]
        return np.asarray(H @ V @ H.T - H @ C - C.T @ H.T)

    def covariance_with(self, fit: Fit) -> Matrix:
        """The covariance of γ̂ with θ̂, which is (C − V_γ H′) Λ′, and with itself."""
        if not self.parameters:
            return {}
        count = len(self.function.names)
        V, C = self.joint[count:, count:], self.joint[count:, :count]
        with_estimates = (C - V @ self._jacobian(fit.values).T) @ as_array(fit.sensitivity).T
        names = [*fit.parameters, *self.parameters]
        return as_matrix(self.parameters, names, np.hstack([with_estimates, V]))

    def _jacobian(self, free: Values) -> np.ndarray:
        """H, which is kept since each column takes two solves."""
        key = tuple(free.values())
        if key not in self._jacobians:
            self._jacobians[key] = H = np.zeros((len(self.function.names), len(self.parameters)))
            for column, name in enumerate(self.parameters):
                H[:, column] = self._derivative(free, name)
        return self._jacobians[key]

    def _derivative(self, free: Values, name: str) -> np.ndarray | float:
        """A central difference. A step of one standard error also spans a grid's small jumps."""
        value, se = self.parameters[name]["value"], self.parameters[name]["se"]
        if se == 0:
            self.warnings.append(
                f"The first step gives {name} no standard error, so the estimates' take it as "
                "known. That is so for a value at the end of its grid, and in a moments file of "
                "version 1."
            )
            return 0.0
        for step in se * np.array(_STEPS):
            try:
                self.function.model.check(name, value + step)
                self.function.model.check(name, value - step)
                up = self.function({**free, name: value + step})
                down = self.function({**free, name: value - step})
            except InputError:
                continue
            return np.asarray(np.subtract(up, down) / (2 * step))
        self.warnings.append(
            f"The model has no solution on one side of the first step's {name}, so the standard "
            "errors leave out its sampling error."
        )
        return 0.0
