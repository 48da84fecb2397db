"""Investment and secured debt, to estimate on policy functions (Bazdresch, Kahn and Whited 2018).

V(z, k, b) = max over k', b' <= xi k' of d + eta * min(d, 0) + E[V(z', k', b')] / (1 + r)
d = z k^alpha - I - gamma / 2 * I^2 / k + b' - (1 + r (1 - tau)) b,   I = k' - (1 - delta) k

The study's targets are the coefficients of regressions of what firms choose on their state. That
paper's model has constant returns; this one is smaller, and all its values are illustrative.
"""

import numpy as np

from firmfit.models import FirmProblem, tauchen

# Points for the shock, capital and debt.
GRIDS = {"coarse": (9, 25, 8), "fast": (25, 80, 32), "paper": (25, 80, 32), "fine": (31, 140, 56)}


def model(alpha, rho, sigma, gamma, xi, eta=0.1, delta=0.12, tau=0.1, r=0.04, grid="fast"):
    shock_points, capital_points, debt_points = GRIDS[grid]
    shock = tauchen(rho, sigma, shock_points)

    user_cost = r + delta + gamma * delta * (r + delta / 2)
    target = (alpha * shock.transition @ np.exp(shock.values) / user_cost) ** (1 / (1 - alpha))
    capital = np.geomspace(target[0], 1.1 * target[-1], capital_points)

    # Debt is a share of capital, so the collateral limit is the last point of its grid.
    leverage = xi - 1.5 * np.linspace(1, 0, debt_points) ** 2
    z, k, share = np.ix_(np.exp(shock.values), capital, leverage)
    profit, debt = z * k**alpha, share * k
    invested = capital - (1 - delta) * capital[:, None]  # by (k, k')
    firms = FirmProblem(
        shock,
        resources=profit - (1 + r * (1 - tau)) * debt,
        cost=invested + gamma / 2 * invested**2 / capital[:, None],
        proceeds=debt,
        issuance_cost=eta,
        discount=1 / (1 + r),
        choices="continuous",
        limits=["highest debt"],
    ).solve()

    k, k_next = firms.today(k), firms.tomorrow(k)
    return firms.observe(
        investment=k_next / k - 1 + delta,
        next_leverage=firms.tomorrow(debt) / k_next,
        profitability=firms.today(profit) / k,
        leverage=firms.today(debt) / k,
        capital=k,
        aggregates={"capital": firms.mean(k), "debt": firms.mean(firms.today(debt))},
    )
