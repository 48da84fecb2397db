"""The general problem, against brute force and the fast forms."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from firmfit import InputError, ModelError
from firmfit.models import Exit, FirmProblem, GeneralProblem, rouwenhorst, tauchen
from firmfit.models.engine import candidates, general
from tests.models.engine import dense

SHOCK = rouwenhorst(0.5, 0.3, 3)
CAPITAL = np.geomspace(0.5, 12, 30)


def investing(z, k, k_next):
    return np.exp(z) * k**0.6 + 0.85 * k - k_next - 0.1 * (k_next - k) ** 2 / k


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    grid=st.sampled_from([(), (1,), (6,), (3, 4), (2, 3, 2)]),
    taste=st.sampled_from([0.0, 0.02, 0.5]),
    exit_scale=st.sampled_from([None, 0.0, 0.3]),
    block=st.sampled_from([1, 30, 10**5]),
)
def test_it_equals_brute_force(seed, grid, taste, exit_scale, block):
    """Nothing in the payoff is smooth or concave, and some choices are forbidden."""
    rng, nodes = np.random.default_rng(seed), int(np.prod(grid))
    table = rng.normal(size=(3, nodes, nodes))
    table[(rng.random(table.shape) < 0.2) & ~np.eye(nodes, dtype=bool)] = -np.inf
    leaving, entrants = rng.normal(2, 2, (3, nodes)), rng.random((3, nodes))

    def payoff(z, *points):
        now, then = (
            sum(x.astype(int) * int(np.prod(grid[n + 1 :])) for n, x in enumerate(half))
            for half in (points[: len(grid)], points[len(grid) :])
        )
        return table[np.searchsorted(SHOCK.values, z), now, then]

    exit = None if exit_scale is None else Exit(leaving.reshape(3, *grid), exit_scale)
    grids = {name: np.arange(points) for name, points in zip("abc", grid, strict=False)}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(candidates, "_BLOCK_SIZE", block)
        patch.setattr(general, "_MAX_STORED_PAYOFFS", 50)
        turnover = {"exit_rate": 0.1, "exit": exit, "entrants": entrants.reshape(3, *grid)}
        firms = GeneralProblem(SHOCK, grids, payoff, 0.8, taste, **turnover).solve()
    rule = exit and (leaving, exit_scale)
    value, choices, stay = dense.value_iteration(table, SHOCK.transition, 0.72, taste, rule)
    mass = dense.stationary(SHOCK.transition, choices, 0.9 * stay, entrants)
    np.testing.assert_allclose(firms.value.reshape(3, -1), value, atol=1e-7)
    np.testing.assert_allclose(dense.mass_by_state(firms), mass, atol=1e-5)
    paid = np.einsum("sn,snc,snc", mass * stay, choices, np.where(choices > 0, table, 0))
    assert firms.chain.mass @ np.nan_to_num(firms.dividend) == pytest.approx(paid, abs=1e-5)


def test_it_equals_the_fast_form_with_infeasible_states():
    """Without equity, the smallest firms cannot pay a fixed cost after the worst shock."""
    z, k, k_next = np.ix_(SHOCK.values, CAPITAL, CAPITAL)

    def payoff(*arguments):
        return np.where((flow := investing(*arguments) - 0.6) < 0, -np.inf, flow)

    cost = -investing(z, k, k_next) + 0.6
    fast = FirmProblem(SHOCK, 0.0, cost, 0.9, issuance_cost=np.inf).solve()
    slow = GeneralProblem(SHOCK, {"capital": CAPITAL}, payoff, 0.9).solve()
    assert 0 < np.isinf(fast.value).mean() < 1
    np.testing.assert_allclose(slow.value, fast.value, rtol=1e-8)
    np.testing.assert_allclose(dense.mass_by_state(slow), dense.mass_by_state(fast), atol=1e-7)
    assert slow.edge_mass() == pytest.approx(fast.edge_mass(), abs=1e-7)


def test_taste_shocks_give_exact_autocovariances_and_a_value_free_of_the_grid():
    coarse, fine = (
        GeneralProblem(SHOCK, {"k": np.geomspace(0.5, 12, n)}, investing, 0.9, 0.01).solve()
        for n in (120, 477)
    )
    np.testing.assert_allclose(coarse.value[:, 30:90], fine.value[:, 120:360:4], rtol=1e-4)
    k = coarse.today(np.geomspace(0.5, 12, 120))
    path = k[coarse.chain.simulate(40_000, 2, seed=0)[0]]
    exact = coarse.mean(k * coarse.chain.expect_next(k)) - coarse.mean(k) ** 2
    assert np.cov(path.T)[0, 1] == pytest.approx(exact, rel=0.03)


def test_memory_stays_far_below_that_of_all_payoffs(monkeypatch):
    monkeypatch.setattr(general, "_MAX_STORED_PAYOFFS", 0)
    grids = dict.fromkeys("abc", np.linspace(0, 1, 13))

    def payoff(z, a, b, c, a_next, b_next, c_next):
        return -((a_next - z) ** 2) - (b_next - a) ** 2 - (c_next - b) ** 2

    problem = GeneralProblem(tauchen(0.5, 0.2, 2), grids, payoff, 0.5)
    GeneralProblem(SHOCK, {"k": CAPITAL}, investing, 0.9).solve()  # loads the kernels
    tracemalloc.start()
    firms = problem.solve()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2 * 13**6 / 8
    assert (firms.choice[1] == np.arange(13)[:, None, None]).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"payoff": lambda z, k, k_next: np.where(k_next > 11, np.nan, k)},
            r"`payoff` is nan at shock = -0.4899, capital = 0.5, next year's capital = 12",
        ),
        ({"payoff": lambda *_: np.zeros(7)}, "axis for next year's capital has 7 points"),
        ({"grids": {"capital": CAPITAL[::-1]}}, "grid of capital does not rise"),
        ({"grids": dict.fromkeys("abcd", CAPITAL)}, "up to 3 states"),
        ({"taste_scale": CAPITAL - 1}, "positive in every state"),
        ({"limits": ["highest captial"]}, "Did you mean 'highest capital'"),
    ],
)
def test_mistakes_are_named_in_the_models_terms(changes, message):
    given = {"shocks": SHOCK, "grids": {"capital": CAPITAL}, "payoff": investing, "discount": 0.9}
    with pytest.raises(InputError, match=message):
        GeneralProblem(**given | changes).solve()


def test_taste_shocks_that_would_fill_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr(candidates, "_MAX_CANDIDATES", 1000)
    with pytest.raises(ModelError, match="Lower `taste_scale`"):
        GeneralProblem(SHOCK, {"capital": CAPITAL}, investing, 0.9, taste_scale=10.0).solve()
