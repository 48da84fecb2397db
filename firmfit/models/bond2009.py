"""Bond and Söderbom (2009): investment, Q and cash flow when outside funds cost more at the margin.

Everything is per unit of capital. The paper's appendix gives the problem. The revenue function
and the default values are reconstructed: check them against the article.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from firmfit.errors import ModelError
from firmfit.models import domains
from firmfit.models.engine.ar1 import gauss_hermite, tauchen
from firmfit.models.engine.edges import Edge
from firmfit.models.engine.frontier import FrontierProblem, SolvedFrontier
from firmfit.models.engine.payout import Payout
from firmfit.models.engine.shocks import Shock
from firmfit.models.engine.solution import Economy

# Points for the persistent shock, each transitory shock, debt, and investment.
GRIDS = {"fast": (25, 3, 10, 60), "paper": (25, 3, 18, 120), "fine": (51, 5, 20, 80)}
_MAX_GROWTH = 3.0  # of capital in a year, as a factor

DOMAINS = {
    "b": domains.POSITIVE,
    "phi": domains.NON_NEGATIVE,
    "eta": domains.Domain(0, math.inf, "(]"),
    "a0": domains.Domain(),
    "rho": domains.PERSISTENCE,
    "var_u": domains.POSITIVE,
    "var_transitory": domains.POSITIVE,
    "var_e": domains.POSITIVE,
    "delta": domains.RATE,
    "r": domains.POSITIVE,
    "fee": domains.RATE,
}


@dataclass(frozen=True)
class Model:
    b: float = 5.0  # quadratic adjustment cost
    phi: float = 1.0  # an issue of n costs phi / 2 * n**2
    eta: float = math.inf  # the interest rate is r + eta * debt; inf rules out debt
    a0: float = -1.6725  # mean log productivity
    rho: float = 0.8
    var_u: float = 0.0225  # of innovations to persistent log productivity
    var_transitory: float = 0.0375  # of transitory log productivity
    var_e: float = 0.0016  # of the investment rate that is free of adjustment costs
    delta: float = 0.15
    r: float = 0.05
    grid: str = "fast"
    fee: float = 0.0  # a further cost of fee * n, which the paper does not have

    def economy(self) -> Economy:
        firms = self.solve()
        equity_q = firms.tomorrow(firms.expected_value) / (1 + self.r)
        productivity, e = (firms.today(x[..., 0]) for x in self._shock_values())
        debt, g = self._debt_grid(), firms.chosen(self._growth_grid())
        opening_debt, borrowed = firms.today(debt), firms.tomorrow(debt)
        flow = firms.dividend
        if self.grid == "paper":
            g = self._refined_growth(firms, equity_q)
            flow = firms.today(self._resources()) - self._outlay(g, e, borrowed)
        issued = np.maximum(-self._payout()(flow), 0)
        # By the envelope theorem: more capital also lowers the interest rate on a given debt.
        marginal_repayment = 1 + self.r + 2 * self._credit_spread(opening_debt)
        debt_cost = firms.chain.expect_next(marginal_repayment / (1 - self.phi * issued)) / (
            1 + self.r
        )
        return firms.observe(
            investment=g - 1 + self.delta,
            q=equity_q + borrowed,
            equity_q=equity_q,
            marginal_q=equity_q + borrowed * debt_cost,
            cash_flow=productivity,
            equity_issuance=issued,
            dividends=np.maximum(flow, 0),
            debt=borrowed,
            opening_debt=opening_debt,
            persistent_shock=firms.today(self._shocks[0].values[:, None, None, None]),
            adjustment_shock=e,
        )

    def aggregates(self, economy: Economy) -> dict[str, float]:
        """Means, and the structural investment equation by two-stage least squares.

        I/K = delta - 1/b + Q/b - (phi/b) Q n + (1/b) B/K' + e holds exactly without a fee, but
        n and B respond to e. Productivity and opening debt do not, so they and their products are
        instruments.
        """
        x = {name: np.asarray(values) for name, values in economy.variables.items()}
        regressors = {"q": x["equity_q"], "q_issuance": x["equity_q"] * x["equity_issuance"]}
        exogenous = [np.ones_like(x["q"]), x["cash_flow"], x["persistent_shock"]]
        if economy.firms.mean(x["debt"]) > 0:
            regressors["debt"] = x["debt"]
            exogenous.append(x["opening_debt"])
        sqrt_mass = np.sqrt(economy.mass)[:, None]
        products = [a * b for a, b in combinations_with_replacement(exogenous, 2)]
        instruments = sqrt_mass * np.column_stack(products)
        design = sqrt_mass * np.column_stack([exogenous[0], *regressors.values()])
        fitted = instruments @ np.linalg.lstsq(instruments, design, rcond=None)[0]
        outcome = sqrt_mass[:, 0] * x["investment"]
        beta, _, rank, _ = np.linalg.lstsq(fitted, outcome, rcond=1e-8)
        if rank < len(beta):  # as when no firm ever issues; `solve` reports these as skipped
            beta[:] = np.nan
        return {
            "share_issuing": economy.firms.mean(economy.above(x["equity_issuance"], 0)),
            **{f"mean_{n}": economy.firms.mean(x[n]) for n in ("debt", "marginal_q")},
            **{f"structural_{n}": float(c) for n, c in zip(regressors, beta[1:], strict=True)},
        }

    def solve(self) -> SolvedFrontier:
        try:
            firms = self.problem().solve()
        except ModelError as error:
            if error.reason == "firm value is infinite":
                raise self._infinite_value() from error
            if error.reason == "no feasible choice":
                raise ModelError(
                    "After the worst shocks a firm needs more equity than the 1 / (2 phi) per unit "
                    "of capital that it can raise. Lower phi, delta or var_e, or raise a0.",
                    error.reason,
                ) from error
            raise
        # In any state at all, however rare: the grid's top may be all that keeps value finite.
        if (firms.positions[0] == firms.choices[0] - 1).any():
            raise self._infinite_value(f", or capital grows over {_MAX_GROWTH:g}-fold in a year")
        return firms

    def problem(self) -> FrontierProblem:
        """Equation (A1), on axes (persistent, transitory, e, investment, debt)."""
        if self.fee and self.eta < math.inf:
            raise ModelError(
                "A proportional fee on equity is solved without debt only. Set fee=0 or eta=inf.",
                "a fee with debt",
            )
        growth, debt = self._growth_grid(), self._debt_grid()
        return FrontierProblem(
            shocks=self._shocks,
            resources=self._resources(),
            outlay=self._outlay(growth, self._shock_values()[1], debt),
            discount=1 / (1 + self.r),
            payout=self._payout(),
            growth=growth,
            edges=[Edge("highest debt", axis=1, index=len(debt) - 1)] if len(debt) > 1 else [],
            choices="grid" if self.grid == "paper" else "continuous",
        )

    def _refined_growth(self, firms: SolvedFrontier, equity_q: np.ndarray) -> np.ndarray:
        """The best K'/K between the grid's points, given the debt that each firm chose.

        Investment is not a state, so even the paper's discrete problem need not keep it on a grid.
        This is a pattern search, whose step starts at half the grid's and is halved 13 times.
        """
        grid, payout = self._growth_grid(), self._payout()
        resources, e = firms.today(self._resources()), firms.today(self._shock_values()[1][..., 0])
        borrowed = firms.tomorrow(self._debt_grid())
        growth, step = firms.chosen(grid), firms.chosen(np.gradient(grid, axis=-2))
        best = np.full_like(growth, -np.inf)
        for fraction in (0, *(sign / 2**n for n in range(1, 15) for sign in (1, -1))):
            trial = np.maximum(growth + fraction * step, 0)
            value = payout(resources - self._outlay(trial, e, borrowed)) + trial * equity_q
            growth, best = np.where(value > best, trial, growth), np.maximum(value, best)
        return growth

    def _infinite_value(self, alternative: str = "") -> ModelError:
        return ModelError(
            f"Firm value is infinite at a0 = {self.a0:g}, b = {self.b:g} and delta = "
            f"{self.delta:g}{alternative}: capital is so profitable that the firm outgrows the "
            "interest rate. Lower a0, rho or the variances, or raise b, delta or r.",
            "firm value is infinite",
        )

    @cached_property
    def _shocks(self) -> list[Shock]:
        persistent, transitory = GRIDS[self.grid][:2]
        return [
            tauchen(self.rho, math.sqrt(self.var_u), persistent),
            gauss_hermite(0, math.sqrt(self.var_transitory), transitory),
            gauss_hermite(0, math.sqrt(self.var_e), transitory),
        ]

    def _shock_values(self) -> tuple[np.ndarray, np.ndarray]:
        """Productivity A and the adjustment shock e, on the problem's five axes."""
        persistent, transitory, e = np.ix_(*(shock.values for shock in self._shocks))
        return np.exp(self.a0 + persistent + transitory)[..., None, None], e[..., None, None]

    def _payout(self) -> Payout:
        return Payout(linear=self.fee, quadratic=self.phi / 2, on_gross=True)

    def _credit_spread(self, debt: np.ndarray) -> np.ndarray:
        return self.eta * debt if self.eta < math.inf else 0 * debt

    def _resources(self) -> np.ndarray:
        debt = self._debt_grid()
        return self._shock_values()[0][..., 0] - (1 + self.r + self._credit_spread(debt)) * debt

    def _outlay(self, growth: np.ndarray, e: np.ndarray, borrowed: np.ndarray) -> np.ndarray:
        adjustment = self.b / 2 * (growth - 1 - e) ** 2
        return growth - 1 + self.delta + adjustment - growth * borrowed

    def _growth_grid(self) -> np.ndarray:
        """K'/K from zero to its top, densest where adjustment is free."""
        position = np.linspace(0, 1, GRIDS[self.grid][3])[:, None]
        costless, scale = 1 + self._shock_values()[1], 0.2 / max(self.b, 1)
        low, high = np.arcsinh(-costless / scale), np.arcsinh((_MAX_GROWTH - costless) / scale)
        return np.maximum(costless + scale * np.sinh(low + (high - low) * position), 0)

    def _debt_grid(self) -> np.ndarray:
        """Debt stands in for costly equity only, so its range grows with phi / eta."""
        if self.eta == math.inf or self.phi == 0:
            return np.zeros(1)
        highest = 1 / (1.5 + 10 * self.eta / self.phi + 2 * self.eta**0.5)
        return highest * np.linspace(0, 1, GRIDS[self.grid][2]) ** 2
