"""Investment with convex adjustment costs and costly equity.

V(z, k) = max over k' of d + eta * min(d, 0) + E[V(z', k')] / (1 + r)
d = z k^alpha - I - gamma / 2 * I^2 / k,   I = k' - (1 - delta) k

All parameter values are illustrative.
"""

import numpy as np

from firmfit.models import FirmProblem, tauchen

# Points for the shock and for capital.
GRIDS = {"coarse": (11, 30), "fast": (41, 120), "paper": (41, 120), "fine": (51, 300)}


def model(alpha, rho, sigma, gamma, delta, eta=0.1, r=0.04, grid="fast"):
    shock = tauchen(rho, sigma, GRIDS[grid][0])

    # Capital spans what firms would come to hold if the lowest or the highest shock lasted.
    user_cost = r + delta + gamma * delta * (r + delta / 2)
    lowest, highest = (alpha * shock.transition @ np.exp(shock.values) / user_cost)[[0, -1]]
    capital = np.geomspace(lowest, highest, GRIDS[grid][1]) ** (1 / (1 - alpha))

    z, k = np.ix_(np.exp(shock.values), capital)
    profit = z * k**alpha
    invested = capital - (1 - delta) * capital[:, None]  # by (k, k')
    firms = FirmProblem(
        shock,
        resources=profit,
        cost=invested + gamma / 2 * invested**2 / capital[:, None],
        issuance_cost=eta,
        discount=1 / (1 + r),
        choices="continuous",
    ).solve()

    # From here on there is one number for each state of the stationary distribution.
    k, k_next = firms.today(k), firms.tomorrow(k)
    return firms.observe(
        investment=k_next / k - 1 + delta,
        cash_flow=firms.today(profit) / k,
        equity_issuance=np.maximum(-firms.dividend, 0) / k,
        q=firms.today(firms.value) / k,
        capital=k,
        aggregates={"capital": firms.mean(k)},
    )
