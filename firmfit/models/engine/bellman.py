"""Iteration on the Bellman equation, with Howard steps between the searches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from firmfit.errors import ModelError
from firmfit.models.engine import device
from firmfit.models.engine.device import Array
from firmfit.models.engine.shocks import Shocks

TOLERANCE = 1e-10  # on the Bellman residual, relative to the largest value
MAX_SWEEPS = 300
_MAX_HOWARD = 400
_PATIENCE = 30


class Search(Protocol):
    """One model's maximisation over choices. States are (shock, node)."""

    def sweep(self, expected: Array, value: Array, successor: Array) -> Array:
        """Fill each state's best `value` (-inf if it has no choice) and the node it moves to.

        Returns the factor on expected[shock, successor] in that value: shape (1, 1), or one per
        state.
        """

    def forbid(self, doomed: Array) -> None:
        """From now on, rule out moving to a node where doomed[shock, node]."""


@dataclass(frozen=True)
class Policy:
    value: Array
    successor: Array
    sweeps: int
    residual: float


def not_finite(name: str, fault: object) -> ModelError:
    """The error for a problem's array that holds a value without a meaning there."""
    return ModelError(
        f"`{name}` holds {fault}. Check the formula and the parameters' bounds.",
        "an array is not finite",
    )


def iterate(
    shocks: Shocks,
    search: Search,
    start: Array,
    tolerance: float = TOLERANCE,
    evaluate: Callable[..., None] | None = None,
    at_last: float = 0.0,
) -> Policy:
    """Solve from the values `start`, which are overwritten. `evaluate` stands in for `_howard`.

    at_last: a wider tolerance, which holds once _PATIENCE sweeps have not met the first.
    """
    kernels = device.current()
    xp = kernels.xp
    value, new, expected = start, xp.empty_like(start), xp.empty_like(start)
    successor = xp.empty(start.shape, dtype=np.int32)
    known_lost = sweeps = 0
    while True:
        shocks.expect(value, expected, scratch=new)
        discount = search.sweep(expected, new, successor)
        gap, size, lost = kernels.largest_gap(new, value)
        if lost == new.size:
            raise ModelError(
                "No state has a choice that stays feasible. Loosen the constraints, allow "
                "equity, or widen the grids.",
                "no feasible choice",
            )
        if lost > known_lost:
            # Choices that risk a state without a way out are infeasible too, and so on back.
            search.forbid(shocks.reaches(new == -np.inf))
            known_lost = lost
            value = xp.where(new == -np.inf, 0.0, new)
            continue
        sweeps += 1
        if gap <= max(tolerance, at_last * (sweeps >= _PATIENCE)) * size:
            return Policy(new, successor, sweeps, gap / size if size else 0.0)
        if sweeps == MAX_SWEEPS or not size < 1e100:
            raise ModelError(
                f"The value function did not converge: after {sweeps} sweeps it still moves by "
                f"{gap / size:.1e} of its size ({size:.3g}). Firm value may be infinite here; "
                "check that the discount factor is below one and that growth stays below it.",
                "the value function did not converge",
            )
        # While the policy is still far off, its exact value is not worth computing.
        shrink = min(0.03, max(10 * gap / size, 0.3 * tolerance * size / gap, 1e-5))
        (evaluate or _howard)(shocks, new, value, gap, shrink, successor, discount)
        if lost:
            value[new == -np.inf] = 0.0


def _howard(
    shocks: Shocks,
    new: Array,
    value: Array,
    gap: float,
    shrink: float,
    successor: Array,
    discount: Array,
) -> None:
    """Overwrite `value` with that of keeping the policy for ever, to within `shrink` of `gap`.

    The steps solve for the correction to `value`, not for its level. So single precision is
    enough, and only nodes that some firm chooses take part. They only speed things up: the
    next sweep checks the result in full.
    """
    kernels = device.current()
    xp = kernels.xp
    chosen = kernels.mark(successor, new.shape[1])
    nodes, rank = xp.flatnonzero(chosen), (xp.cumsum(chosen) - 1).astype(np.int32)
    flow, among = kernels.restrict(new, value, successor, nodes, rank, gap)
    factor = (discount if discount.size == 1 else discount.take(nodes, axis=1)).astype(np.float32)
    common = float(discount[0, 0]) if discount.size == 1 else 0.0

    def follow(base: Array, expected: Array, out: Array) -> None:
        kernels.follow(base, factor, expected, among, out)

    everywhere = xp.zeros(new.shape, dtype=np.float32)
    everywhere[:, nodes] = shocks.expect(sum_of_flows(shocks, flow, follow, common, shrink))
    kernels.follow(new, discount * gap, everywhere, successor, value)


def sum_of_flows(
    shocks: Shocks,
    flow: Array,
    follow: Callable[[Array, Array, Array], None],
    common: float,
    shrink: float,
) -> Array:
    """The value of receiving `flow` for ever, by steps until they change it by under `shrink`.

    follow(flow, expected, out) is one year under the policy. `common` is the discount factor if
    all states share it, and otherwise zero.
    """
    xp = device.current().xp
    total, previous, expected = flow.copy(), xp.empty_like(flow), xp.empty_like(flow)
    for step in range(1, _MAX_HOWARD):
        shocks.expect(total, expected, scratch=previous)
        total, previous = previous, total
        follow(flow, expected, total)
        if step % 4 == 0:
            change = xp.subtract(total, previous, out=previous)
            low, high = float(change.min()), float(change.max())
            # With one discount factor, a change common to all states has a known sum to come.
            level = (low + high) / 2 if common else 0.0
            if max(high - level, level - low) <= shrink or not high - low < 1e6:
                total += level * common / (1 - common)
                break
    return total
