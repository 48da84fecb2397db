"""Exit as a choice, entry, and equilibrium prices."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

from firmfit import ModelError
from firmfit.models import (
    Exit,
    FirmProblem,
    GeneralProblem,
    TwoAssetProblem,
    clear_markets,
    lag,
    lottery,
    rouwenhorst,
    tauchen,
)
from tests.models.engine import dense

SHOCK = tauchen(0.8, 0.25, 7)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    scale=st.sampled_from([0.0, 0.4]),
    form=st.sampled_from(["equity", "no equity", "two assets"]),
)
def test_exit_equals_brute_force(seed, scale, form):
    rng, shock = np.random.default_rng(seed), rouwenhorst(0.4, 0.2, 2)
    resources, leaving = rng.normal(size=(2, 2, 4, 3))
    cost, proceeds, cost_h = (
        rng.normal(size=(4, 4)),
        np.sort(rng.normal(size=(4, 3))),
        rng.random((3, 3)),
    )
    entrants = rng.random((2, 4, 3))
    flow = resources[..., None, None] - cost[:, None, :, None]
    if form == "two assets":
        scale, flow = 0.4, flow - cost_h[:, None, :]
        problem, rate = TwoAssetProblem(shock, resources, cost, cost_h, 0.72), 0.0
        leaving = leaving + 4
    else:
        fee, rate, flow = 0.3 if form == "equity" else np.inf, 0.1, flow + proceeds
        flow = np.where(flow < 0, (1 + fee) * flow, flow)
        problem = FirmProblem(
            shock, resources, cost, 0.8, proceeds, issuance_cost=fee, exit_rate=rate
        )
        leaving = leaving + 3
    firms = replace(problem, exit=Exit(leaving, scale), entrants=entrants).solve()
    rule = leaving.reshape(2, -1), scale
    value, choices, stay = dense.value_iteration(
        flow.reshape(2, 12, 12), shock.transition, 0.72, exit=rule
    )
    mass = dense.stationary(shock.transition, choices, (1 - rate) * stay, entrants)
    np.testing.assert_allclose(firms.value.reshape(2, -1), value, atol=1e-8)
    if np.sum(mass * (1 - (1 - rate) * stay)) > 1e-3:
        np.testing.assert_allclose(dense.mass_by_state(firms), mass, atol=1e-5)
        assert firms.mean(firms.exits) == pytest.approx(np.sum(mass * (1 - stay)), abs=1e-5)
    assert firms.entry_value == pytest.approx(np.average(value, weights=entrants.reshape(2, -1)))


def industry(points=60, choices="continuous", price=1.0, wage=1.0):
    capital = np.geomspace(0.5, 200, points)
    z, k = np.ix_(np.exp(SHOCK.values), capital)
    invested = capital - 0.9 * capital[:, None]
    firms = FirmProblem(
        SHOCK,
        resources=price * z * k**0.6 / wage**0.5 - 3.0 * wage,
        cost=invested + 0.2 * invested**2 / capital[:, None],
        discount=0.94,
        exit=Exit(value=0.9 * k + 4, scale=0.5),
        entrants=lottery(capital, 3.0),
        choices=choices,
    ).solve()
    output, k, k_next = firms.today(z * k**0.6), firms.today(k), firms.tomorrow(k)
    aggregates = {"output": firms.mean(output), "value": firms.entry_value}
    aggregates |= {"exit": firms.mean(firms.exits), "growth": firms.mean(np.log(k_next / k))}
    return firms.observe(aggregates, k=k, k_next=k_next, exits=firms.exits, previous=lag(k_next))


def test_continuous_choices_with_exit_approach_a_fine_grid():
    found, fine = industry().aggregates, industry(1500, "grid").aggregates
    assert 0.02 < fine["exit"] < 0.5
    assert found == pytest.approx(fine, rel=0.01)


def test_simulated_firms_leave_when_they_choose_to_and_entrants_take_their_place():
    economy = industry(choices="grid")
    panel, is_new = economy.simulate(["k", "k_next", "exits", "previous"], 20_000, 6, seed=1)
    assert np.array_equal(is_new[:, 1:], panel["exits"][:, :-1] == 1)
    assert np.array_equal(np.isnan(panel["k_next"]), panel["exits"] == 1)
    assert np.array_equal(np.isnan(panel["previous"]), is_new)
    assert np.array_equal(panel["previous"][~is_new], panel["k"][~is_new])
    assert panel["k"][is_new].mean() == pytest.approx(3.0, rel=0.005)
    assert panel["exits"][:, -1].mean() == pytest.approx(economy.aggregates["exit"], abs=0.008)
    assert panel["k"][:, -1].mean() == pytest.approx(
        economy.firms.mean(economy.variables["k"]), rel=0.03
    )


def test_two_prices_meet_free_entry_and_clear_the_market():
    def excess(economy):
        x = economy.aggregates
        return [np.log(x["value"] / 15), np.log(x["output"] * x["price"] ** 2 / (6 * x["wage"]))]

    found = clear_markets(industry, excess, price=1.0, wage=1.0).aggregates
    again = industry(price=found["price"], wage=found["wage"]).aggregates
    assert again["value"] == pytest.approx(15, rel=1e-5)
    assert again["output"] == pytest.approx(6 * found["wage"] / found["price"] ** 2, rel=1e-5)
    assert found["market_residual"] < 1e-6


def test_hopenhayns_price_is_that_of_a_direct_solution():
    entrants, size = np.array([0, 1, 2, 1, 0, 0, 0]) / 4, np.exp(2 * SHOCK.values)

    def direct(price):
        value = np.zeros(7)
        for _ in range(400):
            value = price**2 * size - 1 + 0.9 * np.maximum(SHOCK.transition @ value, 0)
        return entrants @ value - 0.5

    def economy(price):
        exit = Exit(price**2 * size - 1)
        firms = GeneralProblem(
            SHOCK, {}, lambda z: price**2 * np.exp(2 * z) - 1, 0.9, exit=exit, entrants=entrants
        ).solve()
        return firms.observe({"value": firms.entry_value})

    found = clear_markets(economy, lambda e: e.aggregates["value"] - 0.5, price=5.0)
    assert found.aggregates["price"] == pytest.approx(brentq(direct, 0.1, 5), rel=1e-6)


def test_a_market_that_no_price_clears_is_refused():
    with pytest.raises(ModelError, match=r"No prices clear the markets.*price = "):
        clear_markets(industry, lambda e: 1 + np.log(e.aggregates["price"]) ** 2, price=1.2)
    with pytest.raises(ModelError, match="one finite number for each price"):
        clear_markets(industry, lambda e: 0.0, price=1.0, wage=1.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"exit": Exit()}, "needs `entrants`"),
        ({"exit": Exit(), "entrants": SHOCK.stationary[:, None]}, "no axis for capital"),
        ({"entrants": [1, -1, 0]}, "a negative weight, first at point 1 of capital"),
        ({"entrants": np.zeros(3)}, "zero everywhere"),
        ({"exit": 0.0, "entrants": np.ones(3)}, "must be an Exit"),
    ],
)
def test_mistakes_get_a_remedy(changes, message):
    with pytest.raises(ModelError, match=message):
        FirmProblem(SHOCK, 1.0, np.zeros((3, 3)), 0.9, **changes).solve()
