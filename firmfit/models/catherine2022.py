"""Catherine, Chaney, Huang, Sraer and Thesmar (2022): borrowing against capital and real estate.

Only the Bellman equation and the paper's grid are printed in the internet appendix. The other
equations are reconstructed; docs/catherine2022.md lists them.
"""

from dataclasses import dataclass, replace

import numpy as np

from firmfit.models import domains
from firmfit.models.engine.ar1 import coarse_tauchen, rouwenhorst, tauchen
from firmfit.models.engine.firm_problem import FirmProblem
from firmfit.models.engine.lags import lag
from firmfit.models.engine.shocks import Shock
from firmfit.models.engine.solution import Economy

# Points for productivity, the price of real estate, capital and debt.
GRIDS = {
    "coarse": (13, 2, 48, 7),
    "fast": (21, 2, 64, 12),
    "paper": (51, 11, 270, 29),
    "fine": (51, 5, 200, 28),
}
_WIDTH = 2.5  # of each shock's grid, in unconditional standard deviations
_WIDEST_STEP = 1.6  # in sigmas. Past it, from rho = 0.97, the fast grid keeps all 51 points.

DOMAINS = {
    "rho": domains.PERSISTENCE,
    "sigma": domains.POSITIVE,
    "s": domains.FRACTION,
    "c": domains.NON_NEGATIVE,
    "e": domains.NON_NEGATIVE_OR_INFINITE,
    "h": domains.NON_NEGATIVE,
    "alpha": domains.INTERIOR,
    "phi": domains.Domain(1),
    "labor_elasticity": domains.NON_NEGATIVE,
    "delta": domains.INTERIOR,
    "r": domains.POSITIVE,
    "r_cash": domains.Domain(-1),
    "exit_rate": domains.RATE,
    "tau": domains.RATE,
    "rho_p": domains.PERSISTENCE,
    "sigma_p": domains.POSITIVE,
    "intangible": domains.RATE,
    "unrecorded": domains.RATE,
    "price_noise": domains.NON_NEGATIVE,
    "hidden_debt": domains.Domain(),
    "unsecured": domains.NON_NEGATIVE,
}


@dataclass(frozen=True)
class Model:
    rho: float
    sigma: float
    s: float  # pledgeable share of capital and real estate
    c: float  # convex adjustment cost
    e: float  # cost of a dollar of new equity; infinity forbids it
    h: float  # real estate, as a share of a typical firm's frictionless capital
    alpha: float = 1 / 3
    phi: float = 6.7  # elasticity of demand
    labor_elasticity: float = 0.5
    delta: float = 0.06
    r: float = 0.03
    r_cash: float = 0.02
    exit_rate: float = 0.08
    tau: float = 0.33
    rho_p: float = 0.62
    sigma_p: float = 0.06
    # What the econometrician may have wrong (appendix III). All are zero in the paper's model.
    intangible: float = 0.0  # share of capital that is expensed, and so not on the books
    unrecorded: float = 0.0  # share of the rest that the books miss too
    price_noise: float = 0.0  # in the observed log price
    hidden_debt: float = 0.0  # observed debt less true debt, over capital
    unsecured: float = 0.0  # debt capacity without collateral, in the units of h
    grid: str = "fast"

    @property
    def theta(self) -> float:
        """The curvature of profit in capital."""
        return self.alpha * (self.phi - 1) / (1 + self.alpha * (self.phi - 1))

    def economy(self) -> Economy:
        """Solve the model and name its variables.

        The wage and aggregate demand only scale firms, so they are chosen to make the
        frictionless capital of a firm with z = 0 equal to one.
        """
        problem, (profit, price, k, debt) = self.problem()
        firms = problem.solve()
        capital, capital_next = firms.today(k), firms.tomorrow(k)
        earnings, p, borrowed = firms.today(profit), firms.today(price), firms.today(debt)
        borrowed_next = firms.tomorrow(debt)
        investment = capital_next - (1 - self.delta) * capital
        equity = np.maximum(-firms.dividend, 0)
        sales = earnings / (1 - (1 - self.alpha) * (self.phi - 1) / self.phi)
        log_sales = np.log(sales)
        book_capital = (1 - self.intangible) * (1 - self.unrecorded) * capital
        assets = book_capital + p * self.h
        equity_value = firms.today(firms.value)
        paid_out = firms.dividend - (self.e * equity if self.e < np.inf else 0)
        closing_assets = book_capital / capital * capital_next + p * self.h

        K = firms.mean(capital)
        efficiency = firms.mean(earnings) / self._profit(np.zeros(()), 1.0)
        return firms.observe(
            growth_1y=log_sales - lag(log_sales),
            growth_5y=log_sales - lag(log_sales, 5),
            investment=investment / capital,
            equity_issuance=equity / sales,
            real_estate=p * self.h / book_capital,
            real_estate_share=p * self.h / assets,
            leverage=(borrowed + self.hidden_debt * capital) / assets,
            debt_issuance=(borrowed_next - borrowed) / book_capital,
            cash_flow=earnings / book_capital,
            tobins_q=(equity_value + borrowed) / book_capital,
            q=lag((equity_value - paid_out + borrowed_next) / closing_assets),
            inverse_capital=1 / book_capital,
            price=p,
            capital=capital,
            assets=assets,
            sales=sales,
            aggregates={
                "tfp": float(efficiency ** (self.alpha / self.theta) / K**self.alpha),
                "capital_output": K / firms.mean(sales),
                "debt_capital": firms.mean(borrowed) / K,
            },
        )

    def aggregates(self, economy: Economy) -> dict[str, float]:
        """What free equity would add in general equilibrium, in logs.

        Since prices only scale firms, the new equilibrium follows in closed form from TFP and
        the ratio of capital to output, with labor supply proportional to w ** labor_elasticity.
        """
        with_free_equity = (replace(self, e=0.0).economy() if self.e else economy).aggregates
        tfp = float(np.log(with_free_equity["tfp"] / economy.aggregates["tfp"]))
        ratio = with_free_equity["capital_output"] / economy.aggregates["capital_output"]
        deepening = float(np.log(ratio))
        wage = (tfp + self.alpha * deepening) / (1 - self.alpha)
        output = (1 + self.labor_elasticity) * wage
        return {
            "tfp_loss": tfp,
            "output_loss": output,
            "capital_loss": output + deepening,
            "labor_loss": output - wage,
            "wage_loss": wage,
        }

    def problem(self) -> tuple[FirmProblem, tuple[np.ndarray, ...]]:
        """Equation (IA3), with profit, the observed price, capital and debt on its grid."""
        productivity, price = self._shocks()
        noise = np.array([-1, 1]) * self.price_noise if self.price_noise else np.zeros(1)
        shocks = [productivity, price, Shock(noise, np.full((len(noise),) * 2, 1 / len(noise)))]
        capital = self._capital_grid(productivity)
        z, log_p, u, k, _ = np.ix_(*(shock.values for shock in shocks), capital, np.zeros(1))
        if not self.price_noise:
            shocks, (z, log_p, u, k) = shocks[:2], (x[:, :, 0] for x in (z, log_p, u, k))

        expected_price = (price.transition @ np.exp(price.values)).reshape(log_p.shape)
        limit = self._capacity(k, expected_price) / (1 + self.r)
        debt = self._debt_grid(capital[:, None], price)
        interest = np.where(debt > 0, self.r, self.r_cash) * debt
        profit = self._profit(z, k)
        deducted = interest + (1 - self.intangible) * self.delta * k
        price_of_capital = 1 - self.tau * self.intangible
        after_tax = profit - self.tau * (profit - deducted)
        problem = FirmProblem(
            shocks=shocks,
            resources=after_tax + price_of_capital * (1 - self.delta) * k - (debt + interest),
            cost=price_of_capital * capital + self._adjustment(capital[:, None], capital),
            proceeds=debt,
            feasible=debt <= limit * (1 + 1e-12),
            issuance_cost=self.e,
            discount=1 / (1 + self.r),
            exit_rate=self.exit_rate,
            exit_value=k - (debt + interest),
            choices="grid" if self.grid == "paper" else "continuous",
            limits=["highest debt"],
        )
        return problem, (profit, np.exp(log_p + u), k, debt)

    def _profit(self, z: np.ndarray, k: np.ndarray | float) -> np.ndarray:
        scale = (self.r + self.delta) / self.theta
        return scale * np.exp(self.theta * z / self.alpha) * k**self.theta

    def _adjustment(self, k: np.ndarray, k_next: np.ndarray) -> np.ndarray:
        return self.c / 2 * (k_next - (1 - self.delta) * k) ** 2 / k

    def _capacity(self, k: np.ndarray, price: np.ndarray) -> np.ndarray:
        """The most that a firm may owe next year."""
        return self.s * ((1 - self.delta) * k + price * self.h) + self.unsecured

    def _shocks(self) -> tuple[Shock, Shock]:
        """On few points only Rouwenhorst's chain keeps the price's variance and persistence."""
        levels, prices = GRIDS[self.grid][:2]
        productivity = tauchen(self.rho, self.sigma, max(levels, GRIDS["paper"][0]), _WIDTH)
        if levels < GRIDS["paper"][0]:
            # Small firms count for most in the slope, so points are densest at low productivity.
            for points in (levels, GRIDS["fast"][0]):
                position = np.linspace(-1, 1, points)
                values = productivity.values[-1] * (position + (position**2 - 1) / 4)
                if np.diff(values).max() < _WIDEST_STEP * self.sigma:
                    productivity = coarse_tauchen(self.rho, self.sigma, values, like=productivity)
                    break
        if prices < GRIDS["paper"][1]:
            return productivity, rouwenhorst(self.rho_p, self.sigma_p, prices)
        return productivity, tauchen(self.rho_p, self.sigma_p, prices, _WIDTH)

    def _capital_grid(self, productivity: Shock) -> np.ndarray:
        """Around what firms would hold at the lowest and highest z without any friction."""
        points = GRIDS[self.grid][2]
        marginal = self.theta * productivity.transition @ self._profit(productivity.values, 1.0)
        target = np.log(marginal / (self.r + self.delta)) / (1 - self.theta)
        middle, span = (target.max() + target.min()) / 2, float(np.ptp(target))
        if self.grid == "paper":
            reach = max(span + 1.5, (points - 1) * np.log1p(self.delta / 2)) / 2
            return np.exp(middle + np.linspace(-reach, reach, points))
        # Taxes, exit and costly equity shrink firms, and cheap debt lifts them. Few go far beyond
        # their targets, so points thin out there.
        gap = np.linspace(-1.0, span + 0.3, 2000)
        in_range = (1 + np.tanh((gap + 0.4) / 0.3)) * (1 - np.tanh((gap - 0.9 * span) / 0.4))
        cumulative = np.cumsum(0.4 + 0.6 * (in_range / 4))
        quantiles = np.linspace(cumulative[0], cumulative[-1], points)
        return np.exp(target.min() + np.interp(quantiles, cumulative, gap))

    def _debt_grid(self, k: np.ndarray, price: Shock) -> np.ndarray:
        """Net debt by (k, point), from the most cash to the most debt."""
        points = GRIDS[self.grid][3]
        if self.grid == "paper":
            highest = np.exp(price.values[-1])
            share = 1 - 0.001 * np.exp(0.3 * np.arange(points))[::-1]
            # The appendix scales cash with s too, which would leave no room for it near s = 0.
            cash_scale = replace(self, s=max(self.s, 0.25))._capacity(k, highest)
            return share * np.where(share > 0, self._capacity(k, highest), cash_scale)
        # Each price's limit is a point, so the grid adds no noise to the response to prices.
        limits = self._capacity(k, price.transition @ np.exp(price.values)) / (1 + self.r)
        inner_points = points - limits.shape[1]
        cash_points = max(inner_points // 5, 1)
        # Firms keep about the same spare capacity whatever s is, so with a high s they all stay
        # near the limit, and points move there.
        slack = np.linspace(1, 0, inner_points - cash_points, endpoint=False)
        curvature = 3 * self.s**3
        borrowing = 1 - (slack + curvature * slack**4) / (1 + curvature)
        saving = np.linspace(1, 0, cash_points, endpoint=False) ** 3
        limits = np.sort(limits)
        return np.hstack([-saving * k, borrowing * limits[:, :1], limits])
