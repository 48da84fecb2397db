"""Before the GPU is trusted, it must agree with the CPU on a small problem for each search."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import get_args

import numpy as np

from firmfit.models.engine import device
from firmfit.models.engine.ar1 import rouwenhorst
from firmfit.models.engine.entry_exit import Exit
from firmfit.models.engine.firm_problem import FirmProblem
from firmfit.models.engine.fixed_point import bicgstab
from firmfit.models.engine.frontier import FrontierProblem
from firmfit.models.engine.general import GeneralProblem
from firmfit.models.engine.payout import Payout
from firmfit.models.engine.problem import Choices
from firmfit.models.engine.risky_debt.equations import interpolate_rows, running_max
from firmfit.models.engine.two_assets import TwoAssetProblem

_TOLERANCE = 1e-8  # the iterations stop within a hundredth of this


def _problems() -> Iterator[tuple[str, FirmProblem | TwoAssetProblem | FrontierProblem]]:
    """In each, some states are constrained and some are not, and no two choices tie."""
    shocks = [rouwenhorst(0.6, 0.3, 3), rouwenhorst(0.2, 0.1, 2)]
    z = np.exp(shocks[0].values[:, None] + shocks[1].values)[..., None, None]
    k, h = np.geomspace(0.3, 6, 13)[:, None], np.geomspace(0.2, 4, 11)
    debt = k * np.linspace(-0.2, 0.5, 5)

    def cost(stock: np.ndarray) -> np.ndarray:
        current, following = np.ix_(stock.ravel(), stock.ravel())
        return following - 0.8 * current + 0.03 * (following - current) ** 2 / current

    profit = 0.8 * z * k**0.6 - 1.05 * debt
    firm = FirmProblem(shocks, profit, cost(k), 0.9, proceeds=debt)
    yield "firm", replace(firm, issuance_cost=0.1, fixed_issuance_cost=0.01)
    revenue = z * k**0.35 * h**0.25
    yield "two-asset", TwoAssetProblem(shocks, revenue, cost(k), cost(h), 0.9, limit=0.6 * revenue)
    invested, cash = np.linspace(0, 0.4, 19)[:, None], np.linspace(0, 0.6, 7)
    resources, growth = 0.5 * z[..., 0] - 0.38 + 1.09 * cash, 0.8 + 0.25 * invested**0.5
    payout = Payout(fixed=0.01, linear=0.1, quadratic=0.2, tax=0.2, tax_rise=3.0)
    outlay = invested + growth * cash
    yield "frontier", FrontierProblem(shocks, resources, outlay, 0.9, payout, growth)


def _between_points() -> dict[str, np.ndarray]:
    """Net worth lands below, within and above the knots, after both profits and losses."""
    kernels, shock, rng = device.current(), rouwenhorst(0.6, 0.3, 3), np.random.default_rng(0)
    curves = tuple(map(kernels.put, np.sort(rng.normal(size=(2, 3, 9)))))
    accounts = tuple(map(kernels.put, rng.normal(size=(3, 3, 50))))
    transition, z = kernels.put(shock.transition), kernels.put(np.exp(shock.values))
    after_tax = 0.6, 0.8
    expected = kernels.expect_interpolated(transition, z, curves, accounts, after_tax)
    weights = kernels.put(0.2 * rng.random((4, expected.size)))
    indices = kernels.put(rng.integers(expected.size, size=weights.shape, dtype=np.int32))
    total = bicgstab(lambda x: kernels.weighted_sum(weights, indices, x), expected.ravel(), 1e-12)
    return {
        "interpolated values": kernels.get(expected),
        "running maxima": kernels.get(running_max(interpolate_rows(accounts[0], *curves))),
        "value of a policy": np.empty(0) if total is None else kernels.get(total),
    }


def _with_taste_shocks() -> dict[str, np.ndarray]:
    firms = GeneralProblem(
        rouwenhorst(0.6, 0.3, 3),
        {"capital": np.geomspace(0.3, 6, 13)},
        lambda z, k, k_next: np.exp(z) * k**0.6 + 0.8 * k - k_next - 0.3,
        discount=0.9,
        taste_scale=0.01,
        exit=Exit(value=4.0, scale=0.2),
        entrants=np.eye(13)[3],
    ).solve()
    return {"values with taste shocks": firms.value, "distribution with exit": firms.chain.mass}


def _firms_on_device(problem: FirmProblem | TwoAssetProblem | FrontierProblem) -> np.ndarray:
    """What an estimator's evaluation asks of a solution, which on a GPU stays there."""
    token = device.wants_moments_only.set(True)
    try:
        firms = replace(problem, choices="continuous").solve()
    finally:
        device.wants_moments_only.reset(token)
    value = firms.tomorrow(firms.expected_value)
    by_firm = value, firms.above(value, firms.mean(value)), firms.chain.expect_next(value)
    means = [firms.mean(x) for x in (*by_firm, *firms.mass_up_to(firms.today(firms.value)))]
    return np.concatenate([means, np.ravel(firms.chain.simulate(50, 6, seed=0)[0])])


def results() -> dict[str, np.ndarray]:
    """The current device's results, by name. Between them, these use every kernel."""
    arrays: dict[str, np.ndarray] = {}
    for (kind, problem), choices in itertools.product(_problems(), get_args(Choices)):
        firms = replace(problem, choices=choices).solve()
        name = kind if choices == "grid" else f"continuous {kind}"
        arrays |= {
            f"values of the {name} problem": firms.value,
            f"policy of the {name} problem": np.array(firms.choice),
            f"distribution of the {name} problem": firms.chain.mass,
            f"expectations of the {name} problem": firms.chain.expect_next(
                firms.today(firms.value)
            ),
            f"simulation of the {name} problem": firms.chain.simulate(50, 6, seed=0)[0],
        }
    arrays["firms kept on the GPU"] = _firms_on_device(next(_problems())[1])
    return arrays | _between_points() | _with_taste_shocks()


def first_difference(expected: dict[str, np.ndarray], actual: dict[str, np.ndarray]) -> str | None:
    for name, one in expected.items():
        other = actual[name]
        if one.shape != other.shape or not np.allclose(one, other, _TOLERANCE, _TOLERANCE):
            return name
    return None
