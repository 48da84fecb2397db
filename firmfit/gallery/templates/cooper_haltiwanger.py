"""Lumpy investment, after Cooper and Haltiwanger (2006): fixed, convex and resale costs.

V(A, k) = max over k' of A k^theta - cost(I, k) + beta E[V(A', k')],   I = k' - (1 - delta) k
cost = price * I + gamma / 2 * I^2 / k + fixed * k if I is not 0
price = 1 for a purchase, and `resale` for a sale

The paper also has an aggregate shock, and a variant in which investing disrupts profit. The
values here are illustrative, though of the size that it reports.
"""

import numpy as np

from firmfit.models import FirmProblem, tauchen

# Points for the shock, and for capital in each year's depreciation. Inaction is then on the grid.
GRIDS = {"coarse": (15, 1), "fast": (61, 2), "paper": (61, 2), "fine": (81, 3)}


def model(gamma, fixed, resale, rho, sigma, theta=0.59, delta=0.07, beta=0.95, grid="fast"):
    points, steps = GRIDS[grid]
    shock = tauchen(rho, sigma, points)

    # Capital spans what frictionless firms hold, with room to wait below and overshoot above.
    expected = shock.transition @ np.exp(shock.values)
    log_target = np.log(theta * expected / (1 / beta - 1 + delta)) / (1 - theta)
    step = -np.log(1 - delta) / steps
    capital = np.exp(np.arange(log_target[0] - 1.5, log_target[-1] + 0.5, step))

    k, k_next = np.ix_(capital, capital)
    invested = k_next - (1 - delta) * k
    price = np.where(invested > 0, 1, resale)
    cost = price * invested + gamma / 2 * invested**2 / k + fixed * k
    idle = np.maximum(np.arange(len(capital)) - steps, 0)
    cost[np.arange(len(capital)), idle] = 0

    A, k = np.ix_(np.exp(shock.values), capital)
    profit = A * k**theta
    firms = FirmProblem(shock, profit, cost, discount=beta, choices="continuous").solve()

    k, k_next = firms.today(k), firms.tomorrow(k)
    investment = k_next / k - 1 + delta
    return firms.observe(
        investment=np.where(abs(investment) < 1e-9, 0, investment),
        profitability=np.log(firms.today(A)),
        capital=k,
        aggregates={"capital": firms.mean(k), "profit": firms.mean(firms.today(profit))},
    )
