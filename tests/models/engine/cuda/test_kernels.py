"""Each kernel, through its launch code, against the CPU's on the same arrays."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse

from firmfit.models import (
    FirmProblem,
    FrontierProblem,
    Payout,
    PayoutTable,
    TwoAssetProblem,
    rouwenhorst,
)
from firmfit.models.engine import cpu, device
from firmfit.models.engine.continuous import ContinuousSearch, Lottery
from firmfit.models.engine.frontier import SortedChoices
from firmfit.models.engine.shocks import Shocks

SHOCK = rouwenhorst(0.5, 0.2, 3)
seeds = st.integers(0, 2**32)


def examples(count):
    return settings(max_examples=count, suppress_health_check=[HealthCheck.function_scoped_fixture])


class Numbers:
    """Random arrays. Coarse ones add up without rounding, so ties and exact limits are common."""

    def __init__(self, seed, coarse):
        self.rng, self.coarse = np.random.default_rng(seed), coarse

    def __call__(self, *shape, holes=0.0, hole=np.inf):
        values = self.rng.normal(size=shape)
        values = np.round(4 * values) / 4 if self.coarse else values
        return np.where(self.rng.random(shape) < holes, hole, values)


def maximised(kernels, prepare, expected):
    with device._using_kernels(kernels):
        value = kernels.xp.empty(expected.shape)
        choice = kernels.xp.empty(expected.shape, dtype=np.int32)
        prepare(Shocks(SHOCK)).maximise(kernels.put(expected), value, choice)
    return kernels.get(value), kernels.get(choice)


def assert_same_search(actual, on_cpu, objective, coarse):
    """worth[shock, state, choice] is what brute force gives."""
    (value, choice), feasible = actual, on_cpu[0] > -np.inf
    assert choice.min() >= 0 and choice.max() < objective.shape[2]
    chosen = np.take_along_axis(objective, choice[..., None], axis=2)[..., 0]
    for other in (on_cpu[0], objective.max(axis=2), chosen):
        np.testing.assert_allclose(value, other, rtol=1e-13, atol=1e-13)
    if not coarse:
        np.testing.assert_array_equal(choice[feasible], on_cpu[1][feasible])


@examples(150)
@given(
    seeds,
    st.booleans(),
    st.integers(1, 45),
    st.integers(1, 7),
    st.sampled_from([0.0, 0.25, 3.0, np.inf]),
    st.sampled_from([0.0, 0.5]),
    st.sampled_from([0.0, 0.3, 0.9]),
)
def test_firm_search(gpu, seed, coarse, ks, bs, linear, fixed, holes):
    draw = Numbers(seed, coarse)
    # Each array has its own rows for some seeds, and shares one between the shocks for others.
    row_counts = draw.rng.choice([1, 3], 4)
    resources, cost = draw(row_counts[0], ks, bs) - 1, draw(row_counts[1], ks, ks, holes=holes)
    proceeds, allowed = (
        np.sort(draw(row_counts[2], ks, bs)),
        draw(row_counts[3], ks, bs, holes=holes) < np.inf,
    )
    problem = FirmProblem(SHOCK, resources, cost, 0.5, proceeds, allowed, linear, fixed)
    expected = 4 * draw(3, ks * bs)

    dividend = resources[..., None, None] - cost[:, :, None, :, None] + proceeds[:, None, None]
    with np.errstate(invalid="ignore"):
        paid = np.where(dividend >= 0, dividend, (1 + linear) * dividend - fixed)
    continuation = np.where(allowed, 0.5 * expected.reshape(3, ks, bs), -np.inf)
    objective = (paid + continuation[:, None, None]).reshape(3, ks * bs, -1)
    actual, on_cpu = (maximised(kernels, problem.budget, expected) for kernels in (gpu, cpu))
    assert_same_search(actual, on_cpu, objective, coarse)


@examples(150)
@given(seeds, st.booleans(), st.integers(1, 9), st.integers(1, 35), st.sampled_from([0, 0.3, 0.9]))
def test_two_asset_search(gpu, seed, coarse, ks, hs, holes):
    draw = Numbers(seed, coarse)
    row_counts = draw.rng.choice([1, 3], 5)
    resources, limit = draw(row_counts[0], ks, hs), 2 * draw(row_counts[1], ks, hs, holes=0.1) - 1
    limit = limit + np.where(draw.rng.random(limit.shape) < 0.1, -1e3, 0)
    limit[limit < -100] = -np.inf
    cost_k, cost_h = (
        draw(row_counts[2], ks, ks, holes=holes),
        draw(row_counts[3], hs, hs, holes=holes),
    )
    allowed = draw(row_counts[4], ks, hs, holes=holes) < np.inf
    problem = TwoAssetProblem(SHOCK, resources, cost_k, cost_h, 0.5, limit, allowed)
    expected = 8 * draw(3, ks * hs)

    outlay = cost_k[:, :, None, :, None] + cost_h[:, None, :, None, :]
    paid = np.where(outlay <= limit[..., None, None], resources[..., None, None] - outlay, -np.inf)
    continuation = np.where(allowed, 0.5 * expected.reshape(3, ks, hs), -np.inf)
    objective = (paid + continuation[:, None, None]).reshape(3, ks * hs, -1)
    actual, on_cpu = (maximised(kernels, problem.outlays, expected) for kernels in (gpu, cpu))
    assert_same_search(actual, on_cpu, objective, coarse)


PAYOUTS = [
    Payout(),
    Payout(linear=np.inf, tax=0.25),
    Payout(fixed=0.5, linear=0.1, quadratic=0.3, tax=0.3, tax_rise=2.0),
    Payout(fixed=0.125, linear=0.25, quadratic=0.125, on_gross=True),
    PayoutTable([-1.5, -0.5, 0, 0.25, 2], [-4, -1, -0.75, 0.5, 1]),
]


@examples(150)
@given(
    seeds,
    st.booleans(),
    st.integers(1, 60),
    st.integers(1, 300),
    st.sampled_from(PAYOUTS),
    st.sampled_from([0, 0.3, 1]),
)
def test_frontier_search(gpu, seed, coarse, states, choices, payout, holes):
    draw = Numbers(seed, coarse)
    rows, outlay, resources = np.array([1, 0, 1]), draw(2, choices, holes=holes), draw(3, states)
    # Dearer choices mostly promise more, which makes the frontier long.
    noise = draw(3, choices, holes=0.1, hole=-np.inf) / draw.rng.choice([2, 64])
    continuation = np.minimum(outlay[rows], 9) + noise
    flow = resources[..., None] - outlay[rows][:, None]
    objective = (
        np.where(flow > -np.inf, payout(np.maximum(flow, -99)), flow) + continuation[:, None]
    )

    def best(kernels):
        with device._using_kernels(kernels):
            return SortedChoices.of(outlay, rows, payout).best(resources, continuation)

    actual, on_cpu = best(gpu), best(cpu)
    assert not actual[1][actual[0] == -np.inf].any()
    assert_same_search(actual, on_cpu, objective, coarse)


def both(gpu, run, *arrays):
    """What `run` gives on each device, from its own copies of the arrays."""
    return [run(kernels, *(kernels.put(x.copy()) for x in arrays)) for kernels in (gpu, cpu)]


@examples(40)
@given(seeds, st.booleans(), st.integers(1, 5), st.integers(2, 30), st.integers(1, 70))
def test_expect_interpolated(gpu, seed, coarse, shocks, points, choices):
    """Coarse knots repeat, and net worth often lands exactly on one."""
    draw = Numbers(seed, coarse)
    probability, z = draw(shocks, shocks), draw(shocks)
    knots, values = np.sort(draw(shocks, points)), draw(shocks, points)
    book_equity, output, costs = draw(3, shocks, 2, choices)
    book_equity[0, 0, 0] = np.nan

    def run(kernels, transition, z, knots, values, *accounts):
        curves = knots, values
        return kernels.get(
            kernels.expect_interpolated(transition, z, curves, accounts, (0.5, 0.75))
        )

    income = z[:, None, None, None] * output - costs
    continuation = list(
        map(np.interp, book_equity + np.minimum(0.5 * income, 0.75 * income), knots, values)
    )
    actual, on_cpu = both(gpu, run, probability, z, knots, values, book_equity, output, costs)
    np.testing.assert_array_equal(actual, on_cpu)
    np.testing.assert_allclose(
        actual, np.einsum("st,tsab->sab", probability, continuation), atol=1e-12
    )


@examples(25)
@given(seeds, st.integers(1, 9), st.integers(1, 300), st.integers(1, 300))
def test_weighted_sum(gpu, seed, terms, rows, columns):
    rng = np.random.default_rng(seed)
    weights, values = rng.normal(size=(terms, rows)), rng.normal(size=columns)
    indices = rng.integers(columns, size=weights.shape, dtype=np.int32)

    def run(kernels, *arrays):
        return kernels.get(kernels.weighted_sum(*arrays))

    actual, on_cpu = both(gpu, run, weights, indices, values)
    np.testing.assert_array_equal(actual, on_cpu)
    np.testing.assert_allclose(actual, (weights * values[indices]).sum(axis=0), atol=1e-12)


policies = st.tuples(seeds, st.integers(1, 5), st.integers(1, 300))


def policy(seed, shocks, nodes):
    rng = np.random.default_rng(seed)
    popular = rng.integers(nodes, size=1 + nodes // 3, dtype=np.int32)
    return rng, rng.choice(popular, (shocks, nodes))


@examples(25)
@given(seeds, st.tuples(*[st.integers(1, 9)] * 4), st.sampled_from([np.float32, np.float64]))
def test_apply_matrix(gpu, seed, sizes, dtype):
    blocks, rows, points, columns = sizes
    rng = np.random.default_rng(seed)

    def run(kernels, matrix, values):
        kernels.apply_matrix(
            matrix, values, out := kernels.xp.empty((blocks, rows, columns), dtype=dtype)
        )
        return kernels.get(out)

    arrays = rng.random((rows, points), dtype), rng.random((blocks, points, columns), dtype)
    np.testing.assert_allclose(*both(gpu, run, *arrays), rtol=10 * np.finfo(dtype).eps)


@examples(30)
@given(policies, st.sampled_from(["dd", "ff", "df"]), st.booleans())
def test_policy_step(gpu, case, types, shared):
    rng, successor = policy(*case)
    flow, expected = (rng.random(successor.shape, np.dtype(letter)) for letter in types)
    discount = rng.random((1, 1) if shared else successor.shape, flow.dtype)

    def run(kernels, *arrays):
        kernels.policy_step(*arrays, out := kernels.xp.empty_like(arrays[0]))
        return kernels.get(out)

    np.testing.assert_array_equal(*both(gpu, run, flow, discount, expected, successor))


@examples(25)
@given(policies)
def test_move_mass_adds_in_the_same_order_as_the_cpu(gpu, case):
    rng, successor = policy(*case)

    def run(kernels, mass, successor):
        kernels.move_mass(
            mass, kernels.prepare_moves(successor), out := kernels.xp.empty_like(mass)
        )
        return kernels.get(out)

    np.testing.assert_array_equal(*both(gpu, run, rng.random(successor.shape), successor))


@examples(25)
@given(policies)
def test_mark_and_restrict(gpu, case):
    rng, successor = policy(*case)
    new, old = rng.normal(size=(2, *successor.shape))
    new[rng.random(new.shape) < 0.2] = -np.inf

    def run(kernels, new, old, successor):
        chosen = kernels.mark_successors(successor, new.shape[1])
        nodes, rank = kernels.xp.flatnonzero(chosen), kernels.xp.cumsum(chosen) - 1
        restricted = kernels.restrict_to(new, old, successor, nodes, rank.astype(np.int32), 0.3)
        return [kernels.get(x) for x in (chosen, *restricted)]

    for actual, on_cpu in zip(*both(gpu, run, new, old, successor), strict=True):
        np.testing.assert_array_equal(actual, on_cpu, strict=True)


@pytest.mark.parametrize("nodes", [1, 77, 20_000])
def test_bellman_residual(gpu, nodes):
    rng = np.random.default_rng(nodes)
    new, old = rng.normal(size=(2, 3, nodes))
    new[rng.random(new.shape) < 0.2] = -np.inf
    actual, on_cpu = both(gpu, lambda kernels, *x: kernels.bellman_residual(*x), new, old)
    assert actual == on_cpu
    new[0, 0] = np.nan
    assert np.isnan(gpu.bellman_residual(gpu.put(new), gpu.put(old))[0])


@examples(25)
@given(seeds, st.lists(st.integers(1, 5), min_size=1, max_size=3), st.integers(1, 200))
def test_simulate_paths(gpu, seed, shape, firms):
    rng, successor = policy(seed, np.prod(shape), 7)
    # Eighths make some draws fall exactly on a boundary.
    cumulative = np.sort(rng.integers(9, size=(len(shape), max(shape), max(shape)))) / 8
    draws = rng.integers(8, size=(firms, 6, len(shape))) / 8
    initial = rng.integers(successor.size, size=(firms, 6))
    initial[:, 1:][rng.random((firms, 5)) < 0.8] = -1
    arrays = successor, cumulative, np.array(shape), draws, initial
    paths = both(gpu, lambda kernels, *x: kernels.get(kernels.simulate_paths(*x)), *arrays)
    np.testing.assert_array_equal(*paths)


@examples(40)
@given(seeds, st.integers(1, 9), st.booleans(), st.sampled_from([0.0, 0.3]))
def test_with_derivatives(gpu, seed, points, by_outlay, holes):
    draw = Numbers(seed, coarse=True)
    values, rows = draw(3, 4, points, holes=holes, hole=-np.inf), np.array([1, 0, 1], np.int32)
    outlay = -np.sort(draw(2, 4, points)) if by_outlay else None
    actual = gpu.with_derivatives(
        gpu.put(values), gpu.put(outlay) if by_outlay else None, gpu.put(rows)
    )
    np.testing.assert_array_equal(gpu.get(actual), cpu.with_derivatives(values, outlay, rows))


@examples(40)
@given(seeds, st.integers(1, 4), st.integers(1, 4), st.sampled_from([np.float32, np.float64]))
def test_lottery_step(gpu, seed, ks, bs, dtype):
    """Interpolation is exact for a plane."""
    rng = np.random.default_rng(seed)
    x, y = rng.random((2, 3, 5)) * np.array([ks - 1, bs - 1])[:, None, None]
    plane = np.tile((2 * np.arange(ks)[:, None] - np.arange(bs)).ravel(), (3, 1))
    flow, discount = rng.random((2, 3, 5))
    for kernels in (cpu, gpu):
        out, lottery = (
            kernels.xp.empty(x.shape, dtype),
            Lottery.at(*map(kernels.put, (x, y)), (ks, bs), dtype),
        )
        inputs = (kernels.put(array.astype(dtype)) for array in (flow, discount, plane))
        kernels.lottery_step(*inputs, lottery, out)
        np.testing.assert_allclose(kernels.get(out), flow + discount * (2 * x - y), atol=1e-5)


@examples(20)
@given(seeds)
def test_sparse_product(gpu, seed):
    draw = Numbers(seed, coarse=True)
    matrix, vector = sparse.csr_array(draw(7, 5, holes=0.6, hole=0.0)), draw(5)
    for kernels in (cpu, gpu):
        parts, out = (matrix.indptr, matrix.indices, matrix.data), kernels.xp.empty(7)
        kernels.sparse_product(tuple(map(kernels.put, parts)), kernels.put(vector), out)
        np.testing.assert_array_equal(kernels.get(out), matrix @ vector)


@examples(60)
@given(
    seeds,
    st.sampled_from([0.0, 0.3]),
    st.sampled_from(
        [
            # Where one is linear, a state takes its neighbour's choice, which may be another peak.
            Payout(),
            Payout(fixed=0.05, linear=0.1, tax=0.2),
            Payout(linear=np.inf),
            Payout(linear=np.inf, tax=0.1, tax_rise=1.0),
            Payout(fixed=0.1, linear=0.2, quadratic=0.1, tax=0.2, tax_rise=2.0),
            Payout(linear=0.1, quadratic=0.2, on_gross=True, tax=0.3, tax_rise=0.5),
            PayoutTable([-2, -0.2, 0, 1, 3], [-3, -0.5, 0, 1, 2]),
        ]
    ),
)
def test_local_search_on_rough_arrays(gpu, seed, holes, payout):
    draw, actual = Numbers(seed, coarse=False), []
    outlay = draw(3, 7, 6, holes=holes) / 4 + np.linspace(-1, 1, 7)[:, None] + np.linspace(0, 1, 6)
    problem = FrontierProblem(SHOCK, draw(3, 6), outlay, 0.9, payout, 1 + draw(3, 7, 6) / 20)
    expected = draw(3, 6) / 4 + 2 * np.sqrt(np.arange(6))
    for kernels in (cpu, gpu):
        with device._using_kernels(kernels):
            search = ContinuousSearch(problem.search(Shocks(SHOCK)))
            value, successor = kernels.xp.empty((3, 6)), kernels.xp.empty((3, 6), np.int32)
            for scale in (1.0, 1.3):  # the second step starts from the first one's positions
                search.maximise(kernels.put(scale * expected), value, successor)
            search.refine_between_lines()
        actual.append(np.array([kernels.get(regime.optimum) for regime in search.regimes]))
    feasible = np.broadcast_to(actual[0][:, :1] > -np.inf, actual[0].shape)
    np.testing.assert_allclose(actual[1][:, 0], actual[0][:, 0], atol=1e-11)
    np.testing.assert_allclose(actual[1][feasible], actual[0][feasible], atol=1e-9)
