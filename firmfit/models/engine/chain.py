"""The Markov chain that a policy induces: its stationary distribution, and simulated firms."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from firmfit.errors import ModelError
from firmfit.models.engine import accuracy, device
from firmfit.models.engine.device import Array
from firmfit.models.engine.entry_exit import Entry
from firmfit.models.engine.fixed_point import Anderson
from firmfit.models.engine.shocks import Shocks

_SAME_DISTRIBUTION = 0.01  # the largest L1 distance between two that count as one
_YEARS_PER_ROUND = 10
_MAX_ROUNDS = 300
_ROUGH_TOLERANCE = 1e-6

Forward = Callable[[Array], tuple[Array, Array]]


class Chain:
    """The Markov chain of firms on the grid. Its arrays cover only the recurrent `nodes`."""

    tolerance = 1e-11  # on the total mass that still moves in a year

    def __init__(self, shocks: Shocks, successor: Array, entry: Entry | None = None) -> None:
        self.shocks, self.entry = shocks, entry
        self._kernels = kernels = device.of(successor)
        nodes = _recurrent_nodes(successor, entry)
        self.nodes = kernels.get(nodes)
        rank = np.zeros(successor.shape[1], dtype=np.int32)
        rank[self.nodes] = np.arange(len(self.nodes))
        self._successor = kernels.put(rank).take(successor.take(nodes, axis=1))
        self._prepared_moves = kernels.prepare_moves(self._successor)
        self.successor = kernels.get(self._successor)
        self._set_entrants(rank)

    def _set_entrants(self, rank: np.ndarray) -> None:
        self._shape = self.shocks.size, len(self.nodes)
        self._entrants = np.zeros(self._shape)
        if self.entry:
            self._entrants[:, rank.take(self.entry.nodes)] = self.entry.by_shock(self.shocks)
            self._inflow = self._kernels.put(self._entrants)

    @cached_property
    def mass(self) -> np.ndarray:
        """The stationary distribution, shape (shocks, nodes)."""
        return self._mass_on_grid

    @cached_property
    def _mass_on_grid(self) -> np.ndarray:
        return self._kernels.get(self._stationary)

    @cached_property
    def _stationary(self) -> Array:
        nodes = len(self.nodes)
        tolerance = _ROUGH_TOLERANCE if accuracy.is_rough() else self.tolerance
        forward = self._forward_iteration()
        mass = self._converge(
            forward, np.full(nodes, 1 / nodes), lambda _, change: device.number(change) < tolerance
        )
        if accuracy.is_rough():
            return mass

        def has_reached_mass(other: Array, change: Array) -> bool:
            distance, change = device.read(abs(other - mass).sum(), change)
            if distance > _SAME_DISTRIBUTION and change < self.tolerance:
                raise _not_unique()
            return bool(distance <= _SAME_DISTRIBUTION)

        # Test uniqueness: firms that all start at the first node must reach the same distribution.
        self._converge(forward, np.eye(1, nodes)[0], has_reached_mass)
        return mass

    def _converge(
        self, forward: Forward, start_by_node: np.ndarray, done: Callable[[Array, Array], bool]
    ) -> Array:
        """Iterate mass = mass P, with Anderson acceleration, until done(mass, its last change)."""
        mass = self._kernels.put(np.outer(self.shocks.stationary, start_by_node))
        anderson, by_shock = Anderson(), mass.sum(axis=1)
        for _ in range(_MAX_ROUNDS):
            new, change = forward(mass)
            if done(new, change):
                return new
            mass = anderson.next(mass, new).clip(0)
            if self.shocks.has_types and not self.entry:  # whose shares no transition would restore
                mass *= (by_shock / (mass.sum(axis=1) + 1e-300))[:, None]
        raise _not_unique()

    def _forward_iteration(self) -> Forward:
        """From a distribution to that some years on, and how much it moved in the last of them."""
        xp, scratch = self._kernels.xp, self._scratch
        latest, other, moved = (xp.empty_like(scratch) for _ in range(3))
        self.shocks.transitions(latest, transposed=True)  # a graph cannot copy them from the host

        def one_round() -> tuple[Array, Array]:
            mass, before = latest, other
            for _ in range(_YEARS_PER_ROUND):
                mass, before = before, mass
                self._move_mass(before, moved)
                self.shocks.advance(moved, mass, scratch)
                if self.entry:
                    mass *= 1 - self.entry.rate
                    mass += (1 - mass.sum()) * self._inflow
            change = xp.subtract(mass, before, out=moved)
            # Damping makes a periodic chain converge, as when firms invest at fixed intervals.
            mass -= 0.3 * change
            return mass, xp.abs(change, out=change).sum()

        run = device.repeatable(one_round, like=latest)

        def forward(start: Array) -> tuple[Array, Array]:
            latest[...] = start
            mass, change = run()
            return mass / mass.sum(), change

        return forward

    def _move_mass(self, mass: Array, out: Array) -> None:
        self._kernels.move_mass(mass, self._prepared_moves, out)

    @cached_property
    def _scratch(self) -> Array:
        return self._kernels.xp.empty(self._shape)

    def expect_next(self, values: Array) -> Array:
        """Next year's expected `values` for a firm that stays, by this year's flat state.

        The result is on the device that `values` came from.
        """
        kernels = self._kernels
        by_state = kernels.put(values).astype(float, copy=False).reshape(self.successor.shape)
        expected = self.shocks.expect(by_state, scratch=self._scratch)
        result = kernels.xp.zeros_like(expected)
        kernels.policy_step(result, kernels.xp.ones((1, 1)), expected, self._successor, result)
        return (result if device.of(values) is kernels else kernels.get(result)).ravel()

    def simulate(self, firms: int, years: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Flat states by firm and year, and where a new firm starts.

        The first year is drawn from the stationary distribution, so there is no burn-in. The
        random numbers depend on the seed alone, and so stay the same as parameters change.
        """
        initial = self._initial_states(firms, years, seed)
        draws = uniforms(firms, years, len(self.shocks.shape), seed)[0]
        return self._simulate_paths(self._successor, initial, draws), initial >= 0

    def _initial_states(self, firms: int, years: int, seed: int) -> np.ndarray:
        """By firm and year, the flat state in which a new firm starts, or -1."""
        start_draws = uniforms(firms, years, len(self.shocks.shape), seed)[1]
        initial = np.full((firms, years), -1)
        initial[:, 0] = self._draw_states(self._mass_on_grid, start_draws[:, :2])
        if self.entry:
            entry_draws = uniforms(firms, years, 3, seed, stream=1)[0]
            replaced = (entry_draws[..., 2] < self.entry.rate) & (initial < 0)
            initial[replaced] = self._draw_entrants(entry_draws[replaced])
        return initial

    def _draw_entrants(self, draws: np.ndarray) -> np.ndarray:
        return self._draw_states(self._entrants, draws[:, :2])

    def _simulate_paths(
        self, successor: Array, initial: np.ndarray, draws: np.ndarray
    ) -> np.ndarray:
        return self._kernels.get(self._paths_on_device(successor, initial, draws))

    def _paths_on_device(self, successor: Array, initial: Array, draws: np.ndarray) -> Array:
        shape = self.shocks.shape
        cumulative = np.ones((len(shape), max(shape), max(shape)))
        for axis, shock in enumerate(self.shocks.components):
            cumulative[axis, : shape[axis], : shape[axis]] = shock.transition.cumsum(axis=1)
        arrays = map(self._kernels.put, (cumulative, np.array(shape), draws, initial))
        return self._kernels.simulate_paths(successor, *arrays)

    @staticmethod
    def _draw_states(mass: Array, uniforms: Array) -> Array:
        """Inverse-CDF draws. One number picks the shock and one the node, to keep them apart."""
        xp = device.of(mass).xp
        cumulative = xp.concatenate([xp.zeros(1), xp.cumsum(mass)])
        ends = cumulative[:: mass.shape[1]].copy()
        shock = xp.searchsorted(ends, uniforms[:, 0] * ends[-1], side="right") - 1
        within = ends[shock] + uniforms[:, 1] * (ends[shock + 1] - ends[shock])
        return xp.minimum(xp.searchsorted(cumulative, within, side="right") - 1, mass.size - 1)


@lru_cache(maxsize=6)
def uniforms(
    firms: int, years: int, count: int, seed: int, stream: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Common random numbers: `count` for each firm and year, and two for each firm's start."""
    rng = np.random.default_rng([seed, stream])
    return rng.random((firms, years, count)), rng.random((firms, 2))


def _recurrent_nodes(successor: Array, entry: Entry | None) -> Array:
    """The nodes that firms keep coming back to, under any run of shocks."""
    kernels, count = device.of(successor), successor.shape[1]
    nodes = kernels.xp.arange(count)
    is_entry = kernels.put(np.isin(np.arange(count), entry.nodes if entry else ()))
    while True:
        is_successor = kernels.mark_successors(successor.take(nodes, axis=1), count)
        reached = device.flatnonzero(is_successor | is_entry)
        if len(reached) == len(nodes):
            return nodes
        nodes = reached


def _not_unique() -> ModelError:
    return ModelError(
        "Where firms end up depends on where they start, so the stationary distribution is not "
        "unique. Most often the capital grid's steps cost more than any firm will pay: "
        "use a finer grid, or lower the adjustment cost or the persistence.",
        "no single long-run distribution",
    )
