import numpy as np
import pytest

import firmfit
from firmfit.models.lei2023 import DEBT_GRIDS, Model
from firmfit.papers.lei2023.study import BASELINE


@pytest.fixture(scope="module")
def solved():
    return firmfit.solve("lei2023", grid="paper")


def test_the_papers_grid_gives_its_aggregates(solved):
    assert solved.states == 20_000
    for name, printed in BASELINE.aggregates.items():
        assert solved.aggregates[name] == pytest.approx(printed, rel=0.015), name


def test_growth_and_investment_are_near_the_papers(solved):
    for name in ("sd_growth_1y", "sd_growth_5y", "sd_investment", "mean_investment"):
        assert solved.moments[name] == pytest.approx(BASELINE.model[name], rel=0.025), name


def test_the_wage_clears_the_labor_market(solved):
    aggregates = solved.aggregates
    assert aggregates["wage"] == pytest.approx(2 * aggregates["consumption"], rel=0.005)
    assert aggregates["wage"] * aggregates["labor"] == pytest.approx(0.6 * aggregates["output"])


def test_with_entry_it_agrees_with_an_independent_solver():
    aggregates = firmfit.solve("lei2023", grid="paper", variant="entry").aggregates
    ours = [aggregates[name] for name in ("wage", "capital", "labor", "output")]
    assert ours == pytest.approx([1.037, 0.766, 0.349, 0.603], rel=0.005)


def test_without_frictions_capital_earns_its_user_cost():
    economy = Model(rho=0.8, sigma=0.1, psi0=0, eta1=0, s=0, tau_shield=0).economy(wage=1.0)
    chain, mpk = economy.firms.chain, np.exp(economy.variables["log_mpk"])
    expected = 0.8 * 0.25 * chain.expect_next(mpk)[economy.mass > 1e-9]
    np.testing.assert_allclose(expected, 0.04 + 0.1, rtol=0.005)


def test_the_wage_only_scales_firms():
    low, high = (Model(**BASELINE.parameters).economy(wage) for wage in (1.0, 1.5))
    assert high.aggregates["capital"] / low.aggregates["capital"] == pytest.approx(1.5**-4)
    means = [economy.firms.mean(economy.variables["leverage"]) for economy in (low, high)]
    assert means[0] == pytest.approx(means[1])


@pytest.mark.parametrize("reading", DEBT_GRIDS)
def test_each_reading_of_the_debt_grid_has_the_printed_ends_and_size(reading):
    _, (_, _, debt) = Model(**BASELINE.parameters, debt_grid=reading).problem(wage=1.0)
    lowest_z = np.exp(-3 * 0.109 / np.sqrt(1 - 0.872**2))
    profit = 0.4 * (lowest_z * 100**0.25 * 0.6**0.6) ** 2.5
    highest = 0.8 * profit + 0.147 * 0.9 * 100
    assert debt.shape == (1, 100, 40)
    assert debt[0, 0, [0, -1]] == pytest.approx([-0.01 * highest, highest])
    assert (np.diff(debt) > 0).all()
    assert (debt == debt[:, :1]).all()


def test_on_one_debt_grid_firms_still_keep_to_their_own_limit():
    model = Model(**BASELINE.parameters, debt_grid="from-cash")
    economy, (_, (z, k, debt)) = model.economy(wage=1.1), model.problem(wage=1.1)
    limit = 0.8 * 0.4 * (z.min() * k**0.25 * (0.6 / 1.1) ** 0.6) ** 2.5 + 0.147 * 0.9 * k
    spare = economy.firms.tomorrow(limit - debt)[economy.mass > 0]
    assert 0 <= spare.min() < 0.01
