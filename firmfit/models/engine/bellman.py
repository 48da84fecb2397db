"""Modified policy iteration (Puterman and Shin 1978) on the Bellman equation.

Each iteration is one maximisation step and several policy evaluation (Howard) steps. A state is
a pair (shock, node), where a node is a flat index over the grids of the endogenous states.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from firmfit.errors import ModelError
from firmfit.models.engine import device
from firmfit.models.engine.device import Array
from firmfit.models.engine.entry_exit import ExitRule
from firmfit.models.engine.shocks import Shocks

TOLERANCE = 1e-10  # on the Bellman residual, relative to the largest value
_MAX_HOWARD_STEPS, _STEPS_BETWEEN_TESTS = 399, 4


class Search(Protocol):
    def maximise(self, expected: Array, value: Array, successor: Array) -> Array:
        """Fill each state's best `value` (-inf if it is infeasible) and the node it moves to.

        Returns the discount factor on expected[shock, successor]: shape (1, 1), or one per state.
        """

    def forbid(self, infeasible: Array) -> None:
        """Rule out, in all later steps, moving to a node where infeasible[shock, node]."""


@dataclass(frozen=True)
class Policy:
    """stay: where firms may exit, the probability that they do not, by (shock, node)."""

    value: Array
    successor: Array
    iterations: int
    residual: float
    stay: Array | None = None


def iterate(
    shocks: Shocks,
    search: Search,
    start: Array,
    tolerance: float = TOLERANCE,
    evaluate_policy: Callable[[Shocks, Array, Array, float, Array | None], None] | None = None,
    fallback_tolerance: float = 0.0,
    patience: int = 30,
    exit: ExitRule | None = None,
) -> Policy:
    """Solve the Bellman equation from the values `start`, which are overwritten.

    evaluate_policy: replaces `_evaluate_policy`, for choices that are not on the grid.
    fallback_tolerance: a wider tolerance, accepted after `patience` iterations. After ten times
        as many, it gives up.
    """
    kernels = device.current()
    xp = kernels.xp
    value, new, expected = start, xp.empty_like(start), xp.empty_like(start)
    successor = xp.empty(start.shape, dtype=np.int32)
    known_infeasible = iterations = 0
    while True:
        shocks.expect(value, expected, scratch=new)
        discount = search.maximise(expected, new, successor)
        stay = None if exit is None else exit.apply(new)
        residual, size, infeasible = kernels.bellman_residual(new, value)
        if infeasible == new.size:
            raise ModelError(
                "No state has a choice that stays feasible. Loosen the constraints, allow "
                "equity, or widen the grids.",
                "no feasible choice",
            )
        if infeasible > known_infeasible:
            # A choice that may lead to an infeasible state is infeasible too.
            search.forbid(shocks.reaches(new == -np.inf))
            known_infeasible = infeasible
            value = xp.where(new == -np.inf, 0.0, new)
            continue
        iterations += 1
        may_fall_back = iterations >= patience
        if residual <= max(tolerance, fallback_tolerance if may_fall_back else 0.0) * size:
            return Policy(new, successor, iterations, residual / size if size else 0.0, stay)
        if iterations == 10 * patience or not size < 1e100:
            raise ModelError(
                f"The value function did not converge: after {iterations} iterations it still "
                f"moves by {residual / size:.1e} of its size ({size:.3g}). Firm value may be "
                "infinite here; check that the discount factor is below one and that growth stays "
                "below it.",
                "the value function did not converge",
            )
        if evaluate_policy:
            evaluate_policy(shocks, new, value, residual, stay)
        else:
            # While the policy is still far off, its exact value is not worth computing.
            accuracy = min(0.03, max(10 * residual / size, 0.3 * tolerance * size / residual, 1e-5))
            discount = discount if stay is None else discount * stay
            _evaluate_policy(shocks, new, value, residual, successor, discount, accuracy)
        if infeasible:
            xp.copyto(value, 0.0, where=new == -np.inf)


def _evaluate_policy(
    shocks: Shocks,
    new: Array,
    value: Array,
    residual: float,
    successor: Array,
    discount: Array,
    accuracy: float,
) -> None:
    """Overwrite `value` with that of following the policy for ever, to `accuracy` * residual.

    The steps solve for the correction to `value`, not for its level. So single precision is
    enough, and only nodes that some firm chooses take part. They only speed things up: the
    next maximisation step checks the result in full.
    """
    kernels = device.current()
    xp = kernels.xp
    is_chosen = kernels.mark_successors(successor, new.shape[1])
    nodes, rank = device.flatnonzero(is_chosen), (xp.cumsum(is_chosen) - 1).astype(np.int32)
    gain, next_rank = kernels.restrict_to(new, value, successor, nodes, rank, residual)
    factor = (discount if discount.size == 1 else discount.take(nodes, axis=1)).astype(np.float32)
    common_discount = device.number(discount[0, 0]) if discount.size == 1 else 0.0

    def step(flow: Array, expected: Array, out: Array) -> None:
        kernels.policy_step(flow, factor, expected, next_rank, out)

    expected = xp.zeros(new.shape, dtype=np.float32)
    expected[:, nodes] = shocks.expect(howard_steps(shocks, gain, step, common_discount, accuracy))
    kernels.policy_step(new, discount * residual, expected, successor, value)


def howard_steps(
    shocks: Shocks, flow: Array, step: Callable[..., None], beta: float, tolerance: float
) -> Array:
    """The present value of `flow` under a policy, by repeating V = flow + discount * E[V].

    step(flow, expected, out): computes that right-hand side.
    beta: the discount factor if all states share one, and otherwise zero. A change c that is common
        to all states then has c * beta / (1 - beta) still to come (MacQueen 1966).
    """
    if device.on_gpu(flow):
        limits = tolerance, _MAX_HOWARD_STEPS, _STEPS_BETWEEN_TESTS
        return device.cuda("loops").howard_steps(shocks, flow, step, beta, *limits)
    value, previous, expected = flow.copy(), np.empty_like(flow), np.empty_like(flow)
    for count in range(1, _MAX_HOWARD_STEPS + 1):
        shocks.expect(value, expected, scratch=previous)
        value, previous = previous, value
        step(flow, expected, value)
        if count % _STEPS_BETWEEN_TESTS == 0:
            change = np.subtract(value, previous, out=previous)
            low, high = float(change.min()), float(change.max())
            common = (low + high) / 2 if beta else 0.0
            if max(high - common, common - low) <= tolerance or not high - low < 1e6:
                value += common * beta / (1 - beta)
                break
    return value
