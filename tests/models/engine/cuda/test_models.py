"""Whole models on the GPU, against the CPU."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from firmfit.api.common import open_study
from firmfit.models import (
    GeneralProblem,
    bond2009,
    catherine2022,
    hennessy2007,
    lei2023,
    types,
    yi2024,
)
from firmfit.models.engine import bellman, chain, device, firm_problem, frontier
from firmfit.models.engine.entry_exit import Entry
from firmfit.models.engine.risky_debt.continuous import Continuous
from firmfit.models.engine.risky_debt.on_grid import OnGrid
from firmfit.pipeline import solve
from firmfit.stats.model import _covariance
from firmfit.stats.patterns import from_spells
from tests.models.engine import test_entry_exit, test_general, test_long_term_debt, test_shocks

ROOT = Path(__file__).parents[4]
EXAMPLE = ROOT / "examples" / "investment.toml"
LEI = lei2023.Model(rho=0.872, sigma=0.109, psi0=0.056, eta1=0.036, s=0.147)
EXAMPLE_VALUES = {"alpha": 0.6, "rho": 0.6, "sigma": 0.3, "gamma": 1.0, "delta": 0.1}
COARSE_YI = {"delta_k": 0.4, "delta_h": 0.3}  # the grids' steps are a year's depreciation


@pytest.fixture(autouse=True)
def small_grids(monkeypatch):
    monkeypatch.setattr(solve, "_FIRM_YEARS", 1000)
    monkeypatch.setitem(lei2023.GRIDS, "fast", (70, 6))
    monkeypatch.setitem(catherine2022.GRIDS, "fast", (7, 3, 64, 7))
    monkeypatch.setitem(hennessy2007.GRIDS, "fast", (6, 40))
    monkeypatch.setitem(bond2009.GRIDS, "fast", (7, 2, 4, 20))
    monkeypatch.setitem(yi2024.GRIDS, "fast", replace(yi2024.GRIDS["fast"], shock_points=5))
    # Small as they are, these too start from a coarser grid.
    monkeypatch.setattr(firm_problem, "_MIN_STATES_FOR_COARSE_START", 0)


def solved(study, where, parameters):
    parameters = dict(parameters)
    grid = parameters.pop("grid", "fast")
    study = open_study(study, parameters=parameters)
    study = replace(study, grid=grid, simulation=replace(study.simulation, firm_years=20_000))
    return solve.solve_study(study, where, timed=False)


@pytest.mark.parametrize(
    ("study", "parameters"),
    [
        ("lei2023", {}),
        ("lei2023", {"grid": "paper"}),
        ("hennessy2007", {"grid": "paper"}),
        ("catherine2022", {}),
        ("catherine2022", {"e": np.inf}),
        ("hennessy2007", {}),
        ("hennessy2007", {"debt_fee": 0.0109}),
        ("yi2024", COARSE_YI),
        ("bond2009", {"eta": 1.0}),
        (EXAMPLE, EXAMPLE_VALUES),
    ],
    ids=[
        "lei",
        "lei on the grid",
        "hennessy on the grid",
        "catherine",
        "catherine without equity",
        "hennessy",
        "hennessy with a debt fee",
        "yi",
        "bond",
        "example",
    ],
)
def test_a_model_gives_what_it_gives_on_the_cpu(gpu, study, parameters):
    on_gpu, on_cpu = (solved(study, device_name, parameters) for device_name in ("cuda", "cpu"))
    assert on_gpu.moments and on_gpu.moments == pytest.approx(on_cpu.moments, rel=1e-6, abs=1e-9)
    assert on_gpu.aggregates == pytest.approx(on_cpu.aggregates, rel=1e-6, abs=1e-9)
    # From here on no device is chosen, as when a user looks into a result.
    firms, expected = on_gpu.economy.firms, on_cpu.economy.firms
    assert isinstance(firms.policy.value, gpu.xp.ndarray)
    np.testing.assert_allclose(firms.value, expected.value, rtol=1e-6, atol=1e-8)
    np.testing.assert_array_equal(firms.flat_states, expected.flat_states)
    if parameters.get("grid") == "paper":
        np.testing.assert_array_equal(firms.choice, expected.choice)
    np.testing.assert_allclose(firms.chain.mass, expected.chain.mass, atol=1e-9)
    np.testing.assert_array_equal(*(x.chain.simulate(200, 8, 1)[0] for x in (firms, expected)))


def test_entrants_join_the_distribution_and_the_simulation(gpu):
    firms = {}
    for device_name in ("cuda", "cpu"):
        with device.using(device_name):
            problem = LEI.problem(1.0)[0]
            firms[device_name] = replace(problem.solve(), entry=Entry(0.1, (2, 8), (0.3, 0.7)))
    np.testing.assert_allclose(*(x.chain.mass for x in firms.values()), atol=1e-9)
    on_gpu, on_cpu = (x.chain.simulate(200, 8, 1) for x in firms.values())
    assert on_gpu[1][:, 1:].any()
    np.testing.assert_array_equal(on_gpu, on_cpu)


def general(taste):
    shock, grids = test_general.SHOCK, {"capital": test_general.CAPITAL}
    return GeneralProblem(shock, grids, test_general.investing, 0.9, taste).solve()


def with_types():
    shocks = [types([0.8, 1.2], [0.3, 0.7]), test_shocks.SHOCK]
    z = np.outer(shocks[0].values, np.exp(shocks[1].values))
    return test_shocks.economy(shocks, z, "continuous").firms


FORMS = {
    "general": lambda: general(0.0),
    "general, with taste shocks": lambda: general(0.02),
    "exit on a grid": lambda: test_entry_exit.industry(30, "grid").firms,
    "exit with continuous choices": lambda: test_entry_exit.industry(30).firms,
    "long-term debt": lambda: test_long_term_debt.problem(4).solve(),
    "types": with_types,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_what_it_gives_on_the_cpu(gpu, form):
    with device.using("cuda"):
        firms = FORMS[form]()
    expected = FORMS[form]()
    assert isinstance(firms.policy.value, gpu.xp.ndarray)
    np.testing.assert_allclose(firms.value, expected.value, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(firms.chain.mass, expected.chain.mass, atol=1e-7)
    np.testing.assert_array_equal(*(x.chain.simulate(200, 8, 1) for x in (firms, expected)))


def test_results_repeat_to_the_last_bit(gpu):
    first, _, again = (solved("lei2023", "cuda", {"s": s}) for s in (0.2, 0.3, 0.2))
    assert first.moments == again.moments
    assert first.economy.mass.tobytes() == again.economy.mass.tobytes()


@pytest.mark.parametrize(
    ("study", "parameters"),
    [
        ("catherine2022", {"e": np.inf}),
        ("yi2024", COARSE_YI),
        ("bond2009", {"eta": 1.0}),
        ("hennessy2007", {}),
        ("hennessy2007", {"grid": "paper"}),
    ],
    ids=["firm", "two assets", "frontier", "risky debt", "risky debt on the grid"],
)
def test_arrays_stay_on_the_device_between_steps(cupy, monkeypatch, study, parameters):
    with device.using("cuda"):
        cupy.usage.reset()
    loops = []

    def watch(owner, name):
        inner = getattr(owner, name)

        def watched(*arguments, **options):
            cupy.usage.reset()
            result = inner(*arguments, **options)
            loops.append((name, replace(cupy.usage), arguments))
            cupy.usage.reset()
            return result

        monkeypatch.setattr(owner, name, watched)

    watch(bellman, "iterate")
    watch(Continuous, "_bellman_step")
    watch(OnGrid, "_iterate")
    watch(chain, "_recurrent_nodes")
    watch(frontier, "_policy_iteration_start")
    watch(chain.Chain, "_converge")
    shocks = solved(study, "cuda", parameters).economy.firms.shocks
    solver = "_bellman_step" if study == "hennessy2007" else "iterate"
    solvers = {"_iterate"} if "grid" in parameters else {solver}
    assert {name for name, *_ in loops} >= {*solvers, "_converge"}
    for name, usage, arguments in loops:
        assert max(usage.downloads, default=0) <= 1
        if name not in ("_recurrent_nodes", "_converge"):  # which each send up their start
            assert max(usage.uploads, default=0) <= max(*shocks.shape, 16) ** 2
        if name == "iterate":
            # A frontier problem comes with an array by shock and choice, and that has derivatives.
            _, search, value, *_ = arguments
            discount = getattr(search, "grid_search", search).discount
            growth = value if isinstance(discount, float) else discount
            assert 0 < usage.largest <= max(8 * value.size, 2 * growth.size)
        if name == "_iterate":
            # Each state has two outcomes for each shock.
            _, sorted_choices, _, _, value, _ = arguments
            assert usage.launched >= {"expect_interpolated", "frontier_states", "weighted_sum"}
            assert value.size > shocks.size**2
            assert usage.largest <= max(2 * shocks.size * value.size, sorted_choices.order.size)
        if name == "_bellman_step":
            assert usage.launched >= {"expect_interpolated", "local_search", "weighted_sum"}


def test_autocovariances_stay_on_the_device(cupy):
    with device.using("cuda"):
        economy = LEI.economy()
        cupy.usage.reset()
        _covariance(economy, [economy.linear_terms("investment")], from_spells({10: 1}).lag_weights)
    assert "sparse_product" in cupy.usage.launched and max(cupy.usage.downloads) == 1
    assert cupy.usage.uploads.count(economy.mass.size) == 2


def test_the_command_line(gpu, monkeypatch):
    """In a fresh process, which also checks the device on first use."""
    monkeypatch.setattr(
        firm_problem, "_MIN_STATES_FOR_COARSE_START", np.inf
    )  # the same start as in that process
    # Python finds the same CuPy there as here: the real one, or the stand-in.
    path = [str(Path(gpu.xp.__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    settings = [f"--set={name}={value}" for name, value in EXAMPLE_VALUES.items()]
    run = subprocess.run(
        [sys.executable, "-m", "firmfit", "solve", EXAMPLE, *settings, "--device=cuda", "--json"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(path)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    on_gpu = {name: each["value"] for name, each in json.loads(run.stdout)["moments"].items()}
    assert on_gpu == pytest.approx(solved(EXAMPLE, "cpu", EXAMPLE_VALUES).moments, rel=1e-7)
