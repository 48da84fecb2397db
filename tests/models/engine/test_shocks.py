"""Permanent types and correlated shocks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_lyapunov

from firmfit import ModelError
from firmfit.models import FirmProblem, correlated_tauchen, tauchen, types
from firmfit.stats.definition import Moment
from firmfit.stats.model import Simulation, model_moments
from tests.models.engine import dense

CAPITAL = np.geomspace(0.3, 150, 50)
INVESTED = CAPITAL - 0.9 * CAPITAL[:, None]
COST = INVESTED + 0.2 * INVESTED**2 / CAPITAL[:, None]
SHOCK = tauchen(0.6, 0.25, 5)


def economy(shocks, z, choices):
    firms = FirmProblem(shocks, z[..., None] * CAPITAL**0.6, COST, 0.93, choices=choices).solve()
    return firms.observe(x=np.log(firms.today(CAPITAL)))


@settings(max_examples=12)
@given(
    levels=st.lists(st.floats(0.6, 1.5), min_size=2, max_size=2),
    share=st.sampled_from([0.0, 0.03, 0.6]),
    choices=st.sampled_from(["grid", "continuous"]),
)
def test_types_are_a_mixture_of_separate_economies(levels, share, choices):
    shares, z = np.array([share, 1 - share]), np.exp(SHOCK.values)
    both = economy([types(levels, shares), SHOCK], np.outer(levels, z), choices)
    apart = [economy(SHOCK, level * z, choices) for level in levels]
    np.testing.assert_allclose(both.firms.value, [e.firms.value for e in apart], rtol=1e-6)
    mass = [w * dense.mass_by_state(e.firms) for w, e in zip(shares, apart, strict=True)]
    np.testing.assert_allclose(dense.mass_by_state(both.firms), np.vstack(mass), atol=1e-5)
    # Firm effects remove the types' levels, and leave the mean of their own variances.
    within = {"var": Moment("var", "x", absorb=["firm"])}
    mixed, *each = (model_moments(e, within, Simulation()) for e in (both, *apart))
    assert not mixed.simulated
    assert mixed.values["var"] == pytest.approx(shares @ [m.values["var"] for m in each], rel=1e-4)


def test_a_simulated_firm_keeps_its_type():
    kinds = types([0.8, 1.2], [0.3, 0.7])
    firms = economy(
        [kinds, SHOCK], np.outer(kinds.values, np.exp(SHOCK.values)), "continuous"
    ).firms
    path = firms.today(kinds.values[:, None, None])[firms.chain.simulate(5000, 8, seed=0)[0]]
    assert (path == path[:, :1]).all()
    assert np.mean(path == 0.8) == pytest.approx(0.3, abs=0.02)


@settings(max_examples=15)
@given(correlation=st.floats(-0.8, 0.8), rho=st.floats(0, 0.8), spillover=st.floats(0, 0.15))
def test_correlated_shocks_have_the_moments_of_their_var(correlation, rho, spillover):
    A, sigma = np.array([[rho, spillover], [0, 0.5]]), np.array([0.2, 0.1])
    shock = correlated_tauchen(A, sigma, correlation, points=(27, 29), width=4)
    innovations = np.outer(sigma, sigma) * [[1, correlation], [correlation, 1]]
    exact, weighted = solve_discrete_lyapunov(A, innovations), shock.values.T * shock.stationary
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    np.testing.assert_allclose(weighted @ shock.values / scale, exact / scale, atol=0.03)
    lagged = (weighted @ shock.transition @ shock.values).T
    np.testing.assert_allclose(lagged / scale, A @ exact / scale, atol=0.03)


def test_uncorrelated_shocks_solve_as_a_list_of_independent_ones():
    joint, second = correlated_tauchen([0.6, 0.3], [0.25, 0.1], 0.0, (5, 3)), tauchen(0.3, 0.1, 3)
    one = economy(joint, np.exp(joint.values.sum(axis=1)), "grid")
    two = economy([SHOCK, second], np.exp(SHOCK.values[:, None] + second.values), "grid")
    np.testing.assert_allclose(one.firms.value.ravel(), two.firms.value.ravel(), rtol=1e-9)


def test_shares_and_correlations_that_are_none_are_refused():
    with pytest.raises(ModelError, match="sum to 1"):
        types([1, 2], [0.5, 0.6])
    with pytest.raises(ModelError, match="positive definite"):
        correlated_tauchen([0.5, 0.5], [0.1, 0.1], 1.0, 5)
    with pytest.raises(ModelError, match="-1 < rho < 1"):
        correlated_tauchen([0.5, 1.0], [0.1, 0.1], 0.2, 5)
