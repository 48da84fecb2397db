"""Yi (2024): real estate and other capital, with lumpy adjustment and a collateral constraint."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from firmfit.errors import ModelError
from firmfit.models import domains
from firmfit.models.engine.shocks import Shock, tauchen
from firmfit.models.engine.solution import Economy, Solution
from firmfit.models.engine.two_assets import TwoAssetProblem

# Shock points, and how many steps of the k and h grids make one year's depreciation.
GRIDS = {"fast": (11, 1, 1), "paper": (11, 1, 1), "fine": (21, 2, 1)}
_PAPER_RANGE = (3.0, 400_000.0)  # of k
_MOST_STATES = 10_000_000
CONSTRAINED_BELOW = 0.97  # of the value that the firm would have without the constraint

DOMAINS = {
    "gamma": domains.NON_NEGATIVE,
    "f_k": domains.NON_NEGATIVE,
    "omega": domains.NON_NEGATIVE,
    "f_h": domains.NON_NEGATIVE,
    "phi_k": domains.UP_TO_INFINITY,
    "phi_h": domains.UP_TO_INFINITY,
    "alpha": domains.INTERIOR,
    "a": domains.INTERIOR,
    "sigma": domains.POSITIVE,
    "rho_z": domains.PERSISTENCE,
    "sigma_z": domains.POSITIVE,
    "p_h": domains.POSITIVE,
    "delta_k": domains.INTERIOR,
    "delta_h": domains.INTERIOR,
    "r": domains.POSITIVE,
}


def log_capital(log_k: np.ndarray, log_h: np.ndarray, a: float, sigma: float) -> np.ndarray:
    """The CES aggregate, in logs because its powers overflow as it nears Leontief."""
    k, h = log_k - np.log(a), log_h - np.log1p(-a)
    power = (sigma - 1) / sigma
    if abs(power) < 1e-7:
        return a * k + (1 - a) * h
    return np.logaddexp(np.log(a) + power * k, np.log1p(-a) + power * h) / power


@dataclass(frozen=True)
class Asset:
    """An asset on a grid where a year's depreciation is `steps` points, so inaction is exact."""

    stock: np.ndarray
    steps: int
    delta: float

    @classmethod
    def between(cls, low: float, high: float, through: float, steps: int, delta: float) -> "Asset":
        step = -np.log1p(-delta) / steps
        first, last = np.log(np.array([low, high]) / through) / step
        return cls(through * np.exp(step * np.arange(np.floor(first), last + 1)), steps, delta)

    def investment(self, now: np.ndarray, then: np.ndarray) -> np.ndarray:
        """From one point to another. An idle stock stops depreciating at the grid's floor."""
        idle = then == np.maximum(now - self.steps, 0)
        return np.where(idle, 0.0, self.stock[then] - (1 - self.delta) * self.stock[now])

    def cost(self, price: float, convex: float, fixed: float) -> np.ndarray:
        points = np.arange(len(self.stock))
        x, stock = self.investment(points[:, None], points), self.stock[:, None]
        return price * x + convex / 2 * x**2 / stock + fixed * stock * (x != 0)


@dataclass(frozen=True)
class Model:
    gamma: float  # convex cost of adjusting k, which is all capital but real estate
    f_k: float  # fixed cost, per unit of k
    omega: float  # convex cost of adjusting h, which is real estate
    f_h: float  # fixed cost, per unit of h
    phi_k: float  # what a unit of k secures in outside funds
    phi_h: float
    alpha: float = 0.7659  # curvature of revenue
    a: float = 0.6857  # share of k
    sigma: float = 0.05  # elasticity of substitution
    rho_z: float = 0.7077
    sigma_z: float = 0.5716
    p_h: float = 1.5522
    delta_k: float = 0.1275
    delta_h: float = 0.0487
    r: float = 0.055
    grid: str = "fast"

    def economy(self) -> Economy:
        return self._observe(self.problem().solve())

    def problem(self) -> TwoAssetProblem:
        """Equations (2) to (6). Doing nothing is the move that costs nothing."""
        shock, other, estate = self.axes()
        z, k, h = np.ix_(np.exp(shock.values), other.stock, estate.stock)
        revenue = self.revenue(z, k, h)
        collateral = self.phi_k * (1 - self.delta_k) * k
        collateral = collateral + self.phi_h * self.p_h * (1 - self.delta_h) * h
        return TwoAssetProblem(
            shocks=shock,
            resources=revenue,
            cost_k=other.cost(1.0, self.gamma, self.f_k),
            cost_h=estate.cost(self.p_h, self.omega, self.f_h),
            limit=revenue + collateral,
            discount=1 / (1 + self.r),
        )

    def revenue(self, z: np.ndarray, k: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Equation (1)."""
        return z * np.exp(self.alpha * log_capital(np.log(k), np.log(h), self.a, self.sigma))

    def constrained(self, firms: Solution) -> np.ndarray:
        """Which firms would be worth clearly more if the constraint were lifted for ever."""
        if inf in (self.phi_k, self.phi_h):
            return np.zeros(firms.chain.mass.size, dtype=bool)
        free = replace(self.problem(), limit=inf).solve()
        return firms.today(firms.value) < CONSTRAINED_BELOW * firms.today(free.value)

    def aggregates(self, economy: Economy) -> dict[str, float]:
        return {"constrained_share": economy.firms.mean(self.constrained(economy.firms))}

    def frictionless(self, expected_z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The k and h of a firm that pays only their user costs."""
        cost_k, cost_h = self.r + self.delta_k, self.p_h * (self.r + self.delta_h)
        h_k = (1 - self.a) / self.a * (cost_k / cost_h) ** self.sigma
        per_k = self.revenue(expected_z, np.ones(1), np.full(1, h_k))
        k = (self.alpha * per_k / (cost_k + cost_h * h_k)) ** (1 / (1 - self.alpha))
        return k, h_k * k

    def axes(self) -> tuple[Shock, Asset, Asset]:
        """The grids depend on no cost and no constraint, so all specifications share them."""
        points, steps_k, steps_h = GRIDS[self.grid]
        shock = tauchen(self.rho_z, self.sigma_z, points, width=3)
        k, h = self.frictionless(shock.transition @ np.exp(shock.values))
        middle, h_k = k[points // 2], h[0] / k[0]
        low, high = _PAPER_RANGE if self.grid == "paper" else (k.min(), k.max())
        return (
            shock,
            Asset.between(low, high, middle, steps_k, self.delta_k),
            Asset.between(h_k * low, h_k * high, h_k * middle, steps_h, self.delta_h),
        )

    def _observe(self, firms: Solution) -> Economy:
        shock, other, estate = self.axes()
        z, at_k, at_h = np.ix_(np.exp(shock.values), *map(range, firms.grid))
        k_now, k_next, h_now, h_next = (
            when(at).astype(int) for at in (at_k, at_h) for when in (firms.today, firms.tomorrow)
        )
        k, h = other.stock[k_now], estate.stock[h_now]
        x_k, x_h = other.investment(k_now, k_next), estate.investment(h_now, h_next)
        revenue = firms.today(self.revenue(z, other.stock[at_k], estate.stock[at_h]))
        return firms.observe(
            investment_k=x_k / k,
            investment_h=x_h / h,
            investment=(x_k + x_h) / (k + h),
            h_k=h / k,
            k=k,
            h=h,
            capital=k + h,
            revenue=revenue,
            aggregates={
                "capital": firms.mean(k + h),
                "revenue": firms.mean(revenue),
                "tfpr": firms.mean(firms.today(z) * (k + h)) / firms.mean(k + h),
            },
        )
