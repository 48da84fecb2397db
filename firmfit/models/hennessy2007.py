"""Hennessy and Whited (2007): taxes, costly equity, and debt on which the firm may default.

The state is net worth w and the shock z.
"""

from dataclasses import dataclass

import numpy as np

from firmfit.errors import ModelError
from firmfit.models import domains
from firmfit.models.engine.ar1 import tauchen
from firmfit.models.engine.payout import Payout
from firmfit.models.engine.risky_debt import RiskyDebtProblem
from firmfit.models.engine.risky_debt.solution import RiskyDebtSolution
from firmfit.models.engine.shocks import Shock
from firmfit.models.engine.solution import Economy

# Points for capital, and for net worth.
GRIDS = {"coarse": (6, 36), "fast": (8, 60), "paper": (31, 400), "fine": (30, 300)}

DOMAINS = {
    "alpha": domains.INTERIOR,
    "lambda0": domains.NON_NEGATIVE,
    "lambda1": domains.NON_NEGATIVE,
    "lambda2": domains.NON_NEGATIVE,
    "xi": domains.FRACTION,
    "phi": domains.POSITIVE,
    "sigma": domains.POSITIVE,
    "rho": domains.RATE,  # default is a threshold in z only if good times foretell good times
    "debt_fee": domains.RATE,
    "delta": domains.INTERIOR,
    "r": domains.POSITIVE,
    **dict.fromkeys(("tau_profit", "tau_loss", "tau_interest", "tau_payout"), domains.RATE),
}


@dataclass(frozen=True)
class Model:
    alpha: float
    lambda0: float  # fixed, linear and quadratic costs of new equity
    lambda1: float
    lambda2: float
    xi: float  # share of capital lost in default
    phi: float  # how fast the marginal tax on distributions rises
    sigma: float
    rho: float
    debt_fee: float = 0.0  # share of each year's borrowing
    delta: float = 0.15
    r: float = 0.025
    tau_profit: float = 0.4
    tau_loss: float = 0.2
    tau_interest: float = 0.29
    tau_payout: float = 0.12
    grid: str = "fast"

    def economy(self) -> Economy:
        problem = self.problem()
        firms, z = self._solve(problem), problem.z[:, None]
        k, b, interest = firms.capital, firms.debt, firms.interest
        realized = problem.net_worth(k, b, interest, z)
        capital, equity, borrowed = firms.today(k), firms.equity_value, firms.tomorrow(b)
        sales, owed = firms.today(z * k**self.alpha), firms.today(b + interest)
        flow = firms.dividend / capital
        distributions = np.maximum(flow, 0)
        variables = {
            "investment": firms.tomorrow(k) / capital - 1 + self.delta,
            "equity_issuance": np.maximum(-flow, 0),
            "distributions": distributions,
            "payout": distributions / firms.mean(sales / capital),
            "income": sales / capital,
            "cash_flow": firms.today(realized) / capital - 1 + self.delta,
            "net_income": firms.today(realized + b - k) / capital,
            "interest": firms.today(interest) / capital,
            "leverage": borrowed / (equity + borrowed),
            "debt": borrowed / capital,
            "q": (equity + owed) / capital,
            "default": firms.today(firms.default),
            "capital": capital,
            "net_worth": firms.today(firms.net_worth),
            "sales": sales,
        }
        means = ("investment", "q", "capital", "default")
        return firms.observe({f"mean_{n}": firms.mean(variables[n]) for n in means}, **variables)

    def problem(self) -> RiskyDebtProblem:
        """The payout is that of equations (3) and (4), and of Assumption 4."""
        shock = tauchen(self.rho, self.sigma, points=15, width=4)
        fees = self.lambda0, self.lambda1, self.lambda2
        capital, debt = self._grids(shock)
        return RiskyDebtProblem(
            shock,
            capital,
            output=lambda k: k**self.alpha,
            costs=lambda k: self.delta * k,
            default_cost=lambda k: self.xi * (1 - self.delta) * k,
            r=self.r,
            payout=Payout(*fees, tax=self.tau_payout, tax_rise=self.phi),
            tax=self.tau_profit,
            tax_loss=self.tau_loss,
            tax_interest=self.tau_interest,
            debt_fee=self.debt_fee,
            points=GRIDS[self.grid][1],
            choices="grid" if self.grid == "paper" else "continuous",
            debt=debt,
        )

    def _solve(self, problem: RiskyDebtProblem) -> RiskyDebtSolution:
        try:
            return problem.solve()
        except ModelError as error:
            if error.reason != "firms are too large for the grid":
                raise
            raise ModelError(
                f"Firms are so large at alpha = {self.alpha:g} that the quadratic cost of equity "
                "rules out an issue of even one step of the grid. Lower alpha or lambda2, or use "
                "a finer grid.",
                error.reason,
            ) from error

    def _grids(self, shock: Shock) -> tuple[np.ndarray, np.ndarray | None]:
        """Those of capital and debt. Continuous choices need none for debt."""
        points, z = GRIDS[self.grid][0], np.exp(shock.values)
        if self.grid == "paper":
            largest = (self.alpha * z[-1] / self.delta) ** (1 / (1 - self.alpha))  # equation (9)
            max_debt = (1 - self.tau_profit) * largest**self.alpha / self.r
            capital = largest * (1 - self.delta) ** np.linspace(15, 0, points)
            return capital, max_debt * np.arange(-7, 8) / 7
        # Taxes and risk move the cost of capital by a few percent, and default by far more.
        wedge = 0.01 + 0.012 * np.sinh(np.linspace(4.9, -3.4, points))
        user_cost = (self.r + self.delta) * np.exp(wedge)
        expected = self.alpha * (shock.transition @ z)[:, None]
        return (expected / user_cost) ** (1 / (1 - self.alpha)), None


def underwriting_fee(lambda1: float, lambda2: float) -> tuple[float, float]:
    """Equation (34) at no proceeds: the marginal fee per million, and its rise per million."""
    return 1e6 * lambda1 / (1 + lambda1), 1e6 * 2 * lambda2 / (1 + lambda1) ** 3
