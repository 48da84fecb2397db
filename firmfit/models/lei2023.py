"""Lei (2023): borrowing limits, costly equity and the debt tax shield in general equilibrium."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from firmfit.errors import ModelError
from firmfit.models import domains
from firmfit.models.engine.ar1 import tauchen
from firmfit.models.engine.entry_exit import Entry
from firmfit.models.engine.firm_problem import FirmProblem
from firmfit.models.engine.lags import lag
from firmfit.models.engine.shocks import Shock
from firmfit.models.engine.solution import Economy, Solution
from firmfit.models.equilibrium import clear_market

# Points for capital and debt. The five shock points are part of the model, since the lowest
# one sets the borrowing limit.
GRIDS = {"coarse": (30, 5), "fast": (80, 9), "paper": (100, 40), "fine": (400, 30)}
_LOWEST_CAPITAL, _HIGHEST_CAPITAL = 0.001, 100  # of the paper's grid


def _shifted_geometric(low: float, high: float, points: int, shift: float) -> np.ndarray:
    return np.geomspace(low + shift, high + shift, points) - shift


def _two_sided(low: float, high: float, points: int) -> np.ndarray:
    cash = np.geomspace(_LOWEST_CAPITAL, -low, points // 2)
    return np.concatenate([-cash[::-1], np.geomspace(_LOWEST_CAPITAL, high, points - points // 2)])


# Appendix B.1 has one debt grid for all firms, "geometrically spaced" from a negative `low` to a
# positive `high`. No geometric sequence changes sign, so each of these is a reading of it.
DEBT_GRIDS: dict[str, Callable[[float, float, int], np.ndarray]] = {
    "plus-one": lambda low, high, n: _shifted_geometric(low, high, n, 1),
    "from-one": lambda low, high, n: _shifted_geometric(low, high, n, 1 - low),
    "from-cash": lambda low, high, n: _shifted_geometric(low, high, n, -2 * low),
    "from-zero": lambda low, high, n: _shifted_geometric(low, high, n, _LOWEST_CAPITAL - low),
    "two-sided": _two_sided,
}

DOMAINS = {
    "rho": domains.PERSISTENCE,
    "sigma": domains.POSITIVE,
    "psi0": domains.NON_NEGATIVE,
    "eta1": domains.NON_NEGATIVE_OR_INFINITE,
    "s": domains.FRACTION,
    "alpha": domains.INTERIOR,
    "nu": domains.INTERIOR,
    "delta": domains.RATE,
    "tau": domains.RATE,
    "tau_shield": domains.RATE,
    "exit_rate": domains.RATE,
    "entrant_capital": domains.POSITIVE,
    "r": domains.POSITIVE,
    "labor_disutility": domains.POSITIVE,
}


@dataclass(frozen=True)
class Model:
    rho: float
    sigma: float
    psi0: float  # convex adjustment cost
    eta1: float  # cost of a dollar of new equity
    s: float  # pledgeable share of capital
    alpha: float = 0.25
    nu: float = 0.6
    delta: float = 0.1
    tau: float = 0.2
    tau_shield: float = 0.2
    exit_rate: float = 0.1
    entrant_capital: float = 0.2  # as a share of mean capital
    r: float = 0.04
    labor_disutility: float = 2.0
    entry: bool = False  # equation (6); the printed figures need a distribution without it
    year_end: bool = False  # ratios as the sample's accounts give them, not as the paper's model
    debt_grid: str | None = None  # one of DEBT_GRIDS; None is ours, which scales with capital
    grid: str = "fast"

    def economy(self, wage: float | None = None) -> Economy:
        """Firms at a given wage. It only scales them, so any will do for the moments."""
        wage = self._frictionless_wage() if wage is None else wage
        problem, (z, k, debt) = self.problem(wage)
        firms = problem.solve()
        if self.entry:
            firms = self._with_entrants(firms, k.ravel(), debt[0])
        capital, capital_next = firms.today(k), firms.tomorrow(k)
        output, borrowed = firms.today(self._output(z, k, wage)), firms.today(debt)
        investment = capital_next - (1 - self.delta) * capital
        adjustment = self._adjustment(capital, capital_next)
        equity = np.maximum(-firms.dividend, 0)
        log_mpk = np.log(output / capital)
        # Accounts show the year's closing assets and debt, where the paper takes the opening ones.
        assets = capital_next if self.year_end else capital
        reported_debt = firms.tomorrow(debt) if self.year_end else borrowed
        debt_ebitda = reported_debt / ((1 - self.nu) * output)

        K, Y = firms.mean(capital), firms.mean(output)
        N = self.nu * Y / wage
        fees = self.eta1 * firms.mean(equity) if self.eta1 < np.inf else 0.0
        spent = firms.mean(investment + adjustment) + fees
        recovered = (1 - self.delta - self.entrant_capital) * K
        C = Y + self.exit_rate * recovered - (1 - self.exit_rate) * spent
        profit_share = 1 - self.alpha - self.nu
        tfp = Y / (K**self.alpha * N**self.nu)
        first_best = firms.mean(firms.today(z) ** (1 / profit_share)) ** profit_share
        dispersion = firms.mean((log_mpk - firms.mean(log_mpk)) ** 2)
        loss_per_variance = self.alpha * (1 - self.alpha) * ((1 - self.nu) / profit_share) ** 2 / 2
        return firms.observe(
            growth_1y=2 * (output - lag(output)) / (output + lag(output)),
            growth_5y=2 * (output - lag(output, 5)) / (output + lag(output, 5)),
            investment=investment / capital,
            equity_issuance=equity / assets,
            leverage=reported_debt / capital,
            assets_sales=assets / output,
            debt_ebitda=lag(debt_ebitda) if self.year_end else debt_ebitda,
            log_mpk=log_mpk,
            capital=capital,
            sales=output,
            aggregates={
                "wage": wage,
                "capital": K,
                "labor": N,
                "output": Y,
                "debt": firms.mean(borrowed),
                "consumption": C,
                "tfp": tfp,
                "utility": float(np.log(C) if C > 0 else -np.inf) - self.labor_disutility * N,
                "tfp_loss": loss_per_variance * dispersion,
                "tfp_gap": first_best / tfp - 1,
            },
        )

    def equilibrium(self) -> Economy:
        """Firms at the wage that equals the household's disutility of labor times consumption."""

        def excess(economy: Economy) -> float:
            supply_wage = self.labor_disutility * economy.aggregates["consumption"]
            return float(np.log(max(supply_wage, 1e-12) / economy.aggregates["wage"]))

        derivative = -1 - self.nu / (1 - self.alpha - self.nu)
        return clear_market(self.economy, excess, self._frictionless_wage(), derivative)

    def problem(self, wage: float) -> tuple[FirmProblem, tuple[np.ndarray, ...]]:
        """Equation (7), with productivity, capital and debt on its (z, k, b) grid."""
        shock = self._shock()
        capital = self._capital_grid(shock, wage)
        z, k = np.exp(shock.values)[:, None, None], capital[None, :, None]
        after_tax = (1 - self.tau) * (1 - self.nu) * self._output(z, k, wage)
        limit = after_tax[:1] + self.s * (1 - self.delta) * k
        if self.debt_grid:
            highest = limit.max()
            points = DEBT_GRIDS[self.debt_grid](-0.01 * highest, highest, GRIDS["paper"][1])
            debt = np.broadcast_to(points, (1, len(capital), len(points)))
        else:
            debt = self._debt_shares() * limit
        net_worth = after_tax + (1 - self.delta) * k - debt
        problem = FirmProblem(
            shocks=shock,
            resources=net_worth,
            cost=capital + self._adjustment(capital[:, None], capital),
            proceeds=debt / (1 + self.r * (1 - self.tau_shield)),
            feasible=debt <= limit if self.debt_grid else True,
            issuance_cost=self.eta1,
            discount=1 / (1 + self.r),
            exit_rate=self.exit_rate,
            exit_value=net_worth,
            choices="grid" if self._is_discrete else "continuous",
            limits=["highest debt"],
        )
        return problem, (z, k, debt)

    @property
    def _is_discrete(self) -> bool:
        return self.grid == "paper" or self.debt_grid is not None

    def _shock(self) -> Shock:
        if self.alpha + self.nu >= 1:
            raise ModelError("alpha + nu must be below 1, or firms grow without bound.")
        return tauchen(self.rho, self.sigma, points=5, width=3)

    def _output(self, z: np.ndarray, k: np.ndarray | float, wage: float) -> np.ndarray:
        """Output once labor is chosen."""
        return (z * k**self.alpha * (self.nu / wage) ** self.nu) ** (1 / (1 - self.nu))

    def _adjustment(self, k: np.ndarray, k_next: np.ndarray) -> np.ndarray:
        return self.psi0 / 2 * (k_next - (1 - self.delta) * k) ** 2 / k

    def _frictionless_capital(self, shock: Shock, wage: float) -> np.ndarray:
        expected = shock.transition @ self._output(np.exp(shock.values), 1.0, wage)
        marginal = (1 - self.tau) * self.alpha * expected / (self.r + self.delta)
        return marginal ** ((1 - self.nu) / (1 - self.alpha - self.nu))

    def _frictionless_wage(self) -> float:
        """The equilibrium wage without adjustment costs or finance, in closed form."""
        shock = self._shock()
        capital = shock.stationary @ self._frictionless_capital(shock, 1.0)
        output = capital * (self.r + self.delta) / ((1 - self.tau) * self.alpha)
        supply_wage = self.labor_disutility * (output - self.delta * capital)
        return float(supply_wage ** ((1 - self.alpha - self.nu) / (1 - self.alpha)))

    def _capital_grid(self, shock: Shock, wage: float) -> np.ndarray:
        if self._is_discrete:  # so wide a range needs at least the paper's number of points
            points = GRIDS["fine" if self.grid == "fine" else "paper"][0]
            return np.geomspace(_LOWEST_CAPITAL, _HIGHEST_CAPITAL, points)
        target = self._frictionless_capital(shock, wage)
        smallest = target.min()
        if self.entry:
            smallest = min(smallest, self.entrant_capital * shock.stationary @ target)
        # Adjustment costs shrink every firm, and the tax shield lifts the largest.
        return np.geomspace(smallest / (2 + 8 * self.psi0), 1.5 * target.max(), GRIDS[self.grid][0])

    def _debt_shares(self) -> np.ndarray:
        """Debt over its limit: zero and the limit are points, and most lie near the limit."""
        points = GRIDS[self.grid][1]
        cash = points // 3
        borrowing = 1 - np.linspace(1, 0, points - cash) ** 2
        return np.concatenate([-4 * np.linspace(1, 0, cash, endpoint=False) ** 2, borrowing])

    def _with_entrants(self, firms: Solution, capital: np.ndarray, debt: np.ndarray) -> Solution:
        """Entrants hold a share of mean capital, which in turn depends on what they hold."""
        no_debt = int(np.argmin(np.abs(debt[0])))
        mean = firms.mean(firms.today(capital[:, None]))
        for _ in range(200):
            # A lottery over the two nearest grid points gives them that capital on average.
            position = float(np.interp(self.entrant_capital * mean, capital, range(len(capital))))
            below = min(int(position), len(capital) - 2)
            nodes = tuple(point * debt.shape[1] + no_debt for point in (below, below + 1))
            entry = Entry(self.exit_rate, nodes, (below + 1 - position, position - below))
            firms = replace(firms, entry=entry)
            mean, previous = firms.mean(firms.today(capital[:, None])), mean
            if abs(mean / previous - 1) < 1e-9:
                return firms
        raise ModelError(
            "Entrants' capital and mean capital do not settle. Lower entrant_capital.",
            "entrants' capital does not settle",
        )
