"""The variants and experiments of the papers on US firms."""

from unittest.mock import Mock

import numpy as np
import pytest

import firmfit
from firmfit import InputError
from firmfit.api.common import open_study
from firmfit.charts import drawn, panels
from firmfit.estimation.search import Search
from firmfit.models import catherine2022, hennessy2007
from firmfit.papers import catalog
from firmfit.papers.catherine2022.experiments import output_loss
from firmfit.papers.catherine2022.misspecification import binned_effects
from firmfit.papers.hennessy2007 import departures, elasticities
from firmfit.papers.hennessy2007.experiments import EXPERIMENTS
from firmfit.pipeline.audit import Check
from firmfit.pipeline.experiments import ExperimentContext


def test_the_experiments_show_the_papers_figures_beside_ours():
    [table] = firmfit.experiments("lei2023", ["two-estimates"]).tables()
    row = dict(zip(table.columns, table.rows[0], strict=True))
    assert (row["Moment"], row["Model 2, paper"]) == ("sd_growth_1y", 0.340)
    assert row["Model 2, ours"] == pytest.approx(0.340, rel=0.05)
    assert row["Model 2, ours"] < row["Model 1, ours"]


def test_binned_effects_separate_the_sources():
    sources = np.random.default_rng(0).random((4000, 2))
    errors = 3.0 * (sources[:, 0] >= 0.5) - 1.0 * (sources[:, 1] >= 0.75)
    np.testing.assert_allclose(
        binned_effects(sources, errors, 4), [[0, 0, 3, 3], [0, 0, 0, -1]], atol=1e-9
    )


def test_each_variant_has_its_own_split_and_fee():
    for variant in catalog.variants("hennessy2007"):
        study = catalog.built_in("hennessy2007", variant)
        assert variant.endswith(study.data.options["split"]) or variant == "debt_fee"
        assert (study.values["debt_fee"] > 0) == variant.startswith("debt_fee")
    with pytest.raises(InputError, match="Choose a split with --variant"):
        catalog.built_in("hennessy2007", "full", {"split": "small"})


def test_the_indexes_of_simulated_firms_follow_their_formulas():
    published = catalog.built_in("hennessy2007")
    economy = hennessy2007.Model(**published.values).economy()
    x = economy.variables
    kz = -1.001909 * (x["net_income"] + 0.15) + 3.139193 * x["debt"] + 0.2826389 * x["q"]
    found = elasticities._indexes(ExperimentContext(published), economy)
    exact = economy.firms.mean(kz - 39.3678 * x["distributions"])
    assert found["kz"] == pytest.approx(exact, rel=0.01)


def test_mean_investment_is_at_least_depreciation_as_the_audit_argues():
    context = ExperimentContext(catalog.built_in("hennessy2007"))
    economy = context.with_study(grid="paper").economy()
    growth = economy.variables["investment"] + 1 - 0.15
    assert economy.firms.mean(np.log(growth)) == pytest.approx(0, abs=1e-7)
    assert economy.firms.mean(economy.variables["investment"]) > 0.15
    condition = EXPERIMENTS["why-investment-bound"].explanation.condition
    holds = [condition(context, Check("", "", x, 0, 0, ""))[0] for x in (0.125, 0.147, 0.148)]
    assert holds == [True, True, False]


def test_a_refined_grid_keeps_the_printed_points():
    values = catalog.built_in("hennessy2007").values
    printed = hennessy2007.Model(**values, grid="paper").problem()
    finer = departures.Refined(
        **values, grid="paper", capital_refinement=4, debt_refinement=8
    ).problem()
    np.testing.assert_allclose(finer.debt[::8], printed.debt, atol=1e-9)
    np.testing.assert_allclose(finer.capital[-121::4], printed.capital)


def test_lenders_break_even_on_assets_alone_where_firms_default_at_zero():
    values = catalog.built_in("hennessy2007").values
    model = departures.AssetsOnly(**values, grid="paper", capital_refinement=1)
    problem = model.problem()
    solved = departures._DefaultAtZero.of(problem).solve()
    k, b, interest = (x[7][..., None] for x in (solved.capital, solved.debt, solved.interest))
    defaults = problem.net_worth(k, b, interest, problem.z) < -1e-9
    recovered = problem.net_worth(k, 0, 0, problem.z) - model.xi * (1 - model.delta) * k
    repaid = b + (1 - model.tau_interest) * interest
    expected = np.where(defaults, recovered, repaid) @ problem.shock.transition[7]
    risky = (solved.defaults[7] > 0) & (defaults.sum(axis=-1) == solved.defaults[7])
    assert risky.sum() > 20
    np.testing.assert_allclose(expected[risky] * problem.discount, b[risky].ravel(), rtol=1e-9)


def test_statics_shade_the_interval_of_an_estimate():
    def moments(rho, sigma, e, phi=6.7):
        return {"sd_growth_1y": rho, "sd_growth_5y": sigma, "autocorr_investment": e}

    targets = {"sd_growth_1y": 0.85, "sd_growth_5y": 0.13, "autocorr_investment": 0.1}
    content = {
        "base": "catherine2022",
        "model": moments,
        "parameters": dict.fromkeys(("rho", "sigma", "e"), (0, 1)),
        "published": {name: {"value": x, "se": 0.01} for name, x in targets.items()},
    }
    fit = firmfit.estimate(content, published=True, targets=list(targets))
    study = fit.applied_to(open_study(content)).with_parameters({"sigma": 0.2})
    context = Mock(study=study, values=study.all_values(), map=lambda _, cases: [{}] * len(cases))
    [figure] = output_loss(context)
    rho, sigma, e, phi = (plot.x_interval for plot in figure.plots)
    assert [*rho, *e] == pytest.approx([0.8304, 0.8696, 0.0804, 0.1196], abs=1e-4)
    assert not sigma and not phi and "rho from 0.83 to 0.87" in figure.note
    shaded = drawn(panels(figure)).axes[0].patches[0]
    assert shaded.get_width() <= 0.0393


def test_market_to_book_is_last_years_closing_value_over_assets():
    """Against the Bellman equation's other side: next year's discounted expected value."""
    model = catherine2022.Model(**catalog.built_in("catherine2022").values, grid="coarse")
    economy = model.economy()
    x, firms = economy.variables, economy.firms
    capital = (1 - model.delta + x["investment"]) * x["capital"]
    debt = x["leverage"] * x["assets"] + x["debt_issuance"] * x["capital"]
    on_exit = capital - debt * (1 + np.where(debt > 0, model.r, model.r_cash))
    staying = firms.tomorrow(firms.expected_value)
    equity = ((1 - model.exit_rate) * staying + model.exit_rate * on_exit) / (1 + model.r)
    [(_, closing, lag)] = economy.linear_terms("q")
    expected = (equity + debt) / (capital + x["price"] * model.h)
    assert lag == 1
    assert firms.mean(np.abs(closing / expected - 1)) < 0.005


def test_the_short_search_is_for_the_papers_own_moments_only():
    assert open_study("hennessy2007", published=True).search != Search()
    own = open_study({"base": "hennessy2007", "published": {"mean_leverage": 0.8}}, published=True)
    assert own.search == Search() and own.finish_on_fine
