"""Investment with long-term debt that the firm may default on.

V(z, k, b) = max(0, max over k', b' of d + eta * min(d, 0) + E[V(z', k', b')] / (1 + r))
d = (1 - tau) (z k^alpha - delta k - fixed - r b) + k - k' - gamma / 2 * log(k' / k)^2 k
    - b / maturity + price(z, k', b') * (b' - (1 - 1 / maturity) b)

The price lets lenders break even, knowing how the firm will invest, borrow and default. They
recover a share of its capital. So debt overhang and dilution both arise. Shocks to the value of
each choice, and of default, make prices converge. All values are illustrative.
"""

import numpy as np

from firmfit.models import Exit, LongTermDebtProblem, lottery, rouwenhorst

# Points for capital and for debt.
GRIDS = {"coarse": (14, 12), "fast": (22, 22), "paper": (22, 22), "fine": (28, 30)}


def model(
    rho, sigma, gamma, recovery, fixed, maturity=5, alpha=0.6, eta=0.1, delta=0.1, tau=0.25, r=0.05,
    taste=0.003, default_taste=0.1, grid="fast",
):  # fmt: skip
    shock = rouwenhorst(rho, sigma, points=7)

    # Units are such that a frictionless firm with z = 1 holds k = 1.
    productivity = np.exp(shock.values) * (r / (1 - tau) + delta) / alpha
    capital = np.geomspace(0.18, 2.2, GRIDS[grid][0])
    leverage = np.linspace(0, 1, GRIDS[grid][1])  # a covenant keeps debt below capital
    z, k, share = np.ix_(productivity, capital, leverage)
    debt, profit = share * k, z * k**alpha

    growth = capital / capital[:, None]  # by (k, k')
    firms = LongTermDebtProblem(
        shock,
        resources=(1 - tau) * (profit - delta * k - fixed - r * debt) - debt / maturity,
        cost=(growth - 1 + gamma / 2 * np.log(growth) ** 2) * capital[:, None],
        debt=debt[0],
        recovery=recovery * k,
        entrants=np.outer(lottery(capital, 0.6), leverage == 0),
        discount=1 / (1 + r),
        maturity=maturity,
        coupon=r,
        issuance_cost=eta,
        taste_scale=taste * k,
        exit=Exit(value=0, scale=default_taste * k),
        limits=["highest debt"],
    ).solve()

    # What a firm chooses is NaN in the year in which it defaults.
    k, k_next = firms.today(k), firms.tomorrow(k)
    price = firms.tomorrow(firms.price)
    return firms.observe(
        leverage=firms.today(debt) / k,
        spread=(r + 1 / maturity) * (1 / price - 1),
        investment=k_next / k - 1 + delta,
        income=firms.today(profit) / k,
        default=firms.exits,
        capital=k,
        aggregates={"default_rate": firms.mean(firms.exits), "capital": firms.mean(k)},
    )
