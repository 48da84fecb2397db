"""The autoregression and the revenue function recover what simulated panels were made with."""

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

from firmfit.errors import InputError
from firmfit.papers.yi2024.revenue import RevenueFunction, log_capital
from firmfit.stats.covariance import Method
from firmfit.stats.data import measure
from firmfit.stats.gmm import Autoregression, autoregression_moment
from firmfit.stats.panel import Panel


def ar1(rng, firms, years, rho, sigma):
    paths = rng.normal(0, sigma, (firms, years + 30))
    for year in range(1, years + 30):
        paths[:, year] += rho * paths[:, year - 1]
    return paths[:, 30:]


def panel_with_gaps(rng, **columns):
    shape = next(iter(columns.values())).shape
    firm, year = np.indices(shape)
    seen = rng.random(shape) > 0.08
    return Panel(firm[seen], year[seen] + 1990, {n: x[seen] for n, x in columns.items()})


def incomes(seed, firms, rho=0.6):
    rng = np.random.default_rng(seed)
    effects = rng.normal(0, 0.15, (firms, 1)) + rng.normal(0, 0.3, 10)
    return panel_with_gaps(rng, y=effects + ar1(rng, firms, 10, rho, 0.1))


MOMENTS = {name: autoregression_moment(name, "y", 2, 0.0) for name in ("persistence", "shock_sd")}


@pytest.mark.parametrize("rho", [0.0, 0.6])
def test_autoregression_recovers_its_parameters(rho):
    result = measure(incomes(0, 8000, rho), MOMENTS, Method("influence"))
    assert result.errors["persistence"] < 0.02
    for name, truth in (("persistence", rho), ("shock_sd", 0.1)):
        assert abs(result.values[name] - truth) < 3 * result.errors[name]


def test_autoregression_standard_errors_match_the_sd_over_panels():
    results = [measure(incomes(seed, 1000), MOMENTS, Method("influence")) for seed in range(60)]
    for name in MOMENTS:
        sd = np.std([result.values[name] for result in results], ddof=1)
        mean_se = np.mean([result.errors[name] for result in results])
        assert mean_se == pytest.approx(sd, rel=0.25)


def test_autoregression_agrees_with_linearmodels():
    panel = incomes(1, 2000)
    fit = Autoregression(panel, panel.column("y"), 2).fit("y")
    result = measure(panel, MOMENTS, Method("influence"))
    assert result.values["persistence"] == pytest.approx(fit.params.iloc[0])
    assert result.errors["persistence"] == pytest.approx(fit.std_errors.iloc[0], rel=0.05)


def test_on_three_years_it_is_the_simple_instrumental_ratio():
    y = ar1(np.random.default_rng(2), 200, 3, 0.5, 1.0) + np.array([0, 5, -2])
    firm, year = np.indices(y.shape)
    panel = Panel(firm.ravel(), year.ravel(), {"y": y.ravel()})
    ratio = np.cov(y[:, 0], y[:, 2] - y[:, 1])[0, 1] / np.cov(y[:, 0], y[:, 1] - y[:, 0])[0, 1]
    assert MOMENTS["persistence"].statistic(panel).value == pytest.approx(ratio)


def test_autoregression_needs_three_consecutive_years():
    frame = pl.DataFrame({"firm": [1, 1, 1, 2, 2], "year": [1, 2, 4, 1, 2], "y": [1, 2, 3, 5, 4]})
    with pytest.raises(InputError, match="three consecutive years"):
        measure(Panel.from_frame(frame), MOMENTS, Method())


def ces(k, h, a, sigma):
    power = (sigma - 1) / sigma
    return (a ** (1 / sigma) * k**power + (1 - a) ** (1 / sigma) * h**power) ** (1 / power)


def test_the_aggregate_and_its_limits():
    k, h = np.array([2.0, 9e8]), np.array([3.0, 1e8])

    def aggregate(sigma):
        return np.exp(log_capital(np.log(k), np.log(h), 0.7, sigma))

    assert aggregate(0.4) == pytest.approx(ces(k, h, 0.7, 0.4))
    assert aggregate(1.0) == pytest.approx(ces(k, h, 0.7, 1.0001), rel=1e-3)
    assert aggregate(0.001) == pytest.approx(np.minimum(k / 0.7, h / 0.3), rel=2e-3)


def revenues(seed, firms, sigma):
    rng = np.random.default_rng(seed)
    z = ar1(rng, firms, 9, 0.7, 0.4)
    # Capital responds to last year's shock, so least squares would be biased.
    size = z[:, :-1] + rng.normal(0, 0.7, (firms, 1))
    k, h = (np.exp(size + ar1(rng, firms, 8, 0.5, 0.5) + level) for level in (0.7, 0.0))
    revenue = np.exp(z[:, 1:] + rng.normal(0, 0.5, 8)) * ces(k, h, 0.68, sigma) ** 0.75
    return panel_with_gaps(rng, revenue=revenue, k=k, h=h)


@pytest.mark.parametrize("sigma", [0.1, 1.5])
def test_revenue_function_recovers_its_parameters(sigma):
    function = RevenueFunction(revenues(0, 3000, sigma))
    fit = function.estimate(sigma)
    assert fit.converged and not fit.on_bound
    for name, truth in (("rho_z", 0.7), ("alpha", 0.75), ("a", 0.68)):
        assert abs(getattr(fit, name) - truth) < 3 * fit.se[name] < 0.08
    assert fit.sigma_z == pytest.approx(0.4, rel=0.03)
    assert fit.objective < 12  # χ² with two degrees of freedom


@pytest.mark.parametrize("lags", [1, 2])
def test_two_steps_agree_with_the_textbook_in_pandas(lags):
    panel = revenues(1, 300, 0.5)
    rows = pl.DataFrame({n: panel.column(n) for n in ("year", "revenue", "k", "h")}).to_pandas()
    rows["firm"] = panel.firm
    levels, instruments = rows, ["k", "h"]
    for n in range(1, lags + 1):
        earlier = levels.assign(year=levels.year + n)
        rows = rows.merge(earlier, on=["firm", "year"], suffixes=("", str(n)))
        instruments += [f"revenue{n}", f"k{n}", f"h{n}"]
    z = np.log(rows[instruments])
    z -= z.groupby(rows.year).transform("mean")

    def scores(p):
        now = np.log(rows.revenue / ces(rows.k, rows.h, p[2], 0.5) ** p[1])
        shock = now - p[0] * np.log(rows.revenue1 / ces(rows.k1, rows.h1, p[2], 0.5) ** p[1])
        return z.mul(shock - shock.groupby(rows.year).transform("mean"), axis=0)

    def solve(weight):
        def objective(p):
            total = scores(p).sum().to_numpy()
            return total @ weight @ total

        return minimize(objective, [0.7, 0.75, 0.68], method="Nelder-Mead", tol=1e-5)

    by_firm = scores(solve(np.eye(len(instruments))).x).groupby(rows.firm).sum().to_numpy()
    second = solve(np.linalg.inv(by_firm.T @ by_firm))
    fit = RevenueFunction(panel, lags).estimate(0.5)
    assert [fit.rho_z, fit.alpha, fit.a] == pytest.approx(second.x, abs=1e-4)
    assert fit.objective == pytest.approx(second.fun, rel=1e-3)


@pytest.mark.parametrize("sigma_is_estimated", [False, True])
def test_the_revenue_functions_influence_predicts_the_effect_of_dropping_firms(sigma_is_estimated):
    rng, firms = np.random.default_rng(0), 4000
    z, k = ar1(rng, firms, 6, 0.7, 0.05), np.exp(ar1(rng, firms, 6, 0.5, 0.5))
    # Instruments in logs identify σ only where log(h / k) is skewed.
    h = k * np.exp(rng.exponential(1.0, k.shape) * rng.choice([0.3, 2], (firms, 1)) - 1)
    columns = {"revenue": np.exp(z) * ces(k, h, 0.68, 0.8) ** 0.75, "k": k, "h": h}
    firm, year = (index.ravel() for index in np.indices(k.shape))

    def statistics(rows):
        panel = Panel(firm[rows], year[rows], {n: x.ravel()[rows] for n, x in columns.items()})
        function, sigma = RevenueFunction(panel), 0.8
        if sigma_is_estimated:  # at the vertex of a parabola through three values of J
            near = [0.79, 0.8, 0.81]
            square, linear, _ = np.polyfit(near, [function.estimate(s).objective for s in near], 2)
            sigma = -linear / (2 * square)
        return function.statistics(sigma, sigma_is_estimated).values()

    whole, dropped = statistics(firm >= 0), [firm % 100 == group for group in range(5)]
    changes = [
        [s.value - w.value for s, w in zip(statistics(~d), whole, strict=True)] for d in dropped
    ]
    predicted = [[-w.influence()[rows].sum() / 0.99 for w in whole] for rows in dropped]
    errors = np.linalg.norm(np.subtract(changes, predicted), axis=0)
    assert np.all(errors <= 0.25 * np.linalg.norm(changes, axis=0))
