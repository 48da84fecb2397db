"""One-period risky debt with other technologies than Hennessy and Whited's, who have own tests."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmfit import ModelError
from firmfit.models import Payout, RiskyDebtProblem, tauchen
from firmfit.models.engine.risky_debt.on_grid import OnGrid

SHOCK = tauchen(0.5, 0.25, 5)


def problem(fixed=0.3, loss=0.2, fee=0.1, **changes):
    given = RiskyDebtProblem(
        SHOCK,
        capital=np.geomspace(1, 12, 9),
        output=np.log1p,
        costs=lambda k: 0.1 * k + fixed,
        default_cost=lambda k: loss * k + 0.1,
        r=0.1,
        payout=Payout(linear=fee),
        tax=0.3,
        tax_loss=0.1,
        tax_interest=0.1,
        points=300,
        choices="grid",
        debt=np.linspace(-2, 14, 17),
    )
    return replace(given, **changes)


@settings(max_examples=15)
@given(fixed=st.floats(0, 0.5), loss=st.floats(0.1, 0.6), fee=st.floats(0.02, 0.3))
def test_firms_optimise_and_lenders_break_even_by_brute_force(fixed, loss, fee):
    solved = OnGrid.of(problem(fixed, loss, fee)).solve()
    k, b, interest = (x[..., None] for x in (solved.capital, solved.debt, solved.interest))

    def after_tax(income):
        return np.where(income > 0, 0.7, 0.9) * income

    earnings = np.exp(SHOCK.values) * np.log1p(k) - 0.1 * k - fixed
    worth, offered = k - b + after_tax(earnings - interest), solved.defaults >= 0
    recovery = k + after_tax(earnings) - loss * k - 0.1 - solved.boundary
    # Where equity is exactly indifferent it may go either way, and the lender's price lies between.
    ends = [
        np.einsum("zy,zkby->zkb", SHOCK.transition, np.where(pays, b + 0.9 * interest, recovery))
        for pays in (worth > solved.boundary + slack for slack in (-1e-7, 1e-7))
    ]
    due = 1.09 * solved.debt
    assert (solved.defaults > 0).any()
    assert ((np.minimum(*ends) - 1e-7 <= due) & (due <= np.maximum(*ends) + 1e-7))[offered].all()

    equity = [np.interp(worth[..., y], solved.worth[y], solved.value[y]) for y in range(5)]
    expected = np.einsum("zy,yzkb->zkb", SHOCK.transition, np.maximum(equity, 0)) / 1.09
    flow = solved.worth[:, :-1, None] + (solved.debt - solved.capital).reshape(5, 1, -1)
    total = np.minimum(flow, (1 + fee) * flow) + np.where(offered, expected, -np.inf).reshape(
        5, 1, -1
    )
    np.testing.assert_allclose(total.max(axis=2), solved.value[:, :-1], atol=2e-3)


def test_without_frictions_capital_meets_its_first_order_condition():
    free = dict.fromkeys(("tax", "tax_loss", "tax_interest"), 0.0)
    given = problem(fee=0.0, choices="continuous", capital=np.geomspace(1, 12, 40), **free)
    firms = given.solve()
    best = (SHOCK.transition @ np.exp(SHOCK.values) / 0.2 - 1)[:, None]
    assert firms.mean(abs(firms.tomorrow(firms.capital) / firms.today(best) - 1)) < 0.002


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shock": tauchen(-0.5, 0.2, 5)}, "autocorrelation at 0 or more"),
        ({"costs": 0.1}, "`costs` must be a function"),
        (
            {"output": lambda k: np.where(k > 11, np.nan, k)},
            "`output` holds NaN.*point 8 of capital",
        ),
        ({"debt": None}, "`debt` must be a rising vector"),
        ({"fixed": 5.0}, "not worth running"),
    ],
)
def test_mistakes_get_a_remedy(changes, message):
    with pytest.raises(ModelError, match=message):
        problem(**changes).solve()
