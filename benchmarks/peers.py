"""The gallery's investment model beside QuantEcon and pylcm, at equal accuracy.

    python benchmarks/peers.py [--pylcm PYTHON]

The peers choose points of a grid, so theirs grows until the study's moments are as close to those
on a very fine grid as ours are on `fast`. They may skip the moves that no firm makes, and their
times leave out building the problem and compiling. pylcm 0.0.1 needs Python 3.12, jax 0.5 and
dags 0.3, so give an interpreter that has them.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

TOLERANCE = 1e-6  # on the peers' values, relative to the largest


def best_of(repeats, solve):
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = solve()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def ours(points=None, choices="continuous"):
    """The solved gallery model with so many points of capital, and the problem that it states."""
    import firmfit
    from firmfit.gallery import TEMPLATES
    from firmfit.models import FirmProblem
    from firmfit.studies.model import run_file
    from firmfit.studies.study_file import read

    module, problems = run_file(TEMPLATES / "investment.py", "model")[0], []

    def problem(*arguments, **options):
        problems.append(replace(FirmProblem(*arguments, **options), choices=choices))
        return problems[-1]

    shocks, capitals = module.GRIDS["fast"]
    module.FirmProblem, module.GRIDS["fast"] = problem, (shocks, points or capitals)
    solved = firmfit.solve(read(TEMPLATES / "investment.toml") | {"model": module.model})
    return solved, problems[-1]


def moves_of(problem):
    """The payoff by (shock, k, step), for the steps along the grid that the best policy uses."""
    firms, index = problem.solve(), np.arange(len(problem.cost))
    steps = np.arange((firms.choice[0] - index).min(), (firms.choice[0] - index).max() + 1)
    target = np.clip(index[:, None] + steps, 0, index[-1])
    flow = problem.resources[..., None] - problem.cost[index[:, None], target]
    return np.minimum(flow, (1 + problem.issuance_cost) * flow), target, firms.value


def quantecon(payoff, target, transition, discount):
    from quantecon.markov import DiscreteDP
    from scipy import sparse

    shocks, capitals, steps = payoff.shape
    likely = sparse.csr_matrix(np.where(transition > 1e-10, transition, 0))
    moves = sparse.kron(likely, sparse.eye(capitals, format="csr")[target.ravel()], format="csr")
    peer = DiscreteDP(payoff.ravel(), moves, discount, *np.divmod(np.arange(payoff.size), steps))
    peer.compute_greedy(peer.bellman_operator(np.zeros(shocks * capitals)))
    epsilon = TOLERANCE * payoff.max()
    timed = [
        best_of(1, lambda k=k: peer.solve("modified_policy_iteration", epsilon=epsilon, k=k))
        for k in (10, 30, 100)
    ]
    seconds, result = min(timed, key=lambda pair: pair[0])
    return seconds, result.v.reshape(shocks, capitals)


def pylcm(payoff, target, transition, discount):
    """pylcm has a finite horizon. One of four years is timed, and scaled to the years needed."""
    from dataclasses import make_dataclass

    import jax
    import lcm
    from lcm.entry_point import get_lcm_function

    jax.config.update("jax_enable_x64", True)
    payoff, target, transition = map(jax.numpy.asarray, (payoff, target, transition))

    def grid(points):
        return lcm.DiscreteGrid(make_dataclass("Grid", [(f"p{n}", int, n) for n in range(points)]))

    functions = {
        "utility": lambda z, k, step: payoff[z, k, step],
        "next_k": lambda k, step: target[k, step],
        "step_constraint": lambda step: step >= 0,  # it needs one
        "next_z": lcm.mark.stochastic(lambda z: None),
    }
    z, k, step = map(grid, payoff.shape)
    model = lcm.Model(
        n_periods=5, functions=functions, actions={"step": step}, states={"z": z, "k": k}
    )
    solve, template = get_lcm_function(model, targets="solve", debug_mode=False)
    parameters = template | {"beta": float(discount), "shocks": {"z": transition}}
    seconds, values = best_of(2, lambda: jax.block_until_ready(solve(parameters)))
    value = np.zeros(payoff.shape[:2])
    for _ in range(5):
        value = (payoff + discount * (transition @ value)[:, target]).max(axis=2)
    assert np.allclose(values[0], value)
    return seconds / 4 * np.log(TOLERANCE) / np.log(discount)


def main(interpreter):
    exact = ours(2000)[0].moments

    def error(solved):
        return max(abs(solved.moments[name] / value - 1) for name, value in exact.items())

    solved, problem = ours()
    seconds, goal, points = best_of(10, problem.solve)[0], error(solved), len(problem.cost)
    print(f"firmfit, {points} points: {seconds:.4f} s. Its moments are within {goal:.2%}.")
    while error((discrete := ours(points, "grid"))[0]) > goal:
        points = round(1.25 * points)
    solved, problem = discrete
    print(f"On the grid, {points} points bring them within {error(solved):.2%}.")
    *arrays, value = moves_of(problem)
    arrays += [problem.shocks.transition, problem.discount]
    times = {"firmfit": best_of(5, problem.solve)[0]}
    times["QuantEcon"], theirs = quantecon(*arrays)
    assert abs(theirs - value).max() < TOLERANCE * value.max()
    if interpreter:
        with tempfile.TemporaryDirectory() as folder:
            np.savez(file := Path(folder) / "problem.npz", *arrays)
            output = subprocess.check_output([interpreter, __file__, "--inside", file])
        times["pylcm"] = json.loads(output)
    for name, taken in times.items():
        print(f"  {name:10}{taken:9.3f} s, which is {taken / seconds:,.1f} times as long")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pylcm", metavar="PYTHON")
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.inside:
        json.dump(pylcm(*np.load(given.inside).values()), sys.stdout)
    else:
        main(given.pylcm)
