"""Standard errors, t and J on functions whose answers are known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2

import firmfit
from firmfit import InputError
from tests.estimation.linear import (
    BOUNDS,
    COVARIANCE,
    DATA,
    JACOBIAN,
    as_moments,
    fit,
    linear,
    matrix,
)


@pytest.mark.parametrize("scheme", ["optimal", "diagonal", "identity"])
def test_a_linear_model_gives_the_textbook_gmm_results(scheme):
    weights = {
        "optimal": np.linalg.inv(COVARIANCE),
        "diagonal": np.diag(1 / np.diag(COVARIANCE)),
        "identity": np.eye(4),
    }[scheme]
    bread = np.linalg.solve(JACOBIAN.T @ weights @ JACOBIAN, JACOBIAN.T @ weights)
    result = fit(weights=scheme)
    assert result.converged
    assert list(result.values.values()) == pytest.approx(bread @ DATA, abs=1e-6)
    np.testing.assert_allclose(matrix(result.sensitivity), bread, atol=1e-8)
    np.testing.assert_allclose(matrix(result.covariance), bread @ COVARIANCE @ bread.T, 1e-6)
    M = np.eye(4) - JACOBIAN @ bread
    gaps, gap_covariance = M @ DATA, M @ COVARIANCE @ M.T
    statistic = gaps @ np.linalg.pinv(gap_covariance, 1e-10) @ gaps
    test = result.j_test
    assert (test.statistic, test.df, test.p) == pytest.approx((statistic, 2, chi2.sf(statistic, 2)))
    t = [moment.t for moment in result.moments.values()]
    assert t == pytest.approx(gaps / np.sqrt(np.diag(gap_covariance)), abs=1e-3)
    elasticities = JACOBIAN * (bread @ DATA) / (DATA - gaps)[:, None]
    np.testing.assert_allclose(matrix(result.elasticities), elasticities, 1e-4)


def test_simulation_noise_widens_standard_errors_by_the_usual_factor():
    exact, noisy = fit(), fit(noise=COVARIANCE / 4)
    assert noisy.parameters["a"].se == pytest.approx(exact.parameters["a"].se * 1.25**0.5)
    assert noisy.j_test.statistic == pytest.approx(exact.j_test.statistic / 1.25)


@settings(max_examples=15)
@given(st.sampled_from([1e-4, 2e-3, 0.01]), st.floats(0, 1), st.floats(0, 0.5))
def test_steps_and_a_wrong_derivative_between_them_do_not_fool_it(step, phase, between):
    """Between steps a model's policy is fixed, and its moments have another derivative."""

    def stepped(a, b):
        exact = np.array([a, b])
        rounded = (np.round(exact / step + phase) - phase) * step
        return JACOBIAN @ (rounded + between * (exact - rounded))

    smooth, result = fit(), fit(stepped)
    for name, parameter in result.parameters.items():
        assert parameter.value == pytest.approx(smooth.values[name], abs=step + 5e-4)
        assert 0.9 < parameter.se / smooth.parameters[name].se < 1.1 + 50 * step
    np.testing.assert_allclose(matrix(result.jacobian), JACOBIAN, rtol=0.1)
    if step != 2e-3:  # which is on the border
        assert ("moments jump" in "".join(result.warnings)) == (step == 0.01)


def test_collinear_moments_have_no_j_test():
    twice = np.vstack([np.eye(4), [2, 0, 0, 0]])

    def rough(a, b):
        rng = np.random.default_rng([int(1e9 * a), int(1e9 * b)])
        return twice @ linear(a, b) + 1e-3 * rng.normal(size=5)

    result = fit(rough, twice @ DATA, covariance=twice @ COVARIANCE @ twice.T, weights="diagonal")
    assert result.j_test is None
    assert any("collinear" in warning for warning in result.warnings)


def test_a_sharply_curved_moment_gets_its_derivative():
    result = fit(lambda a: [np.exp(25 * a)], [np.exp(10)], {"a": (0, 1)}, [[1.0]])
    assert result.jacobian["m0"]["a"] == pytest.approx(25 * np.exp(10), rel=1e-4)


def with_redundant_and_idle_parameters(noise, phase=0):
    def function(a, b, c, idle):
        jumps = np.sin(phase + 1e4 * (a + 2 * c + 3 * idle) * np.arange(1, 5))
        return linear(a + c, b) + noise * jumps

    return fit(function, bounds=BOUNDS | {"c": (0, 1), "idle": (0, 1)})


def without_se(result):
    return [name for name, parameter in result.parameters.items() if parameter.se is None]


def test_redundant_and_idle_parameters_are_flagged_and_get_no_standard_error():
    result = with_redundant_and_idle_parameters(noise=0)
    assert without_se(result) == ["a", "c", "idle"]
    assert result.parameters["b"].se == pytest.approx(fit().parameters["b"].se, 1e-3)
    assert any("idle" in text and "no standard error" in text for text in result.warnings)


def test_a_nested_test_equals_the_wald_test_in_a_linear_model():
    large, small = fit(), fit(lambda a: linear(a, 0.68), bounds={"a": (0, 1)})
    b = large.parameters["b"]
    test = firmfit.compare(large, small).test
    assert (test.statistic, test.df) == pytest.approx((((b.value - 0.68) / b.se) ** 2, 1), 1e-4)


def test_two_samples_are_compared_by_their_summed_covariances():
    first, second = fit(), fit(data=DATA + linear(0.02, 0))
    result = firmfit.compare(first, second)
    gap = np.array([0.02, 0])
    assert result.test.statistic == pytest.approx(
        gap @ np.linalg.solve(2 * matrix(first.covariance), gap), 1e-3
    )
    assert result.parameters["b"].p == pytest.approx(1, abs=1e-3)


def test_noise_does_not_pass_for_an_effect_of_redundant_parameters():
    """Where a search ends in noise depends on the last bit, so this judges many searches."""
    fits = [with_redundant_and_idle_parameters(1e-3, phase) for phase in range(40)]
    flagged = [[name for name, p in result.parameters.items() if p.status] for result in fits]
    assert sum({"a", "c", "idle"} <= set(names) for names in flagged) >= 36
    errors = [result.parameters["b"].se for result in fits if result.parameters["b"].se]
    assert len(errors) >= 36
    assert min(errors) > 0.9 * fit().parameters["b"].se


@pytest.mark.parametrize(("weights", "noise"), [("optimal", 0), ("identity", 0), ("optimal", 1)])
def test_j_rejects_targets_that_the_model_cannot_reach(weights, noise):
    """At a = 1/2 the moments turn back, and a linear approximation would close most of the gaps."""
    covariance = 1e-4 * np.eye(2)
    options = {"weights": weights, "noise": noise * covariance}
    result = fit(lambda a: [a * (1 - a)] * 2, [0.40, 0.39], {"a": (0, 1)}, covariance, **options)
    assert result.j_test.statistic == pytest.approx((15**2 + 14**2) / (1 + noise), rel=1e-3)
    assert result.j_test.df == 1
    assert min(moment.t for moment in result.moments.values()) > 9


@pytest.mark.parametrize("bounds", [(0.9, 0.97), (-0.9, 0.999), (0.01, 0.9999), (0.94, 0.953)])
def test_bounds_that_do_not_bind_change_nothing(bounds):
    result = fit(lambda rho: [1 / (1 - rho**2)], [1 / (1 - 0.95**2)], {"rho": bounds}, [[0.04]])
    se = 0.2 * (1 - 0.95**2) ** 2 / (2 * 0.95)
    assert result.parameters["rho"].se == pytest.approx(se, rel=1e-4)
    assert result.parameters["rho"].interval == pytest.approx(
        [0.95 - 1.96 * se, 0.95 + 1.96 * se], abs=1e-6
    )
    assert result.warnings == []


@settings(max_examples=20)
@given(st.integers(0, 10_000), st.sampled_from([1e-3, 1.0, 1e4]), st.sampled_from([3, 100]))
def test_the_sandwich_of_a_curved_model_in_any_units_and_bounds(seed, units, width):
    rng = np.random.default_rng(seed)
    loadings, truth = rng.normal(size=(5, 3)), rng.uniform(-0.5, 0.5, 3)

    def curved(a, b, c):
        return np.sinh(loadings @ [a, b, c] / units / width) * width + 0.1 * (a / units) ** 2

    bounds = dict.fromkeys("abc", (-width * units, width * units))
    result = fit(curved, curved(*truth * units), bounds, 1e-8 * np.eye(5))
    G = np.cosh(loadings @ truth / width)[:, None] * loadings + [0.2 * truth[0], 0, 0]
    assert list(result.values.values()) == pytest.approx(truth * units, abs=1e-5 * units)
    np.testing.assert_allclose(
        matrix(result.covariance), 1e-8 * units**2 * np.linalg.inv(G.T @ G), rtol=1e-3
    )


@pytest.mark.parametrize("limit", [50, 1e4, 1e6])
def test_nor_do_bounds_far_wider_than_the_parameters(limit):
    def curved(a, b):
        return [a + np.tanh(b), np.arcsinh(3 * a) + b, b + np.sin(a) / 3]

    narrow, wide = (
        fit(curved, [1.0, 1.8, 0.8], dict.fromkeys("ab", (-x, x)), 1e-3 * np.eye(3))
        for x in (2, limit)
    )
    for name, p in narrow.parameters.items():
        assert wide.parameters[name].interval == pytest.approx(p.interval, abs=0.03 * p.se)
        assert wide.parameters[name].status == ""


def test_a_parameter_on_its_bound_gets_a_one_sided_derivative():
    def curved(a):
        assert a >= 0
        return [np.exp(3 * a), a]

    result = fit(curved, [0.99, -0.01], {"a": (0, 1)}, 1e-4 * np.eye(2))
    assert result.parameters["a"].status == "on its lower bound"
    assert result.jacobian["m0"]["a"] == pytest.approx(3, rel=1e-4)
    assert (result.j_test.statistic, result.j_test.df) == (pytest.approx(2), 2)


def test_jumps_wider_than_the_usual_step_still_give_a_slope():
    result = fit(lambda a: [round(20 * a) / 20], [0.4], {"a": (0, 1)}, [[1e-2]])
    assert result.jacobian["m0"]["a"] == pytest.approx(1, rel=0.2)
    assert 'choices="continuous"' in "".join(result.warnings)


def test_worst_case_errors_are_attained_by_one_correlation_and_exceeded_by_none():
    errors = np.sqrt(np.diag(COVARIANCE))
    worst = fit(covariance=None, standard_errors=as_moments(errors))
    assert (worst.weights, worst.worst_case, worst.j_test) == ("diagonal", True, None)
    assert worst.covariance["a"]["b"] is None
    for name, parameter in worst.parameters.items():
        aligned = errors * np.sign(list(worst.sensitivity[name].values()))
        attained = fit(covariance=np.outer(aligned, aligned), weights="diagonal")
        assert parameter.se == pytest.approx(attained.parameters[name].se, rel=1e-6)
        assert parameter.se > fit(weights="diagonal").parameters[name].se
        assert np.diff(parameter.interval) == pytest.approx(2 * 1.96 * parameter.se, rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"standard_errors": [1, 1, 1, 1]}, "not both"),
        ({"covariance": None, "standard_errors": [1, 1, 1, 0]}, "one positive standard error"),
        ({"covariance": None, "standard_errors": {"m0": 1}}, "one positive standard error"),
        ({"covariance": None, "standard_errors": [1] * 4, "weights": "optimal"}, "Use diagonal"),
    ],
)
def test_mistakes_in_standard_errors_get_a_message(options, message):
    with pytest.raises(InputError, match=message):
        fit(**options)
