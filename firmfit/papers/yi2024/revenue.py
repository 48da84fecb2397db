"""The revenue function π = z K(k, h)^α, by GMM on its quasi-difference (section 3.2.1)."""

from dataclasses import dataclass

import numpy as np

from firmfit.models.yi2024 import log_capital
from firmfit.stats.definition import UndefinedMoment
from firmfit.stats.effects import Effects
from firmfit.stats.gmm import TwoStep, gmm_influence, numerical_jacobian, two_step
from firmfit.stats.panel import Panel
from firmfit.stats.sums import Sums

PARAMETERS = ("rho_z", "alpha", "a")
_BOUNDS = ((-0.99, 0.01, 0.01), (0.999, 1.5, 0.99))
_STARTS = [(0.5, 0.6, a) for a in (0.25, 0.5, 0.75)]


@dataclass(frozen=True)
class RevenueEstimate:
    sigma: float
    rho_z: float
    alpha: float
    a: float
    sigma_z: float
    se: dict[str, float]
    first_objective: float
    objective: float
    converged: bool
    on_bound: bool


class RevenueFunction:
    """The rows with positive revenue, k and h in their own year and in each of `lags` before."""

    def __init__(self, panel: Panel, lags: int = 1) -> None:
        levels = [panel.column(name) for name in ("revenue", "k", "h")]
        now = [np.log(np.where(level > 0, level, np.nan)) for level in levels]
        logs = np.array([*now, *(panel.lagged(x, n) for n in range(1, lags + 1) for x in now)])
        usable = ~np.isnan(logs).any(axis=0)
        self._panel, self._usable, self._firm = panel, usable, panel.firm[usable]
        self.rows, self.firms = len(self._firm), len(np.unique(self._firm))
        if self.firms < 10:
            raise UndefinedMoment(
                f"only {self.firms} firms have positive revenue and capital "
                f"{lags + 1} years running."
            )
        self._logs = logs[:, usable]
        self._years = Effects([panel.year[usable]], np.ones(self.rows))
        # Instruments net of their year means do the work of year dummies that instrument
        # themselves. They are k and h, chosen a year ahead, and the lags of all three.
        self._instruments = np.column_stack([self._years.remove(x) for x in self._logs[1:]])

    def _shocks(self, alpha: float, a: float, sigma: float) -> list[np.ndarray]:
        """log z, now and a year before, net of year effects."""
        return [
            self._years.remove(revenue - alpha * log_capital(k, h, a, sigma))
            for revenue, k, h in (self._logs[:3], self._logs[3:6])
        ]

    def _innovations(self, rho: float, alpha: float, a: float, sigma: float) -> np.ndarray:
        now, before = self._shocks(alpha, a, sigma)
        return now - rho * before

    def _residuals(self, alpha: float, a: float, sigma: float) -> np.ndarray:
        """Of log z on its lag, by least squares. Their standard deviation is sigma_z."""
        now, before = self._shocks(alpha, a, sigma)
        return np.asarray(now - (now @ before) / (before @ before) * before)

    def _fit(self, sigma: float) -> TwoStep:
        def innovations(parameters: np.ndarray) -> np.ndarray:
            rho, alpha, a = parameters
            return self._innovations(rho, alpha, a, sigma)

        return two_step(innovations, self._instruments, self._firm, _STARTS, _BOUNDS)

    def estimate(self, sigma: float) -> RevenueEstimate:
        fit = self._fit(sigma)
        rho, alpha, a = fit.parameters.tolist()
        sigma_z = float(np.std(self._residuals(alpha, a, sigma)))
        errors = dict(zip(PARAMETERS, fit.standard_errors.tolist(), strict=True))
        return RevenueEstimate(
            sigma, rho, alpha, a, sigma_z, errors, *fit.objectives, fit.converged, fit.on_bound
        )

    def statistics(self, sigma: float, sigma_is_estimated: bool) -> dict[str, Sums]:
        """The estimates at `sigma` with their influence functions, for a joint covariance."""
        fit = self._fit(sigma)
        values = np.append(fit.parameters, sigma)  # rho_z, alpha, a and sigma
        count = 4 if sigma_is_estimated else 3
        influence = np.zeros((5, self.rows))

        def innovations(free: np.ndarray) -> np.ndarray:
            return self._innovations(*free, *values[count:])

        influence[:count] = gmm_influence(innovations, fit.weighted_instruments, values[:count])
        # sigma_z depends on the rows directly, and through alpha, a and sigma.
        residuals = self._residuals(*values[1:])
        sigma_z = float(np.std(residuals))
        gradient = numerical_jacobian(lambda x: np.std(self._residuals(*x)), values[1:])
        influence[4] = (residuals**2 - sigma_z**2) / (2 * sigma_z * self.rows)
        influence[4] += gradient[0] @ influence[1:4]
        on_panel = np.zeros((5, self._panel.rows))
        on_panel[:, self._usable] = influence
        names = (*PARAMETERS, "sigma", "sigma_z")
        return {
            name: Sums.linear(self._panel, value, by_row)
            for name, value, by_row in zip(names, [*values, sigma_z], on_panel, strict=True)
        }
