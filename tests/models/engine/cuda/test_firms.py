"""An estimator's evaluation keeps its firms on the GPU, and only sums come back."""

import operator
from dataclasses import replace

import numpy as np
import pytest

from firmfit.errors import InputError
from firmfit.models import hennessy2007, lag, lei2023
from firmfit.models.engine import device
from firmfit.models.engine.entry_exit import Entry
from firmfit.models.engine.gpu_array import GpuArray, is_on_gpu
from firmfit.stats.definition import Moment
from firmfit.stats.gmm import Autoregression
from firmfit.stats.gmm_on_gpu import autoregression
from firmfit.stats.model import Simulation, model_moments
from firmfit.stats.panel import Panel
from firmfit.stats.patterns import observed_pattern
from tests.models.engine.cuda.test_batch import small

LEI = lei2023.Model(rho=0.872, sigma=0.109, psi0=0.056, eta1=0.036, s=0.147, grid="coarse")


def both(solve):
    with device.using("cuda"):
        on_gpu = device.for_moments_only(solve)
    return on_gpu, solve()


@pytest.mark.parametrize("number", range(3), ids=["firm", "two assets", "frontier"])
def test_each_array_by_firm_is_the_cpus(gpu, number):
    """The two-asset problem gets infeasible states, and the other two have several regimes."""

    def solve():
        _, problem = list(device.cuda("check")._problems())[number]
        if number == 1:
            k, h = np.ogrid[:13, :11]
            problem = replace(problem, limit=np.where(abs(k - h) < 6, problem.limit, -np.inf))
        return replace(problem, choices="continuous").solve()

    def arrays(firms):
        rng, paid = np.random.default_rng(0), np.maximum(firms.dividend, 0)
        by_state = rng.random(firms.shocks.shape + firms.grid)
        return [
            *vars(firms.chain.states).values(),
            *(firms.chain.nodes, firms.chain.mass, *firms.positions, firms.expected_value),
            *(firms.today(by_state), firms.today(firms.value), firms.tomorrow(by_state)),
            *(firms.tomorrow(firms.expected_value), firms.chosen(rng.random(firms.choices))),
            *(firms.above(paid, 0), firms.above(paid, 0.1), firms.chain.expect_next(paid)),
            *firms.mass_up_to(firms.today(by_state.round(1))),
            firms.chain.simulate(100, 6, seed=1)[0],
        ]

    on_gpu, on_cpu = map(arrays, both(solve))
    assert all(map(is_on_gpu, on_gpu))
    for found, expected in zip(on_gpu, on_cpu, strict=True):
        np.testing.assert_allclose(np.asarray(found), expected, rtol=1e-6, atol=1e-9)


MOMENTS = {
    "on the GPU": [
        Moment("mean", "investment"),
        Moment("slope", "investment", on="leverage", controls=["sales"]),
        Moment("coefficient", "investment", on="intercept", regressors=["sales", "sales^2"]),
        Moment("autocorr", "investment", absorb=["firm"]),
        Moment("share", "investment", above=0.05, below=0.2),
        Moment("quantile", "investment", q=0.3),
        Moment("quantile", "equity_issuance", q=0.1),
        Moment("corr", "growth_1y", on="growth_5y"),
    ],
    "on the host": [
        Moment("skewness", "investment"),
        Moment("sd", "investment", trim=0.05),
        Moment("mean", "investment", weight="sales", where=["leverage > 0.1"]),
        Moment("autocorr", "growth_1y", absorb=["firm"]),
        Moment("mean", "undefined"),
        Moment("share", "undefined", above=0.2),
    ],
}


@pytest.mark.parametrize("where", MOMENTS)
def test_moments_are_the_cpus(gpu, where):
    def measure():
        economy = LEI.economy()
        x = economy.variables["investment"]
        undefined = np.where(x > 0.05, x, np.nan)
        economy = replace(economy, variables={**economy.variables, "undefined": undefined})
        moments = {str(n): moment for n, moment in enumerate(MOMENTS[where])}
        return model_moments(economy, moments, Simulation(2000)).values

    usage = getattr(gpu.xp, "usage", None)  # only the stand-in counts
    with device.using("cuda"):
        usage and usage.reset()
    on_gpu, on_cpu = both(measure)
    assert len(on_cpu) == len(MOMENTS[where])
    assert on_gpu == pytest.approx(on_cpu, rel=1e-6, abs=1e-9)
    assert not usage or (max(usage.downloads) == 1) == (where == "on the GPU")


@pytest.mark.parametrize("study", ["lei2023", "catherine2022", "yi2024", "bond2009"])
def test_only_single_numbers_come_back(cupy, study):
    function, [point] = small(study, 1)
    if study == "yi2024":  # the grids' steps are a year's depreciation
        function = replace(function, fixed=function.fixed | {"delta_k": 0.4, "delta_h": 0.3})
    with device.using("cuda"):
        cupy.usage.reset()
    moments = function(point)
    assert max(cupy.usage.downloads) == 1
    assert cupy.usage.synchronisations < 30 * 16 / 2  # a batch waits as often as its slowest point
    assert moments == pytest.approx(replace(function, device="cpu")(point), rel=1e-6, abs=1e-9)


def unbalanced_panel():
    """Income by (year, firm), with late starts and gaps, and the same as a Panel."""
    rng = np.random.default_rng(0)
    income = rng.normal(size=(9, 60)).cumsum(axis=0)
    income[(rng.random(income.shape) < 0.15) | (np.arange(9)[:, None] < np.arange(60) % 4)] = np.nan
    firm, year = np.nonzero(~np.isnan(income.T) | (rng.random(income.T.shape) < 0.5))
    return income, Panel(firm, 1990 + year, {"income": income[year, firm]})


@pytest.mark.parametrize("lags", [1, 3])
@pytest.mark.parametrize("estimand", ["persistence", "shock_sd"])
def test_the_autoregression_is_the_hosts(gpu, estimand, lags):
    income, panel = unbalanced_panel()
    expected = Autoregression(panel, panel.column("income"), lags).sums(estimand).value
    assert autoregression(estimand, lags, gpu.put(income), device.read) == pytest.approx(expected)


def test_collinear_instruments_are_left_to_the_host(gpu):
    income = np.random.default_rng(0).normal(size=(6, 40))
    for values in (income[:, :2], income[:2], 0 * income + 0.1):
        assert autoregression("persistence", 2, gpu.put(values), device.read) is None


@pytest.mark.parametrize("has_pattern", [False, True])
def test_only_sums_by_year_come_back_with_risky_debt(cupy, has_pattern):
    function, [point] = small("hennessy2007", 1)
    if has_pattern:
        names, panel = ("autocorr_income", "sd_income_shock"), unbalanced_panel()[1]
        patterns = {name: observed_pattern(function.definitions[name], panel) for name in names}
        function = replace(function, simulation=replace(function.simulation, patterns=patterns))
    with device.using("cuda"):
        cupy.usage.reset()
    moments = function(point)
    assert max(cupy.usage.downloads) == (7 if has_pattern else 12)
    assert moments == pytest.approx(replace(function, device="cpu")(point), rel=1e-6, abs=1e-9)


def test_each_array_with_risky_debt_is_the_cpus(cupy):
    model = hennessy2007.Model(0.627, 0.598, 0.091, 4e-4, 0.104, 0.732, 0.118, 0.684, 0.01)

    def arrays(economy):
        firms = economy.firms
        return [
            *(*vars(firms.moves).values(), *economy.variables.values(), economy.mass),
            *(firms.tomorrow(x) for x in firms.at_edge.values()),
            *(firms.today(firms.value), firms.chain.simulate(100, 6, seed=1)[0]),
        ]

    economies = both(replace(model, grid="coarse").economy)
    on_gpu, on_cpu = map(arrays, economies)
    assert all(map(is_on_gpu, on_gpu))
    for found, expected in zip(on_gpu, on_cpu, strict=True):
        np.testing.assert_allclose(np.asarray(found), expected, rtol=1e-6, atol=1e-9)
    np.testing.assert_array_equal(*(x.firms.choice for x in economies))
    entered = [replace(x.firms, entry=Entry(0.1, (2, 8), (0.3, 0.7))) for x in economies]
    np.testing.assert_allclose(*(x.mean(x.equity_value) for x in entered), rtol=1e-6)


def test_a_solution_that_is_given_entrants(gpu):
    def solve():
        firms = replace(LEI.problem(1.0)[0].solve(), entry=Entry(0.1, (2, 8), (0.3, 0.7)))
        value = firms.today(firms.value) + firms.tomorrow(firms.expected_value)
        return [firms.mean(value), firms.mean(firms.above(value, firms.mean(value)))]

    np.testing.assert_allclose(*both(solve), rtol=1e-6)


def assigned(x):
    same, view = x, x[1:]
    x += 1
    view[0] = 7
    same[x > 6] *= 2
    return x


@pytest.mark.parametrize(
    ("code", "stays"),
    [
        (lambda x: np.log(2 * x**2 + np.arange(4.0)) / np.float64(3), True),
        (lambda x: np.where((x > 0) & ~(x == 2), np.clip(x, 0, 1), np.nan), True),
        (lambda x: operator.iadd(x, 1), True),
        (lambda x: [x.min(), x.max(), (x > 2).any(), np.einsum("i,i", x, x > 0)], True),
        (lambda x: operator.iadd(np.ones(4), x), False),
        (lambda x: np.column_stack([x, np.sin(x)]).T @ x, False),
        (lambda x: np.interp(x, [0, 1], [3, 4]) + np.median(a=x) + x.std() + sum(x), False),
        (lambda x: np.arange(4)[x > 0], False),
        (lambda x: np.add.accumulate(x) + np.clip(x, None, 1) + np.where(x > 2)[0], False),
        (lambda x: x + [1, 2, 3, 4], False),  # noqa: RUF005
        (assigned, False),
    ],
)
def test_a_gpu_array_behaves_as_numpys(cupy, code, stays):
    values = np.array([-1.0, 0.5, 2.0, 3.0])
    shared = cupy.asarray(values)
    result = code(GpuArray(shared))
    assert (max(cupy.usage.downloads, default=1) == 1) == stays
    np.testing.assert_array_equal(np.asarray(result), code(values.copy()))
    np.testing.assert_array_equal(shared.get(), values)


def test_lags_of_a_gpu_array_stay_formulas(cupy):
    x = GpuArray(cupy.ones(3))
    assert all(type(y) is type(lag(x)) for y in (x - lag(x), np.where(x > 0, x, lag(x))))


def test_a_model_that_needs_numpys_own_arrays_runs_again_and_says_so(gpu, caplog):
    def model():
        capital = LEI.economy().variables["capital"]
        if not isinstance(capital, np.ndarray):
            raise InputError("TypingError, in the model's file")
        return capital

    device._say_that_models_are_solved_twice.cache_clear()
    np.testing.assert_allclose(*both(model))
    assert "each point is solved again" in caplog.text
