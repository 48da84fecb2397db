"""One-year debt that the firm may default on, after Hennessy and Whited (2007).

V(z, w) = max over k', b' of payout(w + b' - k') + E[max(V(z', w'), 0)] / (1 + r (1 - tau_i))
w' = k' - b' + y - tax(y),   y = z' k'^alpha - delta k' - fixed - interest

Interest lets lenders break even, when default destroys a share xi of capital. Debt shields income
from tax, and new equity costs `eta` on the dollar. All values are illustrative.
"""

import numpy as np

from firmfit.models import Payout, RiskyDebtProblem, tauchen

# Points for the shock, capital and net worth. A smooth default rate takes many shocks.
GRIDS = {
    "coarse": (15, 8, 40),
    "fast": (27, 10, 120),
    "paper": (27, 10, 120),
    "fine": (27, 20, 360),
}


def model(alpha, rho, sigma, eta, xi, fixed_share=0.85, delta=0.15, r=0.04, grid="fast"):
    shock_points, capital_points, points = GRIDS[grid]
    shock = tauchen(rho, sigma, shock_points)

    # Each shock has its own capital grid, which is densest near what a frictionless firm holds.
    expected = (shock.transition @ np.exp(shock.values))[:, None]
    target = (alpha * expected / (r + delta)) ** (1 / (1 - alpha))
    capital = target * np.exp(0.08 * np.sinh(np.linspace(-4.4, 2.4, capital_points)))

    # The fixed cost takes `fixed_share` of the rents of a frictionless firm at the middle shock.
    fixed = fixed_share * (1 / alpha - 1) * (r + delta) * np.median(target)

    firms = RiskyDebtProblem(
        shock,
        capital,
        output=lambda k: k**alpha,
        costs=lambda k: delta * k + fixed,
        default_cost=lambda k: xi * k,
        r=r,
        payout=Payout(linear=eta),
        tax=0.35,
        tax_loss=0.1,
        tax_interest=0.1,
        points=points,
    ).solve()

    k, k_next = firms.today(firms.capital), firms.tomorrow(firms.capital)
    debt, interest = firms.tomorrow(firms.debt), firms.tomorrow(firms.interest)
    default = firms.today(firms.default)
    return firms.observe(
        leverage=debt / (debt + firms.equity_value),
        spread=np.where(debt > 0, interest / debt - r, 0),
        investment=k_next / k - 1 + delta,
        income=firms.today(np.exp(shock.values)[:, None]) * k ** (alpha - 1),
        equity_issuance=np.maximum(-firms.dividend, 0) / k,
        default=default,
        capital=k,
        net_worth=firms.today(firms.net_worth),
        aggregates={"default_rate": firms.mean(default), "capital": firms.mean(k)},
    )
