"""Hennessy and Whited's model against its own equations, which do not give Table I."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import firmfit
from firmfit.errors import ModelError
from firmfit.models.engine.risky_debt.continuous import Continuous
from firmfit.models.engine.risky_debt.on_grid import OnGrid
from firmfit.models.hennessy2007 import GRIDS, Model, underwriting_fee
from firmfit.papers import catalog

FULL = dict(catalog.built_in("hennessy2007").values)
FREE = dict.fromkeys(("lambda0", "lambda1", "lambda2", "xi"), 0.0)
CASES = {"published": {}, "debt fee": {"debt_fee": 0.0109}, "free finance": FREE}


def solver(points=None, **changes):
    """On the paper's grid, or continuous with so many `points` for capital and net worth."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(GRIDS, "fast", points)
        problem = Model(**FULL | changes, grid="fast" if points else "paper").problem()
    return (Continuous if points else OnGrid).of(problem)


@pytest.fixture(scope="module", params=CASES)
def on_grid(request):
    model = solver(**CASES[request.param])
    return model, model.solve()


@pytest.fixture(scope="module", params=CASES)
def continuous(request):
    model = solver((20, 150), **CASES[request.param])
    return model, model.solve()


@pytest.fixture(scope="module", params=itertools.product((None, (8, 60)), CASES), ids=str)
def solved(request):
    points, case = request.param
    return solver(points, **CASES[case]).solve()


def tax(income):
    return np.where(income > 0, 0.4, 0.2) * income


def next_year(model, solved):
    """Equations (6) and (18), written out independently on axes (z, capital, financing, z')."""
    k, b, interest = (x[..., None] for x in (solved.capital, solved.debt, solved.interest))
    profit = np.exp(model.shock.values) * k ** FULL["alpha"]
    worth = 0.85 * k + profit - tax(profit - 0.15 * k - interest) - b - interest
    recovery = 0.85 * k - model.default_cost(k) + profit - tax(profit - 0.15 * k) - solved.boundary
    return worth, recovery


def test_lenders_break_even_on_every_loan(on_grid):
    model, solved = on_grid
    worth, recovery = next_year(model, solved)
    promised = (solved.debt + 0.71 * solved.interest)[..., None]
    probability = model.shock.transition[:, None, None, :]
    # Where equity is exactly indifferent it may go either way, and the lender's price lies between.
    owed, repaid = (worth > solved.boundary + slack for slack in (-1e-7, 1e-7))
    ends = [(probability * np.where(x, promised, recovery)).sum(axis=3) for x in (owed, repaid)]
    due, offered = solved.debt * (1 + 0.71 * 0.025), solved.defaults >= 0
    assert (np.minimum(*ends) - 1e-7 <= due)[offered].all()
    assert (due <= np.maximum(*ends) + 1e-7)[offered].all()
    assert (solved.defaults > 0).any()
    assert (owed == repaid).all(axis=3)[offered].mean() > 0.9
    saving = solved.debt <= 0
    np.testing.assert_allclose(solved.interest[saving], 0.025 * solved.debt[saving])


def test_the_value_solves_the_bellman_equation_by_brute_force(on_grid):
    model, solved = on_grid
    worth, _ = next_year(model, solved)
    next_value = [np.interp(worth[..., z], solved.worth[z], solved.value[z]) for z in range(15)]
    expected = np.einsum("zy,yzkb->zkb", model.shock.transition, np.maximum(next_value, 0))
    continuation = np.where(solved.defaults < 0, -np.inf, expected / (1 + 0.71 * 0.025))
    for z in (0, 7, 14):
        proceeds = solved.debt[z] - model.debt_fee * np.maximum(solved.debt[z], 0)
        flow = solved.worth[z, :-1, None] + (proceeds - solved.capital[z]).ravel()
        flow[np.abs(flow) < 1e-10] = 0
        paid = np.maximum(flow, 0)
        taxed = paid - 0.12 * (paid - (1 - np.exp(-FULL["phi"] * paid)) / FULL["phi"])
        raised = (
            -flow
            + model.payout.fixed
            - model.payout.linear * flow
            + model.payout.quadratic * flow**2
        )
        best = (np.where(flow >= 0, taxed, -raised) + continuation[z].ravel()).max(axis=1)
        np.testing.assert_allclose(best, solved.value[z, :-1], atol=2e-4)


def test_lenders_break_even_when_part_of_a_shocks_firms_default(continuous):
    """They lose what equity is short of its boundary, and the costs of those who default."""
    model, solved = continuous
    k = np.broadcast_to(np.linspace(8, 60, 9), (15, 9))
    b = k[..., None] - solved.worth[:, None, :80]
    interest, threshold, excess = model.loans(k, b, solved.boundary)
    offer = SimpleNamespace(
        capital=k[..., None], debt=b, interest=interest, boundary=solved.boundary
    )
    worth, recovery = next_year(model, offer)
    promised, short = (b + 0.71 * interest)[..., None], solved.boundary - worth
    share = np.clip(threshold[..., None] - np.arange(15) + 1, 0, 2) / 2
    paid = promised - np.maximum(short, 0) - share * (promised - recovery - short)
    expected = np.einsum("zy,zkby->zkb", model.shock.transition, paid)
    usual = (excess == 0) & (threshold < np.arange(15)[:, None, None])
    assert (threshold[usual] > 0).any()
    np.testing.assert_allclose(
        expected[usual], (b * (1 + 0.71 * 0.025))[usual], rtol=2e-4, atol=1e-9
    )
    # A shock below the threshold leaves equity short, and one above does not.
    beyond = np.arange(15) - threshold[..., None]
    assert (short[usual] * beyond[usual] <= 1e-6).all()


def test_continuous_choices_solve_the_bellman_equation_by_brute_force(continuous):
    model, solved = continuous
    for z in (3, 7, 11):
        outlay = np.interp(np.arange(0, 149, 0.25), np.arange(150), solved.worth[z])
        k = np.median(solved.capital[z]) * np.exp(np.sinh(np.linspace(-3, 2.5, 90)) / 12)
        needed = np.broadcast_to(k[:, None] - outlay, (15, 90, len(outlay)))
        b = np.where(needed > 0, needed / (1 - model.debt_fee), needed)
        interest, _, excess = (x[z] for x in model.loans(np.tile(k, (15, 1)), b, solved.boundary))
        offer = SimpleNamespace(
            capital=k[:, None], debt=b[z], interest=interest, boundary=solved.boundary
        )
        worth, _ = next_year(model, offer)
        beyond_top = 0.88 * np.maximum(worth - solved.worth[:, -1], 0)
        next_value = [np.interp(worth[..., y], solved.worth[y], solved.value[y]) for y in range(15)]
        expected = (
            (np.stack(next_value, -1) + beyond_top) @ model.shock.transition[z] / (1 + 0.71 * 0.025)
        )
        continuation = np.where(excess > 0, -np.inf, expected).max(axis=0)
        best = (model.payout(solved.worth[z, :, None] - outlay) + continuation).max(axis=1)
        np.testing.assert_allclose(best[:-1], solved.value[z, :-1], atol=5e-3)


def test_proposition_3_value_rises_with_net_worth(solved):
    assert (np.diff(solved.value) > 0).all()


def test_proposition_4_value_does_not_fall_with_the_shock(solved):
    worth = np.linspace(solved.boundary.max(), solved.worth[:, -2].min(), 200)
    value = [np.interp(worth, *curve) for curve in zip(solved.worth, solved.value, strict=True)]
    assert (np.diff(value, axis=0) >= 0).all()


def test_proposition_5_the_default_boundary_is_negative_and_falls_with_the_shock(solved):
    assert (solved.boundary < 0).all()
    assert (np.diff(solved.boundary) <= 0).all()


def test_proposition_6_default_is_likelier_with_more_debt_less_capital_or_a_worse_shock():
    model = solver()
    boundary = solver((8, 60)).solve().boundary
    k = np.broadcast_to(np.linspace(5, 30, 12)[:, None], (15, 12, 1))
    defaults = model.loans(k, np.broadcast_to(np.linspace(100, 180, 161), (15, 12, 161)), boundary)[
        1
    ]
    threshold = np.where(defaults < 0, 15, defaults)
    assert len(np.unique(threshold)) > 10
    assert (np.diff(threshold, axis=2) >= 0).all()
    assert (np.diff(threshold, axis=1) <= 0).all()
    assert (np.diff(threshold, axis=0) <= 0).all()


def test_without_taxes_or_costs_equity_is_worth_net_worth_and_the_rents():
    taxes = dict.fromkeys(("tau_profit", "tau_loss", "tau_interest", "tau_payout"), 0.0)
    model = solver((20, 60), **FREE | taxes)
    solved, moves = model.solve(), model.shock.transition
    expected = moves @ np.exp(model.shock.values)
    k = (FULL["alpha"] * expected / 0.175) ** (1 / (1 - FULL["alpha"]))
    rents = np.linalg.solve(1.025 * np.eye(15) - moves, expected * k ** FULL["alpha"] - 0.175 * k)
    np.testing.assert_allclose(solved.boundary, -rents, rtol=2e-4)
    np.testing.assert_allclose((solved.value - solved.worth)[:, :-1].T / rents, 1, rtol=2e-4)
    np.testing.assert_allclose(np.median(solved.capital, axis=1), k, rtol=1e-4)


@pytest.mark.parametrize(
    ("variant", "printed"),
    [("full", (83_410, 616)), ("small", (107_143, 569)), ("large", (50_332, 343))],
)
def test_the_fees_of_equation_34_are_the_papers(variant, printed):
    values = catalog.built_in("hennessy2007", variant).values
    assert underwriting_fee(values["lambda1"], values["lambda2"]) == pytest.approx(printed, abs=0.5)


def test_the_equations_give_high_leverage_and_the_result_says_so():
    solved = firmfit.solve("hennessy2007")
    # A separate solver gave 0.86, no negative debt and q near 5.5.
    assert solved.moments["mean_leverage"] == pytest.approx(0.86, abs=0.01)
    assert solved.moments["freq_negative_debt"] < 1e-6
    assert solved.aggregates["mean_q"] == pytest.approx(5.5, abs=0.1)
    assert len(solved.moments) == 12
    assert any("do not give their Table I" in text for text in solved.warnings)


def test_the_choice_of_a_continuous_solution_is_the_likeliest_next_node():
    firms = Model(**FULL).economy().firms
    next_node, states = firms.tomorrow(np.arange(firms.grid[0])), firms.chain.states
    is_likely = states.share > 0.5
    assert is_likely.any()
    assert np.array_equal(firms.today(firms.choice[0])[is_likely], next_node[is_likely])


def test_a_debt_fee_above_the_tax_shield_leaves_firms_with_little_debt():
    economy = Model(**FULL | {"debt_fee": 0.0109}).economy()
    assert abs(economy.firms.mean(economy.variables["leverage"])) < 0.1
    assert economy.firms.mean(economy.variables["debt"] == 0) > 0.05


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"alpha": 0.94}, "Lower alpha or lambda2"),
        ({"alpha": 0.94, "grid": "paper"}, "Lower alpha or lambda2"),
        ({"tau_interest": 0.5}, "Change the tax rates"),
    ],
)
def test_parameters_without_a_usable_solution_are_refused(changes, message):
    with pytest.raises(ModelError, match=message):
        Model(**FULL | changes).economy()


@pytest.mark.parametrize("rho", [0.2, 0.22, 0.24])
def test_it_settles_where_an_issue_costs_more_than_default(rho):
    """Firms near the boundary then borrow all that lenders offer."""
    costs = {"lambda0": 2.0, "lambda1": 0.3, "xi": 0.59, "phi": 1.655}
    solved = solver((8, 60), **costs, alpha=0.4, sigma=0.124, rho=rho).solve()
    assert solved.residual < 3e-3
    assert (np.diff(solved.value) > 0).all()


def test_default_destroys_a_share_xi_of_depreciated_capital():
    assert solver().default_cost(10.0) == pytest.approx(8.5 * FULL["xi"])
