"""The firm's problem for any payoff of its state and its choice."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine import arrays, bellman, device, problem
from firmfit.models.engine.candidates import Block, Candidates
from firmfit.models.engine.device import Array
from firmfit.models.engine.edges import both_edges, without_limits
from firmfit.models.engine.entry_exit import Exit, entry_and_exit, scale_by_state
from firmfit.models.engine.fixed_point import bicgstab
from firmfit.models.engine.mixed_solution import MixedSolution
from firmfit.models.engine.shocks import Shock, Shocks

_MAX_GRIDS = 3
_MAX_STORED_PAYOFFS = 25_000_000  # 200 MB. The others are computed again in each iteration.


@dataclass(frozen=True, eq=False)
class GeneralProblem:
    """A firm with any payoff, which chooses next year's point on each of up to three grids.

    V(shock, x) = max over x' of payoff(shock, x, x') + discount * E[V]

    Every choice is tried in every state, so time grows with the square of the grids' size. Memory
    does not, since the payoff is computed for a block of states at a time.

    shocks: a Shock, or a list of independent ones.
    grids: each state's name and points, such as {"capital": k, "cash": c}. There may be none.
    payoff: a NumPy function of each shock's value, each state, and each of next year's states, in
        that order, as in payoff(z, k, c, k_next, c_next). -np.inf forbids a choice.
    discount: the discount factor.
    taste_scale: the scale of Gumbel shocks to each choice's value, by (shock, state). Choices are
        then logit, and moments smooth in the parameters.
    exit_rate: the probability that the firm closes before next year, and is then worth nothing.
    exit, entrants, limits: as in FirmProblem. Edges are called "lowest capital" and so on.
    """

    shocks: Shock | Sequence[Shock]
    grids: Mapping[str, ArrayLike]
    payoff: Callable[..., ArrayLike]
    discount: float
    taste_scale: ArrayLike = 0.0
    exit_rate: float = 0.0
    exit: Exit | None = None
    entrants: ArrayLike | None = None
    limits: Sequence[str] = ()

    def solve(self) -> MixedSolution:
        """Solve the Bellman equation by policy iteration (Howard 1960)."""
        shocks, grids = Shocks(self.shocks), self._checked_grids()
        axes = {name: len(points) for name, points in grids.items()}
        problem.check_exit_rate(self.discount, self.exit_rate)
        entry, exit = entry_and_exit(self.exit, self.entrants, self.exit_rate, shocks, axes)
        edges = [
            edge
            for axis, (name, points) in enumerate(axes.items())
            for edge in both_edges(name, axis, points)
            if points > 1
        ]
        edges = without_limits(edges, self.limits)
        search = _Search(
            _Payoffs(self.payoff, shocks, grids),
            discount=self.discount * (1 - self.exit_rate),
            scale=scale_by_state("`taste_scale`", self.taste_scale, shocks, axes),
            offset=device.current().xp.zeros((shocks.size, math.prod(axes.values()))),
        )
        start = search.offset.copy()
        policy = bellman.iterate(
            shocks, search, start, evaluate_policy=search.evaluate_policy, exit=exit
        )
        moves, likeliest = search.candidates.moves(search.probability, search.chosen_payoffs())
        policy = replace(policy, successor=likeliest)
        return MixedSolution(shocks, axes, policy, edges, entry, moves=moves)

    def _checked_grids(self) -> dict[str, np.ndarray]:
        if not isinstance(self.grids, Mapping) or len(self.grids) > _MAX_GRIDS:
            raise ModelError(
                f'`grids` must name up to {_MAX_GRIDS} states, as in {{"capital": k, "cash": c}}.'
            )
        grids = {name: np.asarray(points, dtype=float) for name, points in self.grids.items()}
        for name, points in grids.items():
            if points.ndim != 1 or not points.size:
                raise ModelError(f"The grid of {name} has shape {points.shape}. Make it a vector.")
            arrays.require_finite(f"The grid of {name}", points, {name: len(points)})
            if np.any(np.diff(points) <= 0):
                raise ModelError(f"The grid of {name} does not rise. Sort it, without repeats.")
        return grids


class _Payoffs:
    """The user's function on blocks of states. It runs on the host, whatever the device."""

    def __init__(
        self, payoff: Callable[..., ArrayLike], shocks: Shocks, grids: dict[str, np.ndarray]
    ) -> None:
        self._payoff, self._names, self._room = payoff, list(grids), _MAX_STORED_PAYOFFS
        self._grid = tuple(map(len, grids.values()))
        self._shock_values = shocks.values
        self._states = [x.ravel() for x in np.meshgrid(*grids.values(), indexing="ij")]
        self._choices = np.ix_(*grids.values())
        self._stored: dict[tuple[int, int], Array] = {}

    def __call__(self, block: Block) -> Array:
        """By (shock, node, next year's node)."""
        key = block[0].start, block[1].start
        if key in self._stored:
            return self._stored[key]
        payoffs = device.current().put(self._computed(block))
        if payoffs.size <= self._room:
            self._stored[key], self._room = payoffs, self._room - payoffs.size
        return payoffs

    def _computed(self, block: Block) -> np.ndarray:
        ones, shape = [1] * len(self._grid), [part.stop - part.start for part in block]
        shocks = [x[block[0]].reshape(-1, 1, *ones) for x in self._shock_values.values()]
        states = [x[block[1]].reshape(-1, *ones) for x in self._states]
        arguments = *shocks, *states, *self._choices
        axes = {"shock": shape[0], "this year's state": shape[1]}
        axes |= {f"next year's {n}": size for n, size in zip(self._names, self._grid, strict=True)}
        result = arrays.aligned("What `payoff` returns", self._payoff(*arguments), axes)
        payoffs = np.broadcast_to(result, tuple(axes.values()))
        if not result.max() < np.inf:
            first = np.unravel_index(np.argmin(payoffs < np.inf), payoffs.shape)
            names = *self._shock_values, *self._names, *list(axes)[2:]
            values = [np.broadcast_to(x, payoffs.shape)[first] for x in arguments]
            place = ", ".join(f"{n} = {x:.4g}" for n, x in zip(names, values, strict=True))
            raise ModelError(
                f"`payoff` is {payoffs[first]} at {place}. Check the formula, or return -np.inf "
                "for a choice that is not allowed.",
                "an array is not finite",
            )
        return payoffs.reshape(*shape, -1)


class _Search:
    """The maximisation step. `offset` is -inf for a node that firms must not move to, or zero."""

    candidates: Candidates  # this and the probabilities are those of the last step
    probability: Array

    def __init__(
        self, payoffs: _Payoffs, discount: float, scale: Array | None, offset: Array
    ) -> None:
        self.payoffs, self.discount, self.scale, self.offset = payoffs, discount, scale, offset

    def maximise(self, expected: Array, value: Array, successor: Array) -> Array:
        self._continuation = continuation = self.offset + self.discount * expected
        self.candidates = Candidates.select(
            lambda block: self.payoffs(block) + continuation[block[0], None],
            value.shape,
            self.scale,
        )
        value[:], self.probability = self.candidates.choose(self.candidates.values)
        return device.current().xp.full((1, 1), self.discount)

    def forbid(self, infeasible: Array) -> None:
        device.current().xp.copyto(self.offset, -np.inf, where=infeasible)

    def evaluate_policy(
        self, shocks: Shocks, new: Array, value: Array, residual: float, stay: Array | None
    ) -> None:
        xp, is_feasible = device.current().xp, new > -np.inf
        gain = xp.where(is_feasible, new - value, 0.0)
        factor = self.discount * (is_feasible if stay is None else stay)

        def discounted_expectation(flat: Array) -> Array:
            expected = shocks.expect(flat.reshape(gain.shape))
            return (factor * self.candidates.expect(self.probability, expected)).ravel()

        correction = bicgstab(discounted_expectation, gain.ravel(), tolerance=1e-4)
        value += gain if correction is None else correction.reshape(gain.shape)

    def chosen_payoffs(self) -> Array:
        xp, values = device.current().xp, self.candidates.values
        continuation = self._continuation.take(self.candidates.target)
        return values - xp.where(values > -np.inf, continuation, 0.0)
