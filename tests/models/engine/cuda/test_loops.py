"""The loops that test convergence on the GPU."""

import numpy as np
import pytest

from firmfit.models.engine import bellman, device
from firmfit.models.engine.ar1 import rouwenhorst
from firmfit.models.engine.fixed_point import bicgstab
from firmfit.models.engine.shocks import Shocks


@pytest.mark.parametrize("tolerance", [0.3, 1e-3, 1e-12])
def test_bicgstab_stops_where_the_cpu_stops(gpu, tolerance):
    rng = np.random.default_rng(0)
    weights, b = 0.4 * rng.random((4, 40)), rng.normal(size=40)
    indices = rng.integers(40, size=(4, 40), dtype=np.int32)
    matrix = np.zeros((40, 40))
    np.add.at(matrix, (np.arange(40), indices), weights)
    moves = gpu.put(weights), gpu.put(indices)
    x = gpu.get(bicgstab(lambda x: gpu.weighted_sum(*moves, x), gpu.put(b), tolerance))
    assert np.linalg.norm(b + matrix @ x - x) < tolerance * np.linalg.norm(b)
    np.testing.assert_allclose(x, bicgstab(matrix.dot, b, tolerance), atol=1e-7)


def test_bicgstab_without_a_solution_or_with_nothing_to_solve(gpu):
    b = gpu.put(np.arange(4.0))
    assert bicgstab(lambda x: x, b) is None and bicgstab(lambda x: np.nan * x, b) is None
    assert not gpu.get(bicgstab(lambda x: x / 2, 0 * b)).any()
    np.testing.assert_allclose(gpu.get(bicgstab(lambda x: x / 2, b)), [0, 2, 4, 6])


@pytest.mark.parametrize(
    ("discount", "beta", "tolerance"),
    [(0.9, 0.9, 0.1), (0.9, 0.9, 1e-4), (0.9, 0.0, 1e-3), (0.999, 0.0, 1e-9), (3.0, 0.0, 1e-3)],
    ids=["soon", "later", "no common discount", "never", "explodes"],
)
def test_howard_steps_stop_where_the_cpu_stops(gpu, discount, beta, tolerance):
    rng, results = np.random.default_rng(0), []
    arrays = rng.random((3, 9), np.float32), np.full((1, 1), discount, np.float32)
    arrays += (rng.integers(9, size=(3, 9), dtype=np.int32),)
    for kernels in (device.current(), gpu):
        flow, factor, successor = map(kernels.put, arrays)

        def step(flow, expected, out, kernels=kernels, factor=factor, successor=successor):
            kernels.policy_step(flow, factor, expected, successor, out)

        shocks = Shocks(rouwenhorst(0.9, 0.3, 3))
        results.append(kernels.get(bellman.howard_steps(shocks, flow, step, beta, tolerance)))
    np.testing.assert_allclose(*results, rtol=2e-5)
