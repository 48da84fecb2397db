"""Shocks, the stationary distribution and simulated firms, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from firmfit import ModelError
from firmfit.models import gauss_hermite, rouwenhorst, tauchen
from firmfit.models.engine.chain import Chain
from firmfit.models.engine.entry_exit import Entry
from firmfit.models.engine.shocks import Shocks


def variance_and_persistence(shock):
    variance = shock.stationary @ shock.values**2
    return variance, shock.stationary @ (
        shock.values * (shock.transition @ shock.values)
    ) / variance


@given(st.floats(-0.9, 0.999), st.floats(0.01, 1), st.integers(2, 15))
def test_rouwenhorst_matches_the_process(rho, sigma, points):
    actual = variance_and_persistence(rouwenhorst(rho, sigma, points))
    assert actual == pytest.approx((sigma**2 / (1 - rho**2), rho), rel=1e-8, abs=1e-10)


def test_tauchen_integrates_the_normal_between_midpoints():
    shock = tauchen(0.6, 0.4, 3, width=2)
    assert shock.values == pytest.approx([-1, 0, 1])
    below = norm.cdf(np.array([-0.5, 0.5]), loc=0.6, scale=0.4)
    assert shock.transition[2] == pytest.approx(np.diff([0, *below, 1]))


def test_gauss_hermite_integrates_powers_exactly():
    shock = gauss_hermite(0, 0.5, 4)
    moments = [shock.transition[0] @ shock.values**power for power in (2, 4, 6)]
    assert moments == pytest.approx([0.25, 3 * 0.5**4, 15 * 0.5**6])
    assert variance_and_persistence(gauss_hermite(0.5, 1, 15)) == pytest.approx((4 / 3, 0.5), 1e-3)


def test_a_unit_root_is_refused():
    with pytest.raises(ModelError, match="-1 < rho < 1"):
        tauchen(1.0, 0.1, 5)


def random_chain(seed, entry=None):
    """The chain, and its transition as one dense matrix over (shock, node)."""
    shocks = Shocks([tauchen(0.7, 0.2, 3), rouwenhorst(0.3, 0.1, 2)])
    successor = np.random.default_rng(seed).integers(7, size=(6, 7)).astype(np.int32)
    joint = np.kron(*(shock.transition for shock in shocks.components))
    dense = np.einsum("ij,inm->injm", joint, np.eye(7)[successor]).reshape(42, 42)
    if entry:
        entrants = np.outer(shocks.stationary, np.bincount(entry.nodes, entry.shares, 7)).ravel()
        dense = (1 - entry.rate) * dense + entry.rate * entrants
    return Chain(shocks, successor, entry), dense


@given(st.integers(0, 1000), st.sampled_from([None, Entry(0.1, (2, 3), (0.25, 0.75))]))
def test_the_distribution_is_the_dense_matrixs_fixed_point(seed, entry):
    chain, dense = random_chain(seed, entry)
    exact = np.linalg.solve((np.eye(42) - dense + 1).T, np.ones(42)).reshape(6, 7)
    np.testing.assert_allclose(chain.mass, exact[:, chain.nodes], atol=1e-8)


@pytest.mark.parametrize("entry", [None, Entry(0.2, (1,), (1.0,))])
def test_simulated_firms_follow_the_chain_from_the_first_year(entry):
    chain, dense = random_chain(1, entry)
    assert len(chain.nodes) == 7
    path, _ = chain.simulate(200_000, 2, seed=3)
    pairs = np.bincount(path[:, 0] * 42 + path[:, 1], minlength=42 * 42) / len(path)
    expected = (chain.mass.ravel()[:, None] * dense).ravel()
    assert np.all(np.abs(pairs - expected) <= 5 * np.sqrt(expected / len(path)) + 1e-5)
    assert np.array_equal(path, chain.simulate(200_000, 2, seed=3)[0])


def test_firms_that_never_move_have_no_unique_stationary_distribution():
    stay = np.tile(np.arange(4, dtype=np.int32), (3, 1))
    with pytest.raises(ModelError, match="depends on where they start"):
        _ = Chain(Shocks(tauchen(0.5, 0.1, 3)), stay).mass
