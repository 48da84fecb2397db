"""Hennessy and Whited's model against its own equations, which do not give Table I."""

import numpy as np
import pytest

import firmfit
from firmfit.errors import InputError, ModelError
from firmfit.models.hennessy2007 import Model, underwriting_fee
from firmfit.studies import catalog
from firmfit.studies.experiments import Bench
from firmfit.studies.hennessy2007 import experiments

FULL = dict(catalog.built_in("hennessy2007").values)
FREE = dict.fromkeys(("lambda0", "lambda1", "lambda2", "xi"), 0.0)
CASES = {
    "published": {},
    "printed grid": {"grid": "paper"},
    "debt fee": {"debt_fee": 0.0109},
    "free finance": FREE,
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    model = Model(**FULL | CASES[request.param])
    return model, model.solve()


def tax(income):
    return np.where(income > 0, 0.4, 0.2) * income


def next_year(model, solved):
    """Equations (6) and (18), written out afresh on axes (z, capital, financing, z')."""
    k, b, interest = (x[..., None] for x in (solved.capital, solved.debt, solved.interest))
    profit = np.exp(model.shock.values) * k**model.alpha
    worth = 0.85 * k + profit - tax(profit - 0.15 * k - interest) - b - interest
    recovery = (1 - model.xi) * 0.85 * k + profit - tax(profit - 0.15 * k) - solved.boundary
    return worth, recovery


def test_lenders_break_even_on_every_loan(case):
    model, solved = case
    worth, recovery = next_year(model, solved)
    promised = (solved.debt + 0.71 * solved.interest)[..., None]
    chance = model.shock.transition[:, None, None, :]
    # Where equity is exactly indifferent it may go either way, and the lender's price lies between.
    owed, repaid = (worth > solved.boundary + slack for slack in (-1e-7, 1e-7))
    ends = [(chance * np.where(x, promised, recovery)).sum(axis=3) for x in (owed, repaid)]
    due, offered = solved.debt * (1 + 0.71 * 0.025), solved.defaults >= 0
    assert (np.minimum(*ends) - 1e-7 <= due)[offered].all()
    assert (due <= np.maximum(*ends) + 1e-7)[offered].all()
    assert (solved.defaults > 0).any()
    assert (owed == repaid).all(axis=3)[offered].mean() > 0.9
    saving = solved.debt <= 0
    np.testing.assert_allclose(solved.interest[saving], 0.025 * solved.debt[saving])


def test_the_value_solves_the_bellman_equation_by_brute_force(case):
    model, solved = case
    worth, _ = next_year(model, solved)
    later = [np.interp(worth[..., z], solved.worth[z], solved.value[z]) for z in range(15)]
    expected = np.einsum("zy,yzkb->zkb", model.shock.transition, np.maximum(later, 0))
    continuation = np.where(solved.defaults < 0, -np.inf, expected / (1 + 0.71 * 0.025))
    for z in (0, 7, 14):
        proceeds = solved.debt[z] - model.debt_fee * np.maximum(solved.debt[z], 0)
        flow = solved.worth[z, :-1, None] + (proceeds - solved.capital[z]).ravel()
        flow[np.abs(flow) < 1e-10] = 0
        paid = np.maximum(flow, 0)
        taxed = paid - 0.12 * (paid - (1 - np.exp(-model.phi * paid)) / model.phi)
        raised = -flow + model.lambda0 - model.lambda1 * flow + model.lambda2 * flow**2
        best = (np.where(flow >= 0, taxed, -raised) + continuation[z].ravel()).max(axis=1)
        np.testing.assert_allclose(best, solved.value[z, :-1], atol=2e-4)


def test_proposition_3_value_rises_with_net_worth(case):
    _, solved = case
    assert (np.diff(solved.value) > 0).all()


def test_proposition_4_value_does_not_fall_with_the_shock(case):
    _, solved = case
    worth = np.linspace(solved.boundary.max(), solved.worth[:, -2].min(), 200)
    value = [np.interp(worth, *own) for own in zip(solved.worth, solved.value, strict=True)]
    assert (np.diff(value, axis=0) >= 0).all()


def test_proposition_5_the_default_boundary_is_negative_and_falls_with_the_shock(case):
    _, solved = case
    assert (solved.boundary < 0).all()
    assert (np.diff(solved.boundary) <= 0).all()


def test_proposition_6_default_is_likelier_with_more_debt_less_capital_or_a_worse_shock():
    model = Model(**FULL)
    boundary = model.solve().boundary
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
    model = Model(**FULL | FREE | taxes)
    solved, moves = model.solve(), model.shock.transition
    expected = moves @ np.exp(model.shock.values)
    k = (model.alpha * expected / 0.175) ** (1 / (1 - model.alpha))
    rents = np.linalg.solve(1.025 * np.eye(15) - moves, expected * k**model.alpha - 0.175 * k)
    np.testing.assert_allclose(solved.boundary, -rents, rtol=2e-4)
    np.testing.assert_allclose((solved.value - solved.worth)[:, :-1].T / rents, 1, rtol=2e-4)
    chosen = np.take_along_axis(solved.capital.reshape(15, -1), solved.choice, axis=1)
    np.testing.assert_allclose(np.median(chosen, axis=1), k, rtol=0.02)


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


def test_a_debt_fee_above_the_tax_shield_leaves_firms_with_little_debt():
    economy = Model(**FULL | {"debt_fee": 0.0109}).economy()
    assert abs(economy.firms.mean(economy.variables["leverage"])) < 0.1
    assert economy.firms.mean(economy.variables["debt"] == 0) > 0.05


def test_each_variant_has_its_own_split_and_fee():
    for variant in catalog.variants("hennessy2007"):
        study = catalog.built_in("hennessy2007", variant)
        assert variant.endswith(study.data.options["split"]) or variant == "debt_fee"
        assert (study.values["debt_fee"] > 0) == variant.startswith("debt_fee")
    with pytest.raises(InputError, match="Choose a split with --variant"):
        catalog.built_in("hennessy2007", "full", {"split": "small"})


def test_the_indexes_of_simulated_firms_follow_their_formulas():
    economy = Model(**FULL).economy()
    x = economy.variables
    kz = -1.001909 * (x["net_income"] + 0.15) + 3.139193 * x["debt"] + 0.2826389 * x["q"]
    found = experiments._indexes(Bench(catalog.built_in("hennessy2007"), "cpu", []), economy)
    exact = economy.firms.mean(kz - 39.3678 * x["distributions"])
    assert found["kz"] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"alpha": 0.94}, "Lower alpha or lambda2"), ({"tau_interest": 0.5}, "Change the tax rates")],
)
def test_parameters_without_a_usable_solution_are_refused(changes, message):
    with pytest.raises(ModelError, match=message):
        Model(**FULL | changes).economy()
