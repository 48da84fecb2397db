"""The search on a grid beside its peers, on one thread and on all, and as its grid grows.

    python benchmarks/solver.py

Each case runs in a fresh process, so that its peak memory is its own. A time is the best of a
few, from parameters to a converged policy, after compilation. QuantEcon needs about 9 GB.
"""

import json
import sys
import time
from dataclasses import replace

import numba
import numpy as np
from peers import best_of
from pipeline import run

from firmfit.models import catherine2022, lei2023
from firmfit.models.engine.cpu import threads
from firmfit.papers import catalog

COLLATERAL = catalog.built_in("catherine2022").values
SMALL = 51, 2, 128, 12
LEI = lei2023.Model(**catalog.built_in("lei2023").values, grid="paper")


def ours(paper, grid, thread_count=0):
    study = catalog.built_in(*paper.split())
    values, seconds = study.all_values(), []
    study.require_model().economy(values, "fast")
    with threads.limited_to(int(thread_count) or threads.count()):
        while len(seconds) < 2 or (sum(seconds) < 3 and len(seconds) < 10):
            start = time.perf_counter()
            firms = study.require_model().economy(values, grid, **study.prices).firms
            seconds.append(firms.finished_at - start)
            states, firms = firms.states, None
    return {"states": states, "seconds": min(seconds)}


def collateral(*points):
    """Catherine's model on these points, laid out like `fine`, with choices on the grid."""
    catherine2022.GRIDS["fine"] = tuple(map(int, points))
    problem = catherine2022.Model(**COLLATERAL, grid="fine").problem()[0]
    return replace(problem, choices="grid")


def scaled(*points):
    collateral(*SMALL).solve()
    seconds, states = best_of(3, lambda: collateral(*points).solve().states)
    return {"states": states, "seconds": seconds}


def quantecon():
    """Lei's problem in DiscreteDP's sparse form, by its quickest method. Set-up is not timed."""
    from quantecon.markov import DiscreteDP
    from scipy import sparse

    problem, _ = LEI.problem(wage=1.114)
    chances, (shocks, capitals, debts) = problem.shocks.transition, problem.resources.shape
    nodes = capitals * debts
    outlay = (problem.cost[:, :, None] - problem.proceeds[0]).reshape(capitals, 1, nodes)
    reward = problem.resources[..., None] - outlay
    reward += problem.issuance_cost * np.minimum(reward, 0)
    closing = chances @ problem.exit_value.reshape(shocks, nodes)
    reward += problem.discount * problem.exit_rate * closing[:, None, None]
    state = np.repeat(np.arange(shocks * nodes, dtype=np.int32), nodes)
    action = np.tile(np.arange(nodes, dtype=np.int32), shocks * nodes)
    columns = (action[:, None] + nodes * np.arange(shocks, dtype=np.int32)).ravel()
    starts = np.arange(0, len(columns) + 1, shocks, dtype=np.int32)
    moves = sparse.csr_matrix((np.repeat(chances, nodes**2, axis=0).ravel(), columns, starts))
    peer = DiscreteDP(
        reward.ravel(), moves, problem.discount * (1 - problem.exit_rate), state, action
    )
    peer.bellman_operator(np.zeros(shocks * nodes))
    peer.compute_greedy(np.zeros(shocks * nodes))
    timed = [
        best_of(1, lambda method=method: peer.solve(method, epsilon=1e-8))
        for method in ("policy_iteration", "modified_policy_iteration")
    ]
    seconds, result = min(timed, key=lambda pair: pair[0])
    gap = np.abs(result.v - problem.solve().value.ravel()).max()
    return {"states": len(result.v), "seconds": seconds, "gap": gap}


@numba.njit(parallel=True)
def _try_every_choice(resources, cost, proceeds, later, price, value, choice):
    shocks, capitals, debts = resources.shape
    for row in numba.prange(shocks * capitals):
        s, k = row // capitals, row % capitals
        for b in range(debts):
            top, at = -np.inf, 0
            for to in range(capitals):
                left = resources[s, k, b] - cost[k, to]
                for debt in range(debts):
                    dividend = left + proceeds[to, debt]
                    total = min(dividend, price * dividend) + later[s, to, debt]
                    if total > top:
                        top, at = total, to * debts + debt
            value[s, k, b], choice[s, k, b] = top, at


def brute_force():
    """Catherine's model on a small grid, with 30 Howard steps after each search."""
    problem = collateral(*SMALL)
    exact, chances = problem.solve().value, np.kron(*(s.transition for s in problem.shocks))
    shape = len(chances), *exact.shape[2:]
    resources, closing, allowed = (
        np.broadcast_to(array, exact.shape).reshape(shape).copy()
        for array in (problem.resources, problem.exit_value, problem.feasible)
    )

    def continuation(value):
        mixed = (1 - problem.exit_rate) * value + problem.exit_rate * closing
        return problem.discount * np.tensordot(chances, mixed, 1)

    def solve(iterations=100):
        value, new, choice = np.zeros(shape), np.empty(shape), np.empty(shape, dtype=int)
        for _ in range(iterations):
            later = np.where(allowed, continuation(value), -np.inf)
            arrays = resources, problem.cost, problem.proceeds, later
            _try_every_choice(*arrays, 1 + problem.issuance_cost, new, choice)
            if np.abs(new - value).max() <= 1e-10 * np.abs(new).max():
                break
            flat = choice + later[0].size * np.arange(len(later))[:, None, None]
            flow, value = new - later.take(flat), new.copy()
            for _ in range(30):
                value = flow + continuation(value).take(flat)
        return new

    solve(iterations=1)
    seconds, value = best_of(1, solve)
    return {
        "states": value.size,
        "seconds": seconds,
        "gap": np.abs(value.ravel() - exact.ravel()).max(),
    }


def show(label, *case, against=None):
    _, gigabytes, output = run(sys.executable, __file__, *map(str, case))
    found = json.loads(output)
    line = f"{label:<42}{found['states']:>12,}{found['seconds']:>10.3f}{gigabytes:>7.2f}"
    line += f"  {found['seconds'] / against:,.1f} times as long" if against else ""
    print(line + (f"; values differ by {found['gap']:.0e}" if "gap" in found else ""), flush=True)
    return found["seconds"]


def main():
    print(f"{f'On {threads.count()} threads':<42}{'States':>12}{'Seconds':>10}{'GB':>7}")
    lei = show("lei2023, paper grid", "ours", "lei2023", "paper")
    show("  QuantEcon DiscreteDP", "quantecon", against=lei)
    fast = show("catherine2022, 51 x 2 x 128 x 12", "scaled", *SMALL)
    show("  parallel numba brute force", "brute_force", against=fast)
    paper = show("catherine2022, paper grid", "ours", "catherine2022", "paper")
    show("  on one thread", "ours", "catherine2022", "paper", 1, against=paper)
    for shocks, ks in ((51, 135), (101, 135), (51, 270), (51, 540)):
        show(f"catherine2022, {shocks} shocks by {ks} capitals", "scaled", shocks, 5, ks, 29)
    for name in ("yi2024", "hennessy2007", "bond2009 debt"):
        show(f"{name}, paper grid", "ours", name, "paper")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
    else:
        main()
