"""Yi (2024): real estate and other capital, with lumpy adjustment and a collateral constraint."""

from dataclasses import dataclass, replace
from math import hypot, inf

import numpy as np

from firmfit.errors import ModelError
from firmfit.models import domains
from firmfit.models.engine.ar1 import tauchen
from firmfit.models.engine.shocks import Shock
from firmfit.models.engine.solution import Economy, Solution
from firmfit.models.engine.two_assets import TwoAssetProblem


@dataclass(frozen=True)
class Grid:
    """The size of a grid, relative to the choices of a frictionless firm.

    below, above: the shares that it spans of that firm's range of log capital.
    band: the lowest and highest h/k that it keeps, over the frictionless h/k.
    widens: whether an edge that firms reach is moved out.
    """

    shock_points: int
    steps_k: int  # how many points make one year's depreciation
    steps_h: int
    below: float = 1.0
    above: float = 1.0
    band: tuple[float, float] = (0.0, inf)
    widens: bool = False


GRIDS = {
    "coarse": Grid(7, 1, 1, below=0.41, above=0.76, band=(0.45, 30.0)),
    "fast": Grid(11, 1, 1, below=0.41, above=0.76, band=(0.45, 30.0), widens=True),
    "paper": Grid(11, 1, 1, below=0.59, above=0.86),  # k from 3 to 400,000 at Table 2's values
    "fine": Grid(21, 2, 1, below=0.48, above=0.76, band=(0.45, 30.0), widens=True),
}
# Even without shocks, fixed costs move log capital about this far from its frictionless level.
_MARGIN_BELOW, _MARGIN_ABOVE = 3.5, 1.5
_MAX_EDGE_MASS = 5e-4  # the share of firms that may be at an edge of a grid that widens
_MAX_STATES = 10_000_000
QUINTILES = range(1, 6)
CONSTRAINED_BELOW = 0.97  # of the value that the firm would have without the constraint

DOMAINS = {
    "gamma": domains.NON_NEGATIVE,
    "f_k": domains.NON_NEGATIVE,
    "omega": domains.NON_NEGATIVE,
    "f_h": domains.NON_NEGATIVE,
    "phi_k": domains.NON_NEGATIVE_OR_INFINITE,
    "phi_h": domains.NON_NEGATIVE_OR_INFINITE,
    "alpha": domains.INTERIOR,
    "a": domains.INTERIOR,
    "sigma": domains.POSITIVE,
    "rho_z": domains.PERSISTENCE,
    "sigma_z": domains.POSITIVE,
    "p_h": domains.POSITIVE,
    "delta_k": domains.INTERIOR,
    "delta_h": domains.INTERIOR,
    "r": domains.POSITIVE,
    "k_max": domains.Domain(0, inf, "(]"),
}


def log_capital(log_k: np.ndarray, log_h: np.ndarray, a: float, sigma: float) -> np.ndarray:
    """The CES aggregate, in logs because its powers overflow as it nears Leontief."""
    k, h = log_k - np.log(a), log_h - np.log1p(-a)
    power = (sigma - 1) / sigma
    if abs(power) < 1e-7:
        return a * k + (1 - a) * h
    return np.logaddexp(np.log(a) + power * k, np.log1p(-a) + power * h) / power


def size_quintiles(firms: Solution, size: np.ndarray) -> dict[str, np.ndarray]:
    """Each firm's share in each quintile. Firms of one size that straddle two are split."""
    cumulative, tied = firms.mass_up_to(size)
    # A size that no firm has still needs a quintile, which the floor on its mass gives it.
    tied = np.maximum(tied, 1e-15)
    below_cutoff = [
        0.0,
        *(np.clip(1 + (n / 5 - cumulative) / tied, 0, 1) for n in range(1, 5)),
        1.0,
    ]
    return {
        f"in_quintile_{n}": np.subtract(below_cutoff[n], below_cutoff[n - 1]) for n in QUINTILES
    }


@dataclass(frozen=True)
class Asset:
    """An asset on a grid where a year's depreciation is `steps` points, so inaction is exact."""

    stock: np.ndarray
    steps: int
    delta: float

    @classmethod
    def around(cls, middle: float, below: float, above: float, steps: int, delta: float) -> "Asset":
        """Points through `middle`, reaching `below` and `above` it in logs."""
        step = -np.log1p(-delta) / steps
        points = np.arange(np.floor(-below / step), np.ceil(above / step) + 1)
        return cls(middle * np.exp(step * points), steps, delta)

    def capped(self, cap: float) -> "Asset":
        """The same range up to `cap`, on points that are a whole number of steps below it."""
        if cap == inf:
            return self
        below, above = np.log(cap / self.stock[0]), min(np.log(self.stock[-1] / cap), 0.0)
        return Asset.around(cap, below, above, self.steps, self.delta)

    def indices_of(self, stock: np.ndarray) -> np.ndarray:
        """The points of stocks from a narrower grid with the same steps."""
        return np.searchsorted(self.stock, stock * (1 - 1e-9))

    def investment(self, current: np.ndarray, following: np.ndarray) -> np.ndarray:
        """Investment between two points. An idle stock stops depreciating at the lowest point."""
        idle = following == np.maximum(current - self.steps, 0)
        return np.where(idle, 0.0, self.stock[following] - (1 - self.delta) * self.stock[current])

    def chosen_investment(self, firms: Solution, points: np.ndarray) -> np.ndarray:
        """Each firm's investment, given this asset's points laid along their axis."""
        idle = firms.tomorrow(points) == np.maximum(firms.today(points) - self.steps, 0)
        stock = self.stock[points]
        return np.where(idle, 0.0, firms.tomorrow(stock) - (1 - self.delta) * firms.today(stock))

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
    k_max: float = inf  # not in the paper: a top on k, and on h at the frictionless h/k times it
    grid: str = "fast"

    def economy(self) -> Economy:
        return self._solve(GRIDS[self.grid])[0]

    def _solve(self, grid: Grid) -> tuple[Economy, Grid]:
        """The solution and its grid. A narrow grid is widened wherever firms reach an edge."""
        while True:
            economy = self._observe(self.problem(grid).solve(), grid)
            wider = self._widened(grid, economy) if grid.widens else grid
            if wider == grid:
                return economy, grid
            grid = wider

    def problem(self, grid: Grid) -> TwoAssetProblem:
        """Equations (2) to (6). Doing nothing is the move that costs nothing."""
        shock, other, estate = self.axes(grid)
        z, k, h = np.ix_(np.exp(shock.values), other.stock, estate.stock)
        revenue = self.revenue(z, k, h)
        collateral = self.phi_k * (1 - self.delta_k) * k
        collateral = collateral + self.phi_h * self.p_h * (1 - self.delta_h) * h
        relative_h_k = h / k / self.frictionless_h_k
        in_band = (relative_h_k > grid.band[0]) & (relative_h_k < grid.band[1])
        tops = {"highest k": other.stock[-1], "highest h": estate.stock[-1] / self.frictionless_h_k}
        return TwoAssetProblem(
            shocks=shock,
            resources=revenue,
            cost_k=other.cost(1.0, self.gamma, self.f_k),
            cost_h=estate.cost(self.p_h, self.omega, self.f_h),
            limit=np.where(in_band, revenue + collateral, -inf),
            feasible=in_band,
            discount=1 / (1 + self.r),
            choices="grid" if self.grid == "paper" else "continuous",
            limits=[edge for edge, top in tops.items() if np.isclose(top, self.k_max)],
        )

    def revenue(self, z: np.ndarray, k: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Equation (1)."""
        return z * np.exp(self.alpha * log_capital(np.log(k), np.log(h), self.a, self.sigma))

    def constrained(self, economy: Economy) -> np.ndarray:
        """Which firms would be worth clearly more if the constraint were lifted for ever."""
        firms = economy.firms
        if inf in (self.phi_k, self.phi_h):
            return np.zeros(economy.mass.size, dtype=bool)
        grid = GRIDS[self.grid]
        if self._was_widened(grid, economy):  # the comparison needs all of its states
            grid = Grid(grid.shock_points, grid.steps_k, grid.steps_h)
        free, grid = replace(self, phi_k=inf)._solve(grid)
        shock, other, estate = self.axes(grid)
        z = firms.today(np.arange(len(shock.values))[:, None, None]).astype(int)
        k, h = (np.asarray(economy.variables[name]) for name in "kh")
        unconstrained = free.firms.value[z, other.indices_of(k), estate.indices_of(h)]
        return firms.today(firms.value) < CONSTRAINED_BELOW * unconstrained

    def aggregates(self, economy: Economy) -> dict[str, float]:
        constrained, mean = self.constrained(economy), economy.firms.mean
        shares = {"constrained_share": mean(constrained)}
        for n in QUINTILES:
            inside = np.asarray(economy.variables[f"in_quintile_{n}"])
            shares[f"constrained_share_q{n}"] = mean(constrained * inside) / mean(inside)
        return shares

    @property
    def frictionless_h_k(self) -> float:
        user_costs = (self.r + self.delta_k) / (self.p_h * (self.r + self.delta_h))
        return (1 - self.a) / self.a * user_costs**self.sigma

    def frictionless_k(self, expected_z: np.ndarray) -> np.ndarray:
        """The k of a firm that pays only the assets' user costs."""
        h_k = self.frictionless_h_k
        user_cost = self.r + self.delta_k + self.p_h * (self.r + self.delta_h) * h_k
        per_k = self.revenue(expected_z, np.ones(1), np.full(1, h_k))
        return (self.alpha * per_k / user_cost) ** (1 / (1 - self.alpha))

    def axes(self, grid: Grid) -> tuple[Shock, Asset, Asset]:
        """The shock and both assets' grids, which depend on no cost or constraint."""
        shock = tauchen(self.rho_z, self.sigma_z, grid.shock_points, width=3)
        log_k = np.log(self.frictionless_k(shock.transition @ np.exp(shock.values)))
        middle = log_k[grid.shock_points // 2]
        below = hypot(grid.below * (middle - log_k.min()), _MARGIN_BELOW)
        above = hypot(grid.above * (log_k.max() - middle), _MARGIN_ABOVE)
        assets = (grid.steps_k, self.delta_k), (grid.steps_h, self.delta_h)
        ks, hs = ((below + above) * steps / -np.log1p(-delta) for steps, delta in assets)
        if not max(grid.shock_points * ks * hs, ks**2, hs**2) <= _MAX_STATES:
            raise ModelError(
                f"The {self.grid} grid would need {ks:,.0f} points for k and {hs:,.0f} for h, "
                "which is too many. Firms' sizes spread without limit as alpha or rho_z nears 1, "
                "and a step is at most a year's depreciation: lower alpha, rho_z or sigma_z, or "
                "raise delta_k or delta_h.",
                "the grid is too large",
            )
        k, h_k = np.exp(middle), self.frictionless_h_k
        if self.k_max < k:
            raise ModelError(
                f"k_max = {self.k_max:g} is below {k:,.0f}, the k of a frictionless firm at the "
                "middle shock. Raise it, or leave it out.",
                "k_max is too low",
            )
        other = Asset.around(k, below, above, *assets[0]).capped(self.k_max)
        estate = Asset.around(h_k * k, below, above, *assets[1]).capped(h_k * self.k_max)
        return shock, other, estate

    def _was_widened(self, grid: Grid, economy: Economy) -> bool:
        _, other, estate = self.axes(grid)
        relative_h_k = np.asarray(economy.variables["h_k"]) / self.frictionless_h_k
        in_band = grid.band[0] < relative_h_k.min() and relative_h_k.max() < grid.band[1]
        return not in_band or economy.firms.grid != (len(other.stock), len(estate.stock))

    def _widened(self, grid: Grid, economy: Economy) -> Grid:
        edges, (low, high) = economy.firms.edge_mass(), grid.band
        if max(edges["lowest k"], edges["lowest h"]) > _MAX_EDGE_MASS:
            grid = replace(grid, below=min(grid.below + 0.3, 1.0))
        if max(edges.get("highest k", 0), edges.get("highest h", 0)) > _MAX_EDGE_MASS:
            grid = replace(grid, above=1.0)
        relative_h_k = economy.variables["h_k"] / self.frictionless_h_k
        step = 1 - max(self.delta_k, self.delta_h)
        if economy.firms.mean(relative_h_k * step < low) > _MAX_EDGE_MASS:
            low /= 10
        if economy.firms.mean(relative_h_k / step > high) > _MAX_EDGE_MASS:
            high *= 10
        return replace(grid, band=(low, high))

    def _observe(self, firms: Solution, grid: Grid) -> Economy:
        shock, other, estate = self.axes(grid)
        z, at_k, at_h = np.ix_(np.exp(shock.values), *map(range, firms.grid))
        k, h = firms.today(other.stock[at_k]), firms.today(estate.stock[at_h])
        x_k, x_h = other.chosen_investment(firms, at_k), estate.chosen_investment(firms, at_h)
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
            **size_quintiles(firms, k + h),
            aggregates={
                "capital": firms.mean(k + h),
                "revenue": firms.mean(revenue),
                "tfpr": firms.mean(firms.today(z) * (k + h)) / firms.mean(k + h),
            },
        )
