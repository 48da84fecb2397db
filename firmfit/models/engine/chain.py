"""The Markov chain that a policy induces: its long-run distribution, and simulated firms."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from firmfit.errors import ModelError
from firmfit.models.engine import device
from firmfit.models.engine.anderson import Anderson
from firmfit.models.engine.device import Array
from firmfit.models.engine.shocks import Shocks

_ALIKE = 0.01
_YEARS_PER_ROUND = 10
_MAX_ROUNDS = 300


@dataclass(frozen=True)
class Entry:
    """Each year a share `rate` of firms is replaced by entrants, spread over `nodes` by `shares`.

    Entrants draw their shocks from the long-run distribution.
    """

    rate: float
    nodes: tuple[int, ...]
    shares: tuple[float, ...]


class Chain:
    """Firms' states in the long run. Only `nodes` are ever visited, so arrays keep to those."""

    tolerance = 1e-11  # on the total mass that still moves in a year

    def __init__(self, shocks: Shocks, successor: Array, entry: Entry | None = None) -> None:
        self.shocks, self.entry = shocks, entry
        self._kernels = kernels = device.of(successor)
        nodes = _recurrent(successor, entry)
        self.nodes = kernels.get(nodes)
        rank = np.zeros(successor.shape[1], dtype=np.int32)
        rank[self.nodes] = np.arange(len(self.nodes))
        self._successor = kernels.put(rank).take(successor.take(nodes, axis=1))
        self._routes = kernels.routes(self._successor)
        self.successor = kernels.get(self._successor)
        self._admit_entrants(rank)

    def _admit_entrants(self, rank: np.ndarray) -> None:
        self._entrants = np.zeros((self.shocks.size, len(self.nodes)))
        if entry := self.entry:
            np.add.at(self._entrants.T, rank[list(entry.nodes)], np.c_[list(entry.shares)])
            self._entrants *= self.shocks.stationary[:, None]
            self._inflow = self._kernels.put(self._entrants)

    @cached_property
    def mass(self) -> np.ndarray:
        """The stationary distribution, shape (shocks, nodes)."""
        return self._by_state

    @cached_property
    def _by_state(self) -> np.ndarray:
        count = len(self.nodes)
        mass = self._settle(np.full(count, 1 / count), lambda _, moving: moving < self.tolerance)

        def joined(probe: Array, moving: float) -> bool:
            if (gap := float(abs(probe - mass).sum())) > _ALIKE and moving < self.tolerance:
                raise _no_single_distribution()
            return gap <= _ALIKE

        # Firms that all start small must end up alike, or there is no one answer to give.
        self._settle(np.eye(1, count)[0], joined)
        return self._kernels.get(mass)

    def _settle(self, by_node: np.ndarray, done: Callable[[Array, float], bool]) -> Array:
        mass = self._kernels.put(np.outer(self.shocks.stationary, by_node))
        faster = Anderson(self._kernels.xp)
        for _ in range(_MAX_ROUNDS):
            older, moving = self._age(mass.copy())
            older /= older.sum()
            if done(older, moving):
                return older
            mass = faster.next(mass, older).clip(0)
        raise _no_single_distribution()

    def _age(self, mass: Array) -> tuple[Array, float]:
        """The distribution some years on, and how much it moved in the last of them."""
        xp = self._kernels.xp
        moved, before = xp.empty_like(mass), xp.empty_like(mass)
        for _ in range(_YEARS_PER_ROUND):
            mass, before = before, mass
            self._spread(before, moved)
            self.shocks.advance(moved, mass, scratch=self._scratch)
            if self.entry:
                mass += self.entry.rate * (self._inflow - mass)
        change = xp.subtract(mass, before, out=moved)
        # Staying put for part of a year breaks the cycle of a firm that invests like clockwork.
        mass -= 0.3 * change
        return mass, float(xp.abs(change, out=change).sum())

    def _spread(self, mass: Array, out: Array) -> None:
        self._kernels.spread(mass, self._routes, out)

    @cached_property
    def _scratch(self) -> Array:
        return self._kernels.xp.empty(self._entrants.shape)

    def ahead(self, values: Array) -> Array:
        """Next year's expected `values` for a firm that stays, by this year's flat state.

        The result is on the device that `values` came from.
        """
        kernels = self._kernels
        now = kernels.put(values).astype(float, copy=False).reshape(self.successor.shape)
        expected = self.shocks.expect(now, scratch=self._scratch)
        result = kernels.xp.zeros_like(expected)
        kernels.follow(result, kernels.xp.ones((1, 1)), expected, self._successor, result)
        return (result if device.of(values) is kernels else kernels.get(result)).ravel()

    def simulate(self, firms: int, years: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Flat states by firm and year, and where a new firm starts.

        The first year is drawn from the stationary distribution, so there is no burn-in. The
        random numbers depend on the seed alone, and so stay the same as parameters change.
        """
        fresh = self._fresh(firms, years, seed)
        return self._walk(self._successor, fresh, seed), fresh >= 0

    def _fresh(self, firms: int, years: int, seed: int) -> np.ndarray:
        """By firm and year, the flat state in which a new firm starts, or -1."""
        starts = uniforms(firms, years, len(self.shocks.shape), seed)[1]
        fresh = np.full((firms, years), -1)
        fresh[:, 0] = _draw(self._by_state, starts[:, :2])
        if self.entry:
            turnover = uniforms(firms, years, 3, seed, stream=1)[0]
            replaced = (turnover[..., 2] < self.entry.rate) & (fresh < 0)
            fresh[replaced] = _draw(self._entrants, turnover[replaced][:, :2])
        return fresh

    def _walk(self, successor: Array, fresh: np.ndarray, seed: int) -> np.ndarray:
        shape = self.shocks.shape
        moves = uniforms(*fresh.shape, len(shape), seed)[0]
        cumulative = np.ones((len(shape), max(shape), max(shape)))
        for axis, shock in enumerate(self.shocks.each):
            cumulative[axis, : shape[axis], : shape[axis]] = shock.transition.cumsum(axis=1)
        arrays = map(self._kernels.put, (cumulative, np.array(shape), moves, fresh))
        return self._kernels.get(self._kernels.walk(successor, *arrays))


@lru_cache(maxsize=6)
def uniforms(
    firms: int, years: int, count: int, seed: int, stream: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    generator = np.random.default_rng([seed, stream])
    return generator.random((firms, years, count)), generator.random((firms, 2))


def _draw(mass: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Flat states: one number picks the shock and one the node, so neither disturbs the other."""
    cumulative = np.concatenate([[0.0], mass.cumsum()])
    ends = cumulative[:: mass.shape[1]]
    shock = np.searchsorted(ends, uniforms[:, 0] * ends[-1], side="right") - 1
    within = ends[shock] + uniforms[:, 1] * (ends[shock + 1] - ends[shock])
    return np.minimum(np.searchsorted(cumulative, within, side="right") - 1, mass.size - 1)


def _recurrent(successor: Array, entry: Entry | None) -> Array:
    """The nodes that firms keep coming back to, under any run of shocks."""
    kernels, count = device.of(successor), successor.shape[1]
    nodes = kernels.xp.arange(count)
    born = kernels.put(np.isin(np.arange(count), entry.nodes if entry else ()))
    while True:
        reached = kernels.xp.flatnonzero(kernels.mark(successor.take(nodes, axis=1), count) | born)
        if len(reached) == len(nodes):
            return nodes
        nodes = reached


def _no_single_distribution() -> ModelError:
    return ModelError(
        "Where firms end up depends on where they start, so there is no one long-run "
        "distribution. Most often the capital grid's steps cost more than any firm will pay: "
        "use a finer grid, or lower the adjustment cost or the persistence.",
        "no single long-run distribution",
    )
