"""Yi's model against its closed form, its own equations and the paper."""

import gc
import weakref
from dataclasses import replace
from math import inf

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from firmfit.errors import ModelError
from firmfit.models.yi2024 import GRIDS, QUINTILES, Grid, Model
from firmfit.papers.yi2024 import data
from firmfit.papers.yi2024.study import PRINTED, TARGETS, study
from firmfit.pipeline import solve
from firmfit.stats.model import Simulation, model_moments

FULL = Model(**PRINTED["full"].parameters)
# Calmer shocks and quicker depreciation make for small grids.
SMALL = replace(FULL, alpha=0.6, sigma_z=0.3, delta_k=0.2, delta_h=0.12)
FREE = {"gamma": 0, "f_k": 0, "omega": 0, "f_h": 0, "phi_k": inf, "phi_h": inf}
costly = st.builds(
    lambda **changes: replace(SMALL, **changes),
    gamma=st.floats(0, 0.1),
    f_k=st.floats(0.001, 0.03),
    omega=st.floats(0, 0.2),
    f_h=st.floats(0.02, 0.3),
    phi_k=st.floats(0, 1),
    phi_h=st.floats(0, 1),
    sigma=st.sampled_from([0.05, 0.5, 1.0, 2.0]),
)


def revenue(m, z, k, h):
    """Equation (1) as printed."""
    if m.sigma == 1:
        return z * ((k / m.a) ** m.a * (h / (1 - m.a)) ** (1 - m.a)) ** m.alpha
    power = (m.sigma - 1) / m.sigma
    inside = m.a ** (1 / m.sigma) * k**power + (1 - m.a) ** (1 / m.sigma) * h**power
    return z * inside ** (m.alpha / power)


def targets(model):
    moments = study("full", {}).model_moments
    return model_moments(model.economy(), {n: moments[n] for n in TARGETS}, Simulation()).values


@pytest.mark.parametrize("sigma", [0.05, 0.5, 1.0, 2.0])
def test_without_frictions_firms_pay_only_user_costs(sigma, monkeypatch):
    monkeypatch.setitem(GRIDS, "fine", Grid(21, 2, 1))  # with every state
    m = replace(SMALL, **FREE, sigma=sigma, grid="fine")
    shock, other, estate = m.axes(GRIDS["fine"])
    firms = m.economy().firms
    expected_z = shock.transition @ np.exp(shock.values)

    def profit(z, k, h):
        return revenue(m, z, k, h) - (m.r + m.delta_k) * k - m.p_h * (m.r + m.delta_h) * h

    best = m.frictionless_k(expected_z)
    optimum = minimize(lambda x: -profit(expected_z[3], *np.exp(x)), [1, 0], tol=1e-10)
    np.testing.assert_allclose(
        np.exp(optimum.x), [best[3], best[3] * m.frictionless_h_k], rtol=1e-4
    )

    # V = revenue + what the stocks sell for + the present value of all later profits.
    z, k, h = np.ix_(np.exp(shock.values), other.stock, estate.stock)
    rents = profit(expected_z, best, best * m.frictionless_h_k)
    later = np.linalg.solve((1 + m.r) * np.eye(len(z)) - shock.transition, rents)
    value = revenue(m, z, k, h) + (1 - m.delta_k) * k + m.p_h * (1 - m.delta_h) * h
    clear = np.s_[:, other.steps :, estate.steps :]  # of the floor, where stocks do not depreciate
    # Near Leontief, revenue bends sharply within one step of the grid.
    error = 1e-5 if sigma >= 0.5 else 3e-3
    np.testing.assert_allclose(firms.value[clear], (value + later[:, None, None])[clear], error)
    chosen = np.interp(firms.choice[0][clear], np.arange(len(other.stock)), np.log(other.stock))
    assert abs(chosen - np.log(best)[:, None, None]).mean() < (0.002 if sigma >= 0.5 else 0.05)

    # With choices on the same points, the closed form at the best point holds to rounding.
    monkeypatch.setitem(GRIDS, "paper", GRIDS["fine"])
    discrete = replace(m, grid="paper").economy().firms
    on_grid = profit(expected_z[:, None, None], k, h).max(axis=(1, 2))
    later = np.linalg.solve((1 + m.r) * np.eye(len(z)) - shock.transition, on_grid)
    np.testing.assert_allclose(discrete.value[clear], (value + later[:, None, None])[clear], 1e-7)
    np.testing.assert_allclose(on_grid, rents, 0.01)


@settings(max_examples=10)
@given(costly, st.sampled_from(["fast", "paper"]))
def test_firms_keep_the_budget_and_the_bellman_equation(m, grid):
    economy = replace(m, grid=grid).economy()
    firms, variables = economy.firms, economy.variables
    k, h = variables["k"], variables["h"]
    x_k, x_h = variables["investment_k"] * k, variables["investment_h"] * h
    spent = x_k + m.gamma / 2 * x_k**2 / k + m.f_k * k * (x_k != 0)
    spent += m.p_h * x_h + m.omega / 2 * x_h**2 / h + m.f_h * h * (x_h != 0)
    earned = revenue(m, np.exp(firms.today(firms.shocks.components[0].values[:, None, None])), k, h)
    funds = earned + m.phi_k * (1 - m.delta_k) * k + m.phi_h * m.p_h * (1 - m.delta_h) * h
    # Between points the solver and this test interpolate the same arrays in different ways.
    assert (spent <= funds * (1 + (1e-12 if grid == "paper" else 5e-3))).all()
    later = firms.tomorrow(firms.expected_value) / (1 + m.r)
    residual = abs((earned - spent + later) / firms.today(firms.value) - 1)
    assert residual.max() < 1e-7 if grid == "paper" else firms.mean(residual) < 3e-4


@pytest.mark.parametrize("grid", ["fast", "fine", "paper"])
def test_an_idle_asset_loses_exactly_its_depreciation(grid):
    m = replace(SMALL, f_k=0.03, grid=grid)
    economy = m.economy()
    for name, delta in (("k", m.delta_k), ("h", m.delta_h)):
        stock, rate = economy.variables[name], economy.variables[f"investment_{name}"]
        assert 0.1 < economy.firms.mean(rate == 0) < 0.95
        assert economy.firms.mean((rate != 0) & (abs(rate) < 0.05)) < 0.01
        idle, later = rate == 0, economy.expect_next(stock)
        np.testing.assert_allclose(later[idle], (1 - delta) * stock[idle], rtol=1e-12)
        if grid == "paper":
            assert abs(rate[rate != 0]).min() > 0.05
            np.testing.assert_allclose(later, (1 - delta + rate) * stock, rtol=1e-12)
        # The lottery keeps the mean of log capital.
        np.testing.assert_allclose(
            np.exp(economy.expect_next(np.log(stock))), (1 - delta + rate) * stock, 2e-4
        )


@pytest.mark.parametrize(
    "changes", [{}, {"sigma": 2.0, "f_h": 0.5}, FREE | {"alpha": 0.75, "sigma_z": 0.6}], ids=str
)
def test_the_fast_grid_widens_where_firms_need_it(changes, monkeypatch):
    m = replace(SMALL, **changes)
    monkeypatch.setitem(GRIDS, "fine", replace(GRIDS["paper"], below=1.0, above=1.0))
    assert targets(m) == pytest.approx(targets(replace(m, grid="fine")), abs=1e-3)


def test_a_median_does_not_keep_the_economy_in_memory():
    """A search of hundreds of solves would otherwise hold gigabytes until the collector ran."""
    economy, median = SMALL.economy(), {"median": study("full", {}).model_moments["median_h_k"]}
    solution = weakref.ref(economy.firms)
    gc.disable()
    try:
        model_moments(economy, median, Simulation())
        del economy
        assert solution() is None
    finally:
        gc.enable()


def test_exact_quintiles_agree_with_the_definition_used_on_data():
    economy = SMALL.economy()
    names = [f"mean_h_k_q{n}" for n in QUINTILES]
    shares = [economy.firms.mean(economy.variables[f"in_quintile_{n}"]) for n in QUINTILES]
    assert shares == pytest.approx([0.2] * 5)
    exact, simulated = (
        model_moments(economy, {n: moments[n] for n in names}, Simulation())
        for moments in (study("full", {}).model_moments, data.moments(data.Options(trim=0.0)))
    )
    assert not exact.simulated
    assert exact.values == pytest.approx(simulated.values, rel=0.03)


def test_fewer_firms_are_constrained_as_assets_secure_more():
    models = [replace(SMALL, phi_k=phi, phi_h=phi, sigma_z=0.5) for phi in (0, 0.3, 1e6, inf)]
    aggregates = [m.aggregates(m.economy()) for m in models]
    shares = [entry["constrained_share"] for entry in aggregates]
    assert shares[0] > shares[1] > shares[2] == shares[3] == 0
    by_size = [aggregates[1][f"constrained_share_q{n}"] for n in QUINTILES]
    assert np.mean(by_size) == pytest.approx(shares[1])
    assert by_size[0] > by_size[-1]


@pytest.mark.parametrize("grid", ["paper", "fast"])
def test_a_top_on_capital_binds_exactly_and_is_no_edge(grid):
    m = replace(SMALL, grid=grid, delta_k=1 - 0.88**2)  # so one top can lie on both assets' points
    free = m.economy()
    top = free.firms.mean(free.variables["k"])
    capped = replace(m, k_max=top).economy()
    k, h = (capped.variables[name][capped.mass > 1e-12] for name in "kh")
    assert (k.max(), h.max()) == pytest.approx((top, top * m.frictionless_h_k))
    assert capped.aggregates["capital"] < free.aggregates["capital"]
    assert set(capped.firms.edge_mass()) == {"lowest k", "lowest h"}
    slack = replace(m, k_max=free.variables["k"].max() / 0.88**100).economy()
    assert slack.aggregates == pytest.approx(free.aggregates, rel=1e-3)  # ends of splines differ
    assert "highest k" in slack.firms.edge_mass()
    with pytest.raises(ModelError, match="is below"):
        replace(m, k_max=0.01).economy()


@pytest.mark.parametrize("changes", [{}, {"sigma": 2.0, "f_h": 0.5, "sigma_z": 0.5}], ids=str)
def test_constrained_firms_are_those_found_on_the_whole_grid(changes, monkeypatch):
    m = replace(SMALL, phi_k=0.1, phi_h=0.1, **changes)
    narrow = m.aggregates(m.economy())
    monkeypatch.setitem(GRIDS, "fast", Grid(11, 1, 1))
    assert 0.05 < narrow["constrained_share"] < 0.95
    assert narrow == pytest.approx(m.aggregates(m.economy()), abs=0.005)


@pytest.mark.parametrize("changes", [{"alpha": 0.99}, {"delta_h": 1e-4}, {"alpha": 0.99999}])
def test_a_grid_too_large_is_refused(changes):
    with pytest.raises(ModelError, match="too many"):
        solve.solve_study(study("full", {}).with_parameters(changes), timed=False)


def test_the_paper_grid_gives_table_4_and_continuous_choices_come_close():
    stock = FULL.axes(GRIDS["paper"])[1].stock
    assert stock[0] <= 3 < stock[1]
    assert stock[-2] < 400_000 <= stock[-1]
    ours = targets(replace(FULL, grid="paper"))
    for name in ("spike_k", "spike_h", "mean_h_k", "median_h_k"):
        assert ours[name] == pytest.approx(PRINTED["full"].model[name], abs=0.02)
    assert targets(FULL) == pytest.approx(ours, abs=0.02)
