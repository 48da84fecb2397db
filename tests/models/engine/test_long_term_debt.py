"""Debt of any maturity, against brute force, closed forms and the one-period forms."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmfit import ModelError
from firmfit.models import Exit, FirmProblem, LongTermDebtProblem, rouwenhorst
from tests.models.engine import dense

SHOCK = rouwenhorst(0.6, 0.3, 3)
CAPITAL, SHARES = np.geomspace(0.5, 2, 5), np.linspace(0, 1.4, 6)
Z, K, SHARE = np.ix_(np.exp(SHOCK.values), CAPITAL, SHARES)
DEBT, COUPON = (SHARE * K)[0], 0.1
ENTRANTS = np.outer([0, 1, 0, 0, 0], SHARES == 0)


def problem(maturity, fixed=0.2, recovery=0.4, gamma=0.5, **changes):
    growth = CAPITAL / CAPITAL[:, None]
    return LongTermDebtProblem(
        SHOCK,
        resources=0.4 * Z * K**0.6 - 0.1 * K - fixed - (0.7 * COUPON + 1 / maturity) * DEBT,
        cost=(growth - 1 + gamma * np.log(growth) ** 2) * CAPITAL[:, None],
        debt=DEBT,
        recovery=recovery * K,
        entrants=ENTRANTS,
        discount=1 / 1.1,
        maturity=maturity,
        coupon=COUPON,
        **{"issuance_cost": 0.1, "taste_scale": 0.02, "exit": Exit(0.0, 0.1)} | changes,
    )


def by_node(array):
    return np.broadcast_to(array, (3, 5, 6)).reshape(3, -1)


def payoffs(given, price):
    debt, cost = DEBT.ravel(), np.kron(given.cost, np.ones((6, 6)))
    issued = debt - (1 - 1 / given.maturity) * debt[:, None]
    dividend = by_node(given.resources)[..., None] - cost + price[:, None] * issued
    return np.where(dividend < 0, (1 + given.issuance_cost) * dividend, dividend)


def recovered(given):
    with np.errstate(divide="ignore"):
        return np.minimum(by_node(given.recovery) / DEBT.ravel(), 1 + COUPON)


@settings(max_examples=25)
@given(
    maturity=st.sampled_from([1, 2, 5.5]),
    fixed=st.floats(0.15, 0.3),
    recovery=st.floats(0.05, 0.6),
    gamma=st.floats(0.2, 1),
)
def test_it_is_the_limit_of_a_finite_horizon_by_brute_force(maturity, fixed, recovery, gamma):
    given = problem(maturity, fixed, recovery, gamma)
    firms, P, due = given.solve(), SHOCK.transition, 1 / maturity
    value, price = np.zeros((3, 30)), P @ recovered(given) / 1.1
    for _ in range(5000):
        later_value = value
        staying, choices = dense.choose(payoffs(given, price) + (P @ value)[:, None] / 1.1, 0.02)
        value, stay = dense.stay_or_leave(staying, 0.0, 0.1)
        repaid = COUPON + due + (1 - due) * np.einsum("snc,sc->sn", choices, price)
        price = P @ (stay * repaid + (1 - stay) * recovered(given)) / 1.1
        if abs(value - later_value).max() < 1e-11:
            break
    np.testing.assert_allclose(by_node(firms.value), value, atol=1e-6)
    np.testing.assert_allclose(by_node(firms.price), price, atol=1e-6)
    mass = dense.stationary(P, choices, stay, np.outer(SHOCK.stationary, ENTRANTS))
    np.testing.assert_allclose(dense.mass_by_state(firms), mass, atol=1e-4)


def test_lenders_break_even_over_the_life_of_simulated_bonds():
    """A bond bought in the first year is held until it is repaid or the firm defaults."""
    given = problem(4)
    firms = given.solve()
    path = firms.chain.simulate(40_000, 45, seed=0)[0]
    defaults, price = firms.exits[path], firms.tomorrow(firms.price)[path[:, 0]]
    receipts = np.where(
        defaults, firms.today(recovered(given).reshape(3, 5, 6))[path], COUPON + 0.25
    )
    is_held = np.cumsum(defaults, axis=1)[:, :-1] == 0
    present_value = (is_held * receipts[:, 1:]) @ (0.75 ** np.arange(44) / 1.1 ** np.arange(1, 45))
    bought = ~defaults[:, 0]
    assert 0.01 < defaults.mean() < 0.3
    assert price[bought].mean() < 0.97
    assert present_value[bought].mean() == pytest.approx(price[bought].mean(), abs=0.003)


@pytest.mark.parametrize("scale", [0.0, 0.1])
def test_one_years_maturity_is_the_one_period_model(scale):
    """There the price needs only next year's default, so it can be iterated outside the firm's
    problem, as in Eaton and Gersovitz (1981)."""
    given = problem(1, taste_scale=0.0, exit=Exit(0.0, scale))
    price = np.ones((3, 30))
    for _ in range(60):
        value, _, stay = dense.value_iteration(
            payoffs(given, price), SHOCK.transition, 1 / 1.1, exit=(0.0, scale)
        )
        price = SHOCK.transition @ (stay * (1 + COUPON) + (1 - stay) * recovered(given)) / 1.1
    firms = given.solve()
    assert price.min() < 0.6
    np.testing.assert_allclose(by_node(firms.value), value, atol=1e-6)
    np.testing.assert_allclose(by_node(firms.price), price, atol=1e-6)


@pytest.mark.parametrize("maturity", [1, 6])
def test_debt_that_is_always_repaid_sells_at_par_whatever_its_maturity(maturity):
    firms = problem(maturity, taste_scale=0.0, exit=Exit(-100.0)).solve()
    one = problem(1)
    safe = FirmProblem(SHOCK, one.resources, one.cost, 1 / 1.1, DEBT, issuance_cost=0.1).solve()
    np.testing.assert_allclose(firms.price, 1, atol=1e-7)
    np.testing.assert_allclose(firms.value, safe.value, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"maturity": 0.5}, "maturity` of 1 or more"),
        ({"debt": DEBT - 0.1}, "Start its grid at zero"),
        ({"recovery": np.ones(4)}, r"`recovery`, of shape \(4,\), .* axis for debt has 4"),
        ({"taste_scale": 0.0, "exit": Exit()}, "Raise `taste_scale`"),
    ],
)
def test_mistakes_get_a_remedy(changes, message):
    with pytest.raises(ModelError, match=message):
        replace(problem(8), **changes).solve()
