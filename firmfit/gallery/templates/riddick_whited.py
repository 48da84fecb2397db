"""Saving against costly equity, after Riddick and Whited (2009).

V(z, k, c) = max over k', c' of d - (cost of equity if d < 0) + E[V(z', k', c')] / (1 + r)
d = z k^theta + c - c' / (1 + r (1 - tau)) - I - a / 2 * I^2 / k,   I = k' - (1 - delta) k
cost of equity = lambda0 + lambda1 |d|

Interest on cash c is taxed, so saving has a cost too. The paper adds a fixed cost of investing,
as in `cooper_haltiwanger`, and a quadratic cost of equity. All values are illustrative.
"""

import numpy as np

from firmfit.models import FirmProblem, tauchen

# Points for the shock, capital and cash.
GRIDS = {"coarse": (9, 25, 8), "fast": (27, 90, 32), "paper": (27, 90, 32), "fine": (31, 160, 60)}


def model(theta, rho, sigma, a, lambda1, lambda0=0.0, delta=0.15, tau=0.2, r=0.04, grid="fast"):
    shock_points, capital_points, cash_points = GRIDS[grid]
    shock = tauchen(rho, sigma, shock_points)

    expected = shock.transition @ np.exp(shock.values)
    target = (theta * expected / (r + delta + a * delta * (r + delta / 2))) ** (1 / (1 - theta))
    capital = np.geomspace(target[0] / 1.5, 1.1 * target[-1], capital_points)

    # The last axis is net debt, so it runs from the most cash to none. Cash is kept to pay for
    # growth, so small firms hold as much as large ones.
    z, k, share = np.ix_(np.exp(shock.values), capital, np.linspace(1, 0, cash_points) ** 2)
    cash = share * (shock.stationary @ target)
    profit = z * k**theta
    invested = capital - (1 - delta) * capital[:, None]  # by (k, k')
    firms = FirmProblem(
        shock,
        resources=profit + cash,
        cost=invested + a / 2 * invested**2 / capital[:, None],
        proceeds=-cash / (1 + r * (1 - tau)),
        issuance_cost=lambda1,
        fixed_issuance_cost=lambda0,
        discount=1 / (1 + r),
        choices="continuous",
    ).solve()

    k, k_next = firms.today(k), firms.tomorrow(k)
    cash, cash_next = firms.today(cash), firms.tomorrow(cash)
    return firms.observe(
        cash=cash / k,
        saving=(cash_next - cash) / k,
        investment=k_next / k - 1 + delta,
        cash_flow=firms.today(profit) / k,
        equity_issuance=np.maximum(-firms.dividend, 0) / k,
        q=(firms.today(firms.value) - cash) / k,
        capital=k,
        aggregates={"capital": firms.mean(k), "cash": firms.mean(cash)},
    )
