"""What a problem with one-period risky debt is given, and the equations that its solvers share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine import arrays, device
from firmfit.models.engine.device import Array
from firmfit.models.engine.payout import Payout
from firmfit.models.engine.problem import Choices
from firmfit.models.engine.shocks import Shock, Shocks

OfCapital = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Equations:
    """RiskyDebtProblem describes the fields. Equations are numbered as in its source."""

    shock: Shock
    capital: ArrayLike
    output: OfCapital
    costs: OfCapital
    default_cost: OfCapital
    r: float
    payout: Payout = field(default_factory=Payout)
    tax: float = 0.0
    tax_loss: float = 0.0
    tax_interest: float = 0.0
    debt_fee: float = 0.0
    points: int = 60
    choices: Choices = "continuous"
    debt: ArrayLike | None = None
    limits: Sequence[str] = ()

    @classmethod
    def of(cls, given: "Equations") -> Self:
        checked = cls(**{each.name: getattr(given, each.name) for each in fields(given)})
        checked._check_shock()
        checked._check_rates()
        checked._check_functions()
        return checked

    def _check_shock(self) -> None:
        shock = self.shock
        if not isinstance(shock, Shock) or shock.values.ndim > 1 or len(shock.values) < 3:
            raise ModelError("`shock` must be one Shock, with three points or more.")
        falls = np.diff(shock.transition.cumsum(axis=1), axis=0) > 1e-9
        if np.any(np.diff(shock.values) <= 0) or falls.any():
            raise ModelError(
                "Default is a threshold in the shock only if its values rise, and a better one "
                "makes better ones likelier. Keep its autocorrelation at 0 or more.",
                "the shock is not monotone",
            )

    def _check_rates(self) -> None:
        if not (0 <= self.tax_loss <= self.tax_interest <= self.tax < 1 and self.r > 0):
            raise ModelError(
                "The tax on interest must lie between the rates on losses and on profits, and r "
                "above 0, or else borrowing or saving pays without limit. Change the tax rates.",
                "firm value is infinite",
            )
        if not (isinstance(self.payout, Payout) and 0 <= self.debt_fee < 1 and self.points >= 10):
            raise ModelError(
                "Give a Payout, a `debt_fee` from 0 to under 1, and 10 `points` or more."
            )

    def _check_functions(self) -> None:
        k = self.capitals
        if k.shape[1] < 3 or k.min() <= 0 or np.any(np.diff(k) <= 0):
            raise ModelError("`capital` needs three points or more, which are positive and rise.")
        for name in ("output", "costs", "default_cost"):
            function = getattr(self, name)
            if not callable(function) or np.shape(values := function(k)) != k.shape:
                raise ModelError(
                    f"`{name}` must be a function that gives one number for each capital, such as "
                    "lambda k: 0.1 * k."
                )
            arrays.require_finite(f"`{name}`", values, {"shock": len(k), "capital": k.shape[1]})

    def check_steps(self, worth: np.ndarray, boundary: np.ndarray, allowance: float = 1) -> None:
        """Refuse a grid whose step is too costly to raise: it would set the debt capacity."""
        step = interpolate_rows(boundary.ravel(), worth[:, :-1], np.diff(worth))
        yearly_rent = (1 - self.discount) * self.scales[0].ravel()
        cost = self.shock.stationary @ (self.payout.quadratic * step**2 / yearly_rent)
        if not cost < allowance / 4:
            raise ModelError(
                "Firms are so large that the quadratic cost of equity rules out an issue of even "
                "one step of the grid. Lower that cost or the returns to scale, or add points.",
                "firms are too large for the grid",
            )

    @cached_property
    def capitals(self) -> np.ndarray:
        """The capital grid by shock."""
        axes = {"capital": np.atleast_1d(self.capital).shape[-1]}
        return Shocks(self.shock).by_state("`capital`", self.capital, axes)

    @property
    def discount(self) -> float:
        return 1 / (1 + self.r * (1 - self.tax_interest))

    def earnings(self, k: Array, z: Array) -> Array:
        """Income before interest and tax, at productivity z."""
        return z * self.output(k) - self.costs(k)

    def net_worth(self, k: Array, b: Array, interest: Array, z: Array) -> Array:
        """Equation (6)."""
        income = self.earnings(k, z) - interest
        return k - b + device.of(k).xp.minimum(*(x * income for x in self.after_tax))

    def debt_limits(self, k: Array, boundary: Array, at_threshold: float) -> tuple[Array, ...]:
        """By (z, capital, j): the debt that leaves equity just at its boundary after shock j.

        Lower shocks bring default, as does shock j itself for a share `at_threshold` of firms. Also
        returns the probability of default, and the slope and intercept of the lender's zero-profit
        condition (20): interest = slope * debt - intercept.
        """
        xp, put = device.of(k).xp, device.of(k).put
        z, probability = put(self.z), put(self.shock.transition)[:, None, :]
        recovery = self.net_worth(k, 0, 0, z) - self.default_cost(k) - boundary
        p_default = xp.cumsum(probability, axis=2) - (1 - at_threshold) * probability
        recovered = probability * recovery
        recovered = xp.cumsum(recovered, axis=2) - (1 - at_threshold) * recovered
        repaid = (1 - self.tax_interest) * xp.maximum(1 - p_default, 1e-6)
        slope, intercept = (1 / self.discount - 1 + p_default) / repaid, recovered / repaid
        # The tax on income is convex, so the lower of the limits at its two rates holds.
        income = self.earnings(k, z) + intercept
        limits = [(k - boundary + x * income) / (1 + x * slope) for x in self.after_tax]
        return xp.minimum(*limits), p_default, slope, intercept

    @cached_property
    def z(self) -> np.ndarray:
        return np.exp(self.shock.values)

    def transition_by_state(self, worth: Array) -> Array:
        """The probability of each z' by (z', flat state), for the states worth[z, n]."""
        kernels = device.of(worth)
        shock = kernels.xp.arange(worth.size) // worth.shape[1]
        return kernels.put(self.shock.transition.T).take(shock, axis=1)

    @property
    def after_tax(self) -> tuple[float, float]:
        """The shares of a profit and of a loss that stay with the firm."""
        return 1 - self.tax, 1 - self.tax_loss

    def _rent(self, k: np.ndarray) -> np.ndarray:
        """Next year's expected earnings, less the interest on capital k[shock, n]."""
        return self.earnings(k, (self.shock.transition @ self.z)[:, None]) - self.r * k

    @cached_property
    def target_capital(self) -> np.ndarray:
        """By shock, that of a frictionless firm. It may lie beyond the grid."""
        k = np.geomspace(self.capitals[:, 0] / 1e6, self.capitals[:, -1] * 1e6, 300, axis=1)
        for step in (0.05, 0.001, 0.0):  # then twice more, closely around the last peak
            with np.errstate(all="ignore"):
                rent = np.nan_to_num(self._rent(k), nan=-1e100, neginf=-1e100)
            peak = np.exp(parabola_argmax(np.log(k), rent[..., None]))
            k = peak * np.exp([-step, 0, step])
        return peak

    @cached_property
    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """By shock, the value of a frictionless firm's rents, and that with its capital.

        With all income taxed as interest is, the rents bound how far net worth can fall.
        """
        k = self.target_capital
        system = np.eye(len(k)) - self.discount * self.shock.transition
        rents = np.linalg.solve(system, self.discount * (1 - self.tax_interest) * self._rent(k))
        if not rents.min() > 0:
            raise ModelError(
                "After some shocks even a frictionless firm is not worth running, and in this "
                "problem it cannot close. Lower its costs, or use LongTermDebtProblem.",
                "firms are not worth running",
            )
        return rents, rents + k


def lotteries(next_worth: Array, worth: Array, probability: Array) -> tuple[Array, Array]:
    """Split probability[z', n] over the two points of `worth` around next_worth[z', n].

    Returns probabilities[outcome, n], and the flat states that they lead to.
    """
    xp, (shocks, points) = device.of(worth).xp, worth.shape
    position = interpolate_rows(next_worth, worth, xp.arange(points) + xp.zeros((shocks, 1)))
    below = xp.minimum(position.astype(int), points - 2)
    upper = probability * (position - below)
    state = (below + points * xp.arange(shocks)[:, None]).astype(np.int32)
    return xp.concatenate([probability - upper, upper]), xp.concatenate([state, state + 1])


def next_damping(damping: float, step: Array, previous: Array) -> float:
    """The share of `step` to take. Yields can overreact to values, so it halves on a reversal."""
    reversal = (step * previous).sum() < -0.3 * (previous * previous).sum()
    return damping / 2 if device.number(reversal) else min(1.2 * damping, 1.0)


def no_convergence(residual: float) -> ModelError:
    return ModelError(
        f"Bond yields and equity values do not settle: they still move by {residual:.1e} of firm "
        "value. Try another grid, or lower the returns to scale or the risk.",
        "bond yields do not settle",
    )


def interpolate_rows(at: Array, knots: Array, values: Array) -> Array:
    if device.on_gpu(at):
        return device.cuda().interpolate_rows(at, knots, values)
    return np.stack([np.interp(*row) for row in zip(at, knots, values, strict=True)])


def running_max(x: Array) -> Array:
    """Along the last axis, in place."""
    if device.on_gpu(x):
        return device.cuda().running_max(x)
    return np.maximum.accumulate(x, axis=-1, out=x)


def parabola_argmax(x: Array, y: Array) -> Array:
    """Where y[z, x, outlay] peaks: the vertex of the parabola through the best three x[z, x]."""
    xp, count = device.of(y).xp, x.shape[1]
    middle = y.argmax(axis=1).clip(1, count - 2)
    xs = [xp.take_along_axis(x, middle + n, axis=1) for n in (-1, 0, 1)]
    ys = [xp.take_along_axis(y, middle[:, None] + n, axis=1)[:, 0] for n in (-1, 0, 1)]
    left, right = ((ys[n + 1] - ys[n]) / (xs[n + 1] - xs[n]) for n in (0, 1))
    shift = left / xp.maximum(left - right, 1e-100) * (xs[2] - xs[0]) / 2
    return xp.minimum(xp.maximum((xs[0] + xs[1]) / 2 + shift, xs[0]), xs[2])
