"""Yi's tables, against the model solved directly."""

import json
from dataclasses import replace
from math import isnan

import numpy as np
import pytest

import firmfit
from firmfit.api.common import open_study
from firmfit.estimation.search import Search
from firmfit.models.yi2024 import GRIDS, Model
from firmfit.papers.yi2024 import elasticities, experiments
from firmfit.papers.yi2024.specifications import specification
from firmfit.papers.yi2024.study import (
    COLUMNS,
    PRINTED,
    TARGETS,
    WEIGHTS,
    WEIGHTS_CAVEAT,
    distance,
    study,
)
from firmfit.pipeline.experiments import ExperimentContext

DATA = np.array([PRINTED["full"].data[name] for name in TARGETS])
SLOPES = np.array([[1, 0], [0, 1], [1, 1], [2, -1], [-1, 3], [0.5, 0]])


def small_context():
    changes = {"alpha": 0.6, "sigma_z": 0.3, "delta_k": 0.2, "delta_h": 0.12}  # for small grids
    small = study("full", {}).with_parameters(changes | {"phi_k": 0.2})
    mean_only = {"mean_h_k": small.model_moments["mean_h_k"]}
    return ExperimentContext(replace(small, model_moments=mean_only))


def test_table_6_is_the_model_under_each_change(monkeypatch):
    monkeypatch.setitem(GRIDS, "fine", replace(GRIDS["fine"], shock_points=5, steps_k=1))
    context = small_context()
    [table] = experiments.counterfactuals(context)
    baseline, crisis = context.solve(), context.solve({"phi_h": 0.0})
    h_k = crisis.moments["mean_h_k"]
    ratios = [crisis.aggregates[n] / baseline.aggregates[n] for n in ("tfpr", "revenue", "capital")]
    assert table.rows[-3][:2] == ["Real estate secures nothing", "Ours, fast grid"]
    change = 100 * (h_k / baseline.moments["mean_h_k"] - 1)
    assert table.rows[-3][2:] == pytest.approx([h_k, change, *ratios])
    assert table.rows[-1][1:3] == ["Paper", 0.596]

    audited = experiments._audit_table_6(context)
    printed, ours = audited["Real estate secures nothing: change in fixed assets, %"]
    assert (printed, ours) == (3.0, pytest.approx(100 * (ratios[2] - 1)))
    assert audited["Real estate secures nothing: change in mean h/k, %"] == (
        -9,
        pytest.approx(change),
    )
    assert [name for name in audited if name.startswith("Baseline")] == ["Baseline: mean h/k"]


def test_elasticities_are_those_of_the_model_solved_directly(monkeypatch):
    monkeypatch.setattr(elasticities, "_PRINTED_ELASTICITIES", {"full": [(0.0, 7.0)] * 6})
    context = small_context()
    context = context.with_study(context.study.with_parameters({"gamma": 0.0}), grid="paper")
    found = elasticities.audit(context)
    low, at, high = (
        context.moments(["mean_h_k"], {"f_k": context.values["f_k"] * factor})["mean_h_k"]
        for factor in (0.8, 1, 1.2)
    )
    assert low != high
    assert found["Full model: mean_h_k by f_k"] == (7.0, pytest.approx((high - low) / at / 0.4))
    assert isnan(found["Full model: mean_h_k by gamma"][1])
    square = {h: {"m": 3 * (1 + h) ** 2} for h in (-0.2, 0, 0.2)}
    assert elasticities.elasticity("m", square) == pytest.approx(2)
    cube = {h: {"m": 5 * (1 + h) ** 3} for h in (-0.2, -0.05, 0, 0.05, 0.2)}
    assert elasticities.elasticity("m", cube) == pytest.approx(3)
    assert elasticities.elasticity("m", {-1: {"m": 1}, 0: {"m": 0}, 1: {"m": 2}}) is None


def test_figure_3_follows_each_constraint():
    context = small_context().with_study(grid="paper")
    [figure] = experiments.size_quintiles(context)
    economy = context.economy({"phi_k": 0.0, "phi_h": 0.0})
    h_k, inside = economy.variables["h_k"], economy.variables["in_quintile_2"]
    expected = economy.firms.mean(h_k * inside) / 0.2
    assert figure.plots[1].curves["ours"][1] == pytest.approx(expected)
    audited = experiments._audit_figure_3(context)
    assert audited["No outside funds: mean_h_k_q2"] == (0.5631, pytest.approx(expected))
    change = audited["No constraint: change in h/k from quintile 1 to 5, %"][0]
    assert change == pytest.approx(-38.1, abs=0.01)


def test_another_column_keeps_the_top_on_capital_and_its_own_parameters():
    context = small_context()
    context = context.with_study(context.study.with_parameters({"k_max": 900.0}))
    values = specification(context, "limit", []).values
    assert (values["k_max"], values["f_h"], values["alpha"]) == (900.0, 0.3983, 0.7659)


def test_the_slides_weights_give_the_distances_that_the_caveat_states():
    distances = [round(distance(PRINTED[variant].model)) for variant in COLUMNS]
    assert distances == [3455, 8709, 3249, 2435]
    assert "3455, 8709, 3249, 2435" in WEIGHTS_CAVEAT


def linear(gamma, f_h):
    return dict(zip(TARGETS, DATA + SLOPES @ [gamma - 0.1, f_h - 0.4], strict=True))


def estimate_linear(targets=TARGETS, **tables):
    """A model whose standard errors are known exactly, on the paper's printed moments."""
    parameters = {"gamma": [0, 0.2], "f_h": [0, 0.8]}
    content = {"base": "yi2024", "model": linear, "parameters": parameters, **tables}
    return firmfit.estimate(content, published=True, targets=targets)


def test_printed_moments_get_standard_errors_and_the_caveat():
    order = [4, 0, 2]  # a subset's covariance is a block of the inverse, not an inverse block
    fit = estimate_linear([TARGETS[n] for n in order])
    weights = np.linalg.inv(np.linalg.inv(WEIGHTS)[np.ix_(order, order)])
    errors = np.diag(np.linalg.inv(SLOPES[order].T @ weights @ SLOPES[order])) ** 0.5
    assert [p.se for p in fit.parameters.values()] == pytest.approx(errors, rel=1e-4)
    assert WEIGHTS_CAVEAT in fit.warnings and fit.j_test.df == 1
    assert "without standard errors" not in fit.heading()


def test_errors_from_elasticities_are_those_of_the_estimator():
    fit = estimate_linear()
    columns = {p: [fit.elasticities[name][p] for name in TARGETS] for p in fit.values}
    moments = dict(zip(TARGETS, DATA, strict=True))
    found = elasticities.standard_errors(columns, moments, fit.values)
    assert found == pytest.approx({name: p.se for name, p in fit.parameters.items()}, rel=1e-3)
    collinear = columns | {"f_h": [2 * x for x in columns["gamma"]]}
    assert elasticities.standard_errors(collinear, moments, fit.values) == {}


def test_the_slides_covariance_is_not_used_for_other_figures():
    fit = estimate_linear(published={"spike_k": 0.3})
    assert fit.weights == "relative" and WEIGHTS_CAVEAT not in fit.warnings
    assert fit.parameters["gamma"].se is None


def test_only_a_valid_wald_interval_is_given_on_the_slides_covariance():
    fit = estimate_linear(parameters={"gamma": [0, 0.2], "f_h": [0.4, 0.8]})
    gamma, f_h = fit.parameters.values()
    assert gamma.interval == pytest.approx(gamma.value + 1.96 * gamma.se * np.array([-1, 1]), 1e-4)
    assert f_h.se > 0 and f_h.interval is None
    assert any("no interval for f_h" in warning for warning in fit.warnings)
    restricted = estimate_linear(parameters={"gamma": [0, 0.2], "f_h": 0.41})
    assert WEIGHTS_CAVEAT in firmfit.compare(restricted, fit).warnings
    assert all(WEIGHTS_CAVEAT in table.note for table in firmfit.table(restricted, fit).tables())


def test_the_search_is_short_only_on_printed_moments_and_by_default():
    short = open_study("yi2024", published=True)
    assert short.search.restarts == 2 and not short.finish_on_fine
    for full in (
        open_study("yi2024"),
        open_study("yi2024", published=True, search={"restarts": 8}),
    ):
        assert full.search == Search() and full.finish_on_fine


def test_one_command_estimates_the_four_columns_of_table_4(monkeypatch, tmp_path):
    """The model is replaced by moments that are linear in its parameters, and fit at f_h = 0.4."""

    def economy(m):
        gap = 1 / (1 + m.phi_k) - 0.5, 1 / (1 + m.phi_h) - 0.25
        shifts = m.gamma - 0.1, m.f_k - 0.02, m.omega - 0.2, m.f_h - 0.4, *gap
        return dict(zip(TARGETS, DATA + shifts, strict=True))

    monkeypatch.setattr(Model, "economy", economy)
    result = firmfit.splits("yi2024", published=True, out=tmp_path)
    json.dumps(result.to_dict(), allow_nan=False)  # though the first column's φ is infinite
    fits = result.estimates
    assert [len(fits[variant].parameters) for variant in COLUMNS] == [4, 4, 5, 6]
    assert list(fits["full"].values.values()) == pytest.approx([0.1, 0.02, 0.2, 0.4, 1, 3], 0.02)
    # The derivative of 1 / (1 + φ), which wide steps give to about (step / (1 + φ))².
    assert fits["full"].jacobian["median_h_k"]["phi_h"] == pytest.approx(-1 / 16, rel=0.01)
    assert fits["full"].objective < fits["symmetric"].objective < fits["limit"].objective
    assert all(fit.settings["search"]["restarts"] == 2 for fit in fits.values())
    assert {"No outside funds", "Full model, paper"} <= set(result.tables()[0].columns)
    assert WEIGHTS_CAVEAT in result.warnings and WEIGHTS_CAVEAT in result.tables()[0].note
