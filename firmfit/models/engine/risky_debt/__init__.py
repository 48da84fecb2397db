"""The firm's problem with one-period debt that it may default on, and net worth as its state."""

from firmfit.models.engine import problem
from firmfit.models.engine.risky_debt.equations import Equations
from firmfit.models.engine.risky_debt.on_grid import OnGrid
from firmfit.models.engine.risky_debt.solution import RiskyDebtSolution


class RiskyDebtProblem(Equations):
    """A firm that chooses capital k and one-year debt b, which is cash if negative.

    V(z, w) = max over k', b' of payout(w + b' - k') + discount * E[max(V(z', w'), 0)]
    discount = 1 / (1 + r * (1 - tax_interest))
    w' = k' - b' + income - tax on it, where income = exp(z') * output(k') - costs(k') - interest

    The firm defaults where V would be negative. Lenders then get its assets, its income after tax
    and its value as a going concern, less default_cost(k'), and it goes on. `interest` is what lets
    them break even (Hennessy and Whited 2007). Capital has no adjustment cost, since net worth w
    is the only state; LongTermDebtProblem allows one.

    shock: one Shock, whose values z rise and whose good times foretell good times.
    capital: the rising grid of k', by (shock, k') or by k' alone.
    output, costs, default_cost: NumPy functions of capital, since it is chosen between points.
        `costs` are depreciation and any others that are tax-deductible.
    r: the riskless interest rate.
    payout: a Payout, with the costs of new equity and the tax on distributions.
    tax, tax_loss, tax_interest: the tax rates on profits, on losses (a refund), and on lenders'
        interest. The second is at most the third, and that at most the first.
    debt_fee: the share of each year's borrowing that goes in fees.
    points: the number of grid points for net worth, which the solver places.
    choices: "continuous", or "grid" for the points of `capital` and `debt` alone.
    debt: the rising grid of b', for choices="grid".
    limits: as in FirmProblem.
    """

    def solve(self) -> RiskyDebtSolution:
        """Price loans at equity's values, let firms choose, value that policy, and repeat."""
        if not problem.is_continuous(self.choices):
            return OnGrid.of(self).firms()
        # Imported on first use, so that building a sample need not wait for numba.
        from firmfit.models.engine.risky_debt.continuous import Continuous

        return Continuous.of(self).firms()
