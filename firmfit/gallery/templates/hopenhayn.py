"""Entry and exit in a competitive industry, after Hopenhayn (1992).

V(z) = profit(z) + max(0, beta E[V(z')] + scale * e),   e logistic
profit = max over n of price * z * n^theta - n - fixed

A firm produces, and then decides whether to stay. The price lets entrants just cover
`entry_cost`, and as many enter as it takes to meet the demand 1000 / price. The paper has no e,
which makes the exit rate smooth in the parameters. All values are illustrative.
"""

import numpy as np

from firmfit.models import Exit, GeneralProblem, clear_markets, tauchen

GRIDS = {"coarse": 31, "fast": 101, "paper": 101, "fine": 201}


def model(
    rho, sigma, fixed, entry_cost, entrant_mean, theta=0.64, beta=0.9, scale=1.0, grid="fast"
):
    shock = tauchen(rho, sigma, GRIDS[grid], width=5)
    entrants = np.exp(-(((shock.values - entrant_mean) / 0.25) ** 2) / 2)

    def industry(price):
        def labor(log_z):
            return (theta * price * np.exp(log_z)) ** (1 / (1 - theta))

        def profit(log_z):
            return (1 / theta - 1) * labor(log_z) - fixed

        firms = GeneralProblem(
            shock,
            grids={},  # the shock is the firm's only state
            payoff=profit,
            discount=beta,
            exit=Exit(value=profit(shock.values), scale=scale),
            entrants=entrants,
        ).solve()

        employment = firms.today(labor(shock.values))
        return firms.observe(
            log_employment=np.log(employment),
            exits=firms.exits,
            aggregates={
                "entry_value": firms.entry_value,
                "exit_rate": firms.mean(firms.exits),
                "mean_employment": firms.mean(employment),
                "firms": 1000 / firms.mean(employment / theta),
            },
        )

    def free_entry(economy):
        return np.arcsinh(economy.aggregates["entry_value"]) - np.arcsinh(entry_cost)

    return clear_markets(industry, free_entry, price=4.0)
