"""The solvers' inner loops, which test convergence on the GPU and report to the host seldom.

Each stops at the same iterate as its namesake on the CPU: see loops.cu.
"""

from collections.abc import Callable

import cupy as xp
import numpy as np

from firmfit.models.engine.cuda.graph import Graph
from firmfit.models.engine.cuda.launcher import launch
from firmfit.models.engine.cuda.transfers import get
from firmfit.models.engine.device import Array, dot
from firmfit.models.engine.shocks import Shocks

_RUNNING, _CONVERGED = 0, 1  # as in loops.cu
_TURNS_BETWEEN_READS = 4


def _run(turn: Callable[[], None], status: Array, most_turns: int) -> int:
    """Repeat `turn` until `status` says that it has ended, and return that."""
    graph, result = Graph(turn), _RUNNING
    while result == _RUNNING and most_turns:
        turns = min(_TURNS_BETWEEN_READS, most_turns)
        for _ in range(turns):
            graph()
        result, most_turns = int(get(status)), most_turns - turns
    return result


def _statuses() -> tuple[Array, Array]:
    """Two, so that no thread of a test reads the one that another writes."""
    return xp.zeros((), dtype=np.int32), xp.empty((), dtype=np.int32)


def howard_steps(
    shocks: Shocks,
    flow: Array,
    step: Callable[..., None],
    beta: float,
    tolerance: float,
    most_steps: int,
    steps_between_tests: int,
) -> Array:
    value, previous, scratch, kept = flow.copy(), *(xp.empty_like(flow) for _ in range(3))
    expected, (status, next_status) = shocks.expect(value, scratch=scratch), _statuses()

    def advance(out: Array) -> None:
        step(flow, expected, out)
        shocks.expect(out, expected, scratch)

    def turn() -> None:
        for _ in range(steps_between_tests - 1):
            advance(previous)
        advance(value)
        change = xp.subtract(value, previous, out=previous)
        test = change.min(), change.max(), beta, tolerance, value, status
        launch("howard_test", value.size, *test, kept, next_status)
        status[...] = next_status

    turns, steps_left = divmod(most_steps, steps_between_tests)
    if _run(turn, status, turns) == _CONVERGED:
        return kept
    for _ in range(steps_left):
        advance(value)
    return value


def bicgstab(
    times_m: Callable[[Array], Array], b: Array, tolerance: float, most_steps: int
) -> Array:
    scale = abs(b).max()
    r_hat = b / scale
    r, p = r_hat.copy(), r_hat.copy()
    x, s, kept = xp.zeros_like(b), xp.empty_like(b), xp.empty_like(b)
    v, rho, (status, half_status) = p - times_m(p), dot(r_hat, r), _statuses()
    threshold = tolerance**2 * rho

    def turn() -> None:
        r_hat_v = dot(r_hat, v)
        launch("bicgstab_move", b.size, rho, r_hat_v, p, v, r, x, s)
        launch("bicgstab_test", b.size, rho, dot(s, s), threshold, x, status, kept, half_status)
        t = s - times_m(s)
        t_s, t_t = dot(t, s), dot(t, t)
        launch("bicgstab_move", b.size, t_s, t_t, s, t, s, x, r)
        launch("bicgstab_test", b.size, rho, dot(r, r), threshold, x, half_status, kept, status)
        next_rho = dot(r_hat, r)
        launch("bicgstab_direction", b.size, rho, next_rho, r_hat_v, t_s, t_t, r, v, p)
        rho[...] = next_rho
        xp.subtract(p, times_m(p), out=v)

    if _run(turn, status, most_steps) == _CONVERGED:
        return scale * kept
    return b if get(scale) == 0 else None
