"""The search on functions whose optima are known."""

import numpy as np
import pytest
from scipy.optimize import minimize

from firmfit import InputError, ModelError
from firmfit.estimation.starts import halton
from tests.estimation.linear import (
    BOUNDS,
    COVARIANCE,
    DATA,
    fit,
    linear,
)


def two_basins(a, b):
    """The wide basin near a = 0.2 fits worse than the narrow one at a = 0.8."""
    return [1 - 0.8 * np.exp(-20 * (a - 0.2) ** 2) - np.exp(-60 * (a - 0.8) ** 2), b, a * b / 20]


@pytest.mark.parametrize(
    "search",
    [
        {},
        {"method": "multistart"},
        {"method": "annealing"},
        {"method": "surrogate"},
        {"local": "nelder-mead"},
        {"local": "subplex"},
        {"batch": 3},
    ],
    ids=str,
)
def test_each_search_finds_the_global_optimum(search):
    result = fit(
        two_basins, two_basins(0.8, 0.5), covariance=None, weights="identity", search=search
    )
    assert result.values == pytest.approx({"a": 0.8, "b": 0.5}, abs=0.01)
    assert result.restarts_agreeing >= 1
    assert result.parameters["a"].se is None
    assert bool(result.surrogate_r_squared) == (search.get("method") == "surrogate")


def test_the_surrogate_is_exact_on_a_cubic_and_useless_on_noise():
    def function(a, b):
        return [a**3 + a * b, b * b - a, 1e-3 * np.sin(1e5 * a)]

    result = fit(function, [0.3, 0.2, 0], BOUNDS, np.eye(3), search={"method": "surrogate"})
    r_squared = result.surrogate_r_squared
    assert (r_squared["m0"], r_squared["m1"]) == pytest.approx((1, 1))
    assert r_squared["m2"] < 0.3


def test_a_bound_a_poor_fit_and_too_few_evaluations_are_reported():
    result = fit(bounds={"a": (0, 0.3), "b": (0, 2)})
    assert result.parameters["a"].status == "on its upper bound"
    assert all(word in " ".join(result.warnings) for word in ("On a bound: a", "J test rejects"))
    hurried = fit(
        two_basins, [0, 1, 1], covariance=None, weights="identity", search={"max_evaluations": 1}
    )
    assert not hurried.converged
    assert "did not converge" in hurried.warnings[0]


def test_the_search_goes_on_around_points_without_a_solution():
    def fragile(a, b):
        if a > 0.6:
            raise ModelError("Firms pile up.", "edge")
        return linear(a, b) * (np.nan if b > 1.2 else 1)

    result = fit(fragile)
    assert result.values == pytest.approx(fit().values, abs=1e-5)
    assert set(result.failures) == {"edge", "a moment is not finite"}


def test_bad_problems_are_refused():
    def never(a, b):
        raise ModelError("The value function did not converge.")

    with pytest.raises(InputError, match=r"no usable solution at any.*did not converge"):
        fit(never)
    with pytest.raises(InputError, match="fewer moments"):
        fit(data=[1.0], covariance=[[1.0]])
    with pytest.raises(InputError, match="lower first"):
        fit(bounds={"a": (1, 0), "b": (0, 1)})
    with pytest.raises(InputError, match="gave 1 moments"):
        fit(lambda a, b: [a])


def test_it_does_not_vouch_for_a_missed_optimum():
    missed = []
    for seed in range(100, 125):
        rng = np.random.default_rng(seed)
        waves, phases = 4 * rng.normal(size=(6, 4)), rng.uniform(0, 6.3, 6)

        def function(a, b, c, d, waves=waves, phases=phases):
            return np.cos(waves @ [a, b, c, d] + phases)

        data, bounds = function(*rng.uniform(0.15, 0.85, 4)), dict.fromkeys("abcd", (0, 1))
        result = fit(function, data, bounds, 1e-4 * np.eye(6))
        if result.objective > 1:
            missed.append("a better one may exist" in "".join(result.warnings))
    assert 0 < len(missed) < 10
    assert missed.count(False) <= 1


def test_tiktaks_blended_starts_do_not_count_as_agreeing():
    plain, blended = fit(), fit(search={"method": "tiktak"})
    assert plain.restarts_agreeing >= 3
    assert (blended.restarts_agreeing, len(blended.restarts)) == (1, 8)
    assert "--method multistart" in "".join(blended.warnings)


def test_it_lists_each_distinct_optimum_with_its_fit():
    """a² = 1/4 has two roots, and the second moment prefers the positive one."""
    result = fit(
        lambda a: [a * a, a / 100, 0.0], [0.25, 0.005, 0.04], {"a": (-1, 1)}, 1e-4 * np.eye(3)
    )
    assert [optimum.parameters["a"] for optimum in result.optima] == pytest.approx(
        [0.5, -0.5], abs=0.01
    )
    assert [optimum.objective for optimum in result.optima] == pytest.approx([16, 17], abs=0.3)
    assert sum(optimum.restarts for optimum in result.optima) == len(result.restarts)
    assert result.restarts_agreeing == result.optima[0].restarts
    assert "Another point fits about as well, with a = -0.5" in "".join(result.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_halton_points_fill_every_cell_once(seed):
    """In bases 2, 3 and 5, each run of 4 × 9 × 5 points has one in each cell of that grid."""
    points = halton(180, 3, seed)
    assert len(np.unique(np.floor(points * [4, 9, 5]), axis=0)) == 180
    assert np.array_equal(halton(20, 3, seed), points[:20])
    assert not np.allclose(halton(180, 3, seed + 1), points)


def test_a_plateau_does_not_hold_the_search():
    def dead_above_a_quarter(a, b):
        return [max(0.25 - a, 0) ** 2, b]

    result = fit(dead_above_a_quarter, [0.01, 0.7], covariance=1e-6 * np.eye(2))
    assert result.values == pytest.approx({"a": 0.15, "b": 0.7}, abs=1e-4)


@pytest.mark.parametrize(
    ("text", "slack"),
    [
        ("a + b <= 1", lambda a, b: 1 - a - b),
        ("0 < b < a", lambda a, b: a - b),
        ("0.5 > a^2 + b**2", lambda a, b: 0.5 - a * a - b * b),
    ],
)
def test_a_binding_constraint_gives_the_constrained_minimum(text, slack):
    def guarded(a, b):
        assert slack(a, b) >= 0
        return linear(a, b)

    result, precision = fit(guarded, constraints=[text]), np.linalg.inv(COVARIANCE)
    exact = minimize(
        lambda x: (DATA - linear(*x)) @ precision @ (DATA - linear(*x)) / 1e4,
        [0.3, 0.2],
        constraints={"type": "ineq", "fun": lambda x: slack(*x)},
        tol=1e-14,
    )
    assert list(result.values.values()) == pytest.approx(exact.x, abs=2e-4)
    assert result.j_test.df == 3
    for p in result.parameters.values():
        assert "on a constraint" in p.status
        assert p.interval[0] <= p.value <= p.interval[1]
        assert np.diff(p.interval) > 2 * p.se


def test_a_constraint_that_does_not_bind_changes_nothing():
    found, usual = fit(constraints=["a < b"]), fit()
    for name, p in found.parameters.items():
        assert p.interval == pytest.approx(usual.parameters[name].interval, abs=1e-6)
    assert found.j_test.df == usual.j_test.df


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (["a == b"], "tie one to the other"),
        (["a + b"], "is not understood"),
        (["__import__('os') < 1"], "is not understood"),
        (["a < " + "-" * 400 + "b"], "up to 300 characters"),
        (["a < c"], "Unknown parameter 'c'"),
        (["a > 5"], "None of .* points within the bounds satisfies a > 5"),
        ([1], "must be a list"),
    ],
)
def test_mistakes_in_constraints_get_a_message(constraints, message):
    with pytest.raises(InputError, match=message):
        fit(constraints=constraints)


def test_a_restart_at_the_edge_of_the_solutions_waits_and_still_ends_at_its_optimum():
    """Beyond a + b = 1 there is no solution, and the best fit lies there."""

    def bounded(a, b):
        if a + b > 1:
            raise ModelError("Value is infinite.", "infinite")
        return [a, b, 0.0]

    result = fit(bounded, [0.7, 0.7, 0.0], {"a": (0, 1), "b": (0, 1)}, 1e-4 * np.eye(3))
    assert result.values == pytest.approx({"a": 0.5, "b": 0.5}, abs=0.03)
    assert len(result.restarts) == 8
    assert "right beside the estimate" in "".join(result.warnings)


def test_without_errors_a_parameter_is_weak_whatever_its_bounds():
    """An error of 1% in the second target moves b by 1, and one in the first moves a by 0.005."""
    for high in (2, 15):
        bounds = {"a": (0, 1), "b": (0, high)}
        result = fit(lambda a, b: [a, 1 + b / 100], [0.5, 1.01], bounds, None, weights="relative")
        assert result.parameters["a"].status == ""
        assert result.parameters["b"].status == "weakly identified"
