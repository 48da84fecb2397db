"""Bond and Söderbom's study, on a panel of the model's own firms."""

import numpy as np
import polars as pl
import pytest

import firmfit
from firmfit import InputError
from firmfit.errors import ModelError
from firmfit.models.bond2009 import Model
from firmfit.papers.bond2009 import regimes


def test_there_are_no_published_moments_to_estimate_on():
    with pytest.raises(InputError, match="no published figure"):
        firmfit.estimate("bond2009", published=True)


@pytest.fixture(scope="module")
def panel():
    names = {"investment": "ik", "q": "tobin", "cash_flow": "cf"}
    columns, _ = Model(b=8.0).economy().simulate(list(names), 2000, 10, seed=1)
    firm, year = np.divmod(np.arange(20_000), 10)
    renamed = {names[name]: values.ravel() for name, values in columns.items()}
    return pl.DataFrame({"firm": firm, "year": 2000 + year, **renamed})


def test_a_study_file_and_options_read_the_same_panel(panel):
    columns, options = {"investment": "ik", "q": "tobin", "cash_flow": "cf"}, {"first_year": 2003}
    file = {"base": "bond2009", "sample": {"source": "panel"}, "variables": columns}
    by_file = firmfit.moments(file, data=panel, options=options, covariance="influence")
    by_option = firmfit.moments(
        "bond2009", data=panel, options=options | columns, covariance="influence"
    )
    assert by_file.to_dict()["rows"] == 14_000
    assert by_file.values == pytest.approx(by_option.values)
    with pytest.raises(InputError, match="no column called q or cash_flow"):
        firmfit.moments(file | {"variables": {"investment": "ik"}}, data=panel)


def test_the_adjustment_cost_is_recovered_from_a_panel(panel):
    others = ("phi", "a0", "rho", "var_u", "var_transitory", "var_e", "delta")
    fit = firmfit.estimate(
        "bond2009",
        data=panel,
        options={"investment": "ik", "q": "tobin", "cash_flow": "cf", "trim": 0.0},
        parameters={name: getattr(Model(), name) for name in others},
        targets=["q_slope", "var_investment"],
        covariance="influence",
        search={"points": 4, "restarts": 1},
    )
    assert fit.values["b"] == pytest.approx(8, rel=0.05)


def test_cash_flow_matters_more_as_equity_gets_dearer():
    reduced = firmfit.experiments("bond2009", ["equity_cost"]).exhibits["equity_cost"][0]
    slopes = [row[reduced.columns.index("Slope on cash flow")] for row in reduced.rows]
    assert slopes[0] == pytest.approx(0, abs=1e-4)
    assert (np.diff(slopes) > 0).all()


def test_given_its_shock_a_firm_that_pays_dividends_follows_q_alone():
    [table] = firmfit.experiments("bond2009", ["regimes"], parameters={"b": 8.0}).tables()
    rows = [dict(zip(table.columns, row, strict=True)) for row in table.rows]
    for pays, neither, issues, everyone in (rows[:4], rows[4:8], rows[8:]):
        assert (pays["Q, given e"], pays["Cash flow, given e"]) == (1 / 8, 0)
        assert issues["Cash flow, given e"] > 0.05
        shares = [regime["Share of firms"] for regime in (pays, neither, issues)]
        assert sum(shares) == pytest.approx(everyone["Share of firms"], abs=2e-4)
    assert rows[1]["Share of firms"] < 0.005 and rows[1]["Q"] is None
    assert rows[9]["Share of firms"] > 0.005 and rows[9]["Cash flow"] > 0.5


def test_a_firm_does_neither_where_its_shadow_cost_of_cash_is_within_the_fee():
    model = Model(fee=0.05)
    economy = model.economy()
    x, members = economy.variables, regimes.regimes(economy)
    excess = x["investment"] - model.delta - x["adjustment_shock"]
    shadow_cost = x["q"] / (1 + model.b * excess)  # the first-order condition for investment
    neither = members["Neither"]
    assert neither.any()
    assert (shadow_cost[neither] > 0.999).all() and (shadow_cost[neither] < 1.001 / 0.95).all()
    spent = x["investment"] + model.b / 2 * excess**2
    np.testing.assert_allclose(spent[neither], x["cash_flow"][neither], atol=2e-4)
    with pytest.raises(ModelError, match="fee=0 or eta=inf"):
        Model(fee=0.05, eta=1.0).economy()
