"""A solved model: the firms that it has in the long run, and what can be observed of them."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine import dated, device
from firmfit.models.engine.bellman import Policy
from firmfit.models.engine.chain import Chain, Entry
from firmfit.models.engine.choice_set import ChoiceSet
from firmfit.models.engine.dated import Term, Variable
from firmfit.models.engine.device import Array
from firmfit.models.engine.shocks import Shocks

if TYPE_CHECKING:
    from firmfit.models.engine.continuous import GridSearch
    from firmfit.models.engine.continuous_solution import ContinuousSolution


@dataclass(frozen=True)
class Edge:
    """An end of a grid that is there for the computer's sake, not for the economics."""

    name: str
    axis: int
    index: int


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimal policy on states (*shocks, *grid).

    `today` and `tomorrow` turn arrays on those states into one number for each kind of firm
    that exists in the long run. NumPy arithmetic and `lag` then build variables from them.
    """

    shocks: Shocks
    grid: tuple[int, ...]
    policy: Policy
    edges: Sequence[Edge]
    entry: Entry | None = None
    solved: float = field(default_factory=time.perf_counter)
    choice_set: Callable[[], ChoiceSet] | None = None

    @property
    def _kernels(self) -> Any:
        return device.of(self.policy.value)

    @property
    def states(self) -> int:
        return int(self.policy.value.size)

    @property
    def value(self) -> np.ndarray:
        """The firm's value in every state; -inf where it has no feasible choice."""
        return self._kernels.get(self.policy.value).reshape(self.shocks.shape + self.grid)

    @property
    def expected_value(self) -> np.ndarray:
        """Next year's expected value, by this year's shock and next year's point of the grid."""
        value = self._kernels.get(self.policy.value)
        expected = self.shocks.expect(np.where(value > -np.inf, value, 0.0))
        expected[self.shocks.reaches(value == -np.inf)] = -np.inf
        return expected.reshape(self.shocks.shape + self.grid)

    @property
    def choice(self) -> tuple[np.ndarray, ...]:
        """Next year's index along each grid, in every state."""
        flat = self._kernels.get(self.policy.successor).reshape(self.shocks.shape + self.grid)
        return np.unravel_index(flat, self.grid)

    @cached_property
    def chain(self) -> Chain:
        feasible = self.policy.value > -np.inf
        successor = self.policy.successor
        if not feasible.all():
            # States without a choice are never reached. Sending them where a live firm goes
            # keeps their placeholder from looking like a second long-run distribution.
            xp = self._kernels.xp
            somewhere = successor.ravel()[feasible.argmax()]
            per_shock = successor[xp.arange(len(successor)), feasible.argmax(axis=1)]
            refuge = xp.where(feasible.any(axis=1), per_shock, somewhere)
            successor = xp.where(feasible, successor, refuge[:, None])
        chain = Chain(self.shocks, successor, self.entry)
        stranded = ~self._kernels.get(feasible).take(chain.nodes, axis=1)
        check_none_stranded(chain.mass[stranded])
        return chain

    @property
    def flat_states(self) -> np.ndarray:
        """Each firm's state, as one index over (*shocks, *grid)."""
        nodes = self.states // self.shocks.size
        return (nodes * np.arange(self.shocks.size)[:, None] + self.chain.nodes).ravel()

    @property
    def dividend(self) -> np.ndarray:
        """Each firm's cash flow to shareholders before fees and taxes; negative for an issue."""
        if self.choice_set is None:
            raise ModelError("This solution came from no problem's solve(), so it has no budget.")
        states = self.flat_states
        return self.choice_set().flow(states, self._flat_choice.take(states))

    @property
    def _flat_choice(self) -> np.ndarray:
        return self._kernels.get(self.policy.successor)

    @property
    def neighbours(self) -> np.ndarray | None:
        """Firms that choose on a grid are at its points, with none in between."""
        return None

    def today(self, array: ArrayLike) -> np.ndarray:
        """array[shock, k, b] at each firm's state."""
        return self._gather(array, self.chain.nodes[None, :])

    def tomorrow(self, array: ArrayLike) -> np.ndarray:
        """array[shock, k', b'] at each firm's choice, with this year's shock."""
        return self._gather(array, self.chain.nodes[self.chain.successor])

    def _gather(self, array: ArrayLike, nodes: np.ndarray) -> np.ndarray:
        rows, row = self.shocks.rows("An array given to today or tomorrow", array, self.grid)
        return rows.take(row[:, None] * rows[0].size + nodes).ravel()

    def mean(self, values: np.ndarray) -> float:
        """The long-run average over firms."""
        return float(np.einsum("i,i", self.chain.mass.ravel(), values))

    def above(self, values: np.ndarray, threshold: float) -> np.ndarray:
        """`values > threshold` as a share, which under continuous choices may be a fraction."""
        if self.neighbours is None:
            return (values > threshold).astype(float)
        from firmfit.models.engine.cells import share_above

        given = np.ascontiguousarray(values, dtype=float)
        return share_above(given, float(threshold), self.neighbours, np.arange(len(given)))

    def edge_mass(self) -> dict[str, float]:
        position = np.unravel_index(self.chain.nodes, self.grid)
        by_node = self.chain.mass.sum(axis=0)
        return {e.name: float(by_node[position[e.axis] == e.index].sum()) for e in self.edges}

    def observe(
        self, aggregates: Mapping[str, float] | None = None, **variables: Variable
    ) -> "Economy":
        """Name the variables that moments refer to. NaN marks where one is undefined."""
        for name, variable in variables.items():
            shapes = {np.shape(values) for values, _ in dated.ingredients(variable)}
            if shapes != {(self.chain.mass.size,)}:
                raise ModelError(
                    f"The variable {name!r} is not one number per firm. Build it from the "
                    "solution's today(...) and tomorrow(...).",
                    "an array has the wrong shape",
                )
        return Economy(self, variables, dict(aggregates or {}))


def solve_continuous(
    shocks: Shocks, grid: tuple[int, ...], search: "GridSearch", start: Array, edges: Sequence[Edge]
) -> "ContinuousSolution":
    # Imported on first use, so that building a sample need not wait for numba.
    from firmfit.models.engine.continuous_solution import ContinuousSolution

    return ContinuousSolution.of(shocks, grid, search, start, edges)


def check_none_stranded(mass_without_a_choice: np.ndarray) -> None:
    if mass_without_a_choice.sum() > 1e-9:
        raise ModelError(
            "Some firms reach states where they have no feasible choice. Loosen the "
            "constraints, allow equity, or widen the grids.",
            "no feasible choice",
        )


@dataclass(frozen=True, eq=False)
class Economy:
    """What a model function returns: its firms, their variables and any aggregates."""

    firms: Solution
    variables: Mapping[str, Variable]
    aggregates: dict[str, float]

    @property
    def mass(self) -> np.ndarray:
        return self.firms.chain.mass.ravel()

    @property
    def has_entry(self) -> bool:
        return self.firms.entry is not None

    def terms(self, name: str) -> list[Term] | None:
        return dated.linear_terms(self.variables[name])

    def on_device(self, values: np.ndarray) -> Array:
        return device.of(self.firms.policy.value).put(values)

    def ahead(self, values: Array) -> Array:
        return self.firms.chain.ahead(values)

    @property
    def fills_cells(self) -> bool:
        return self.firms.neighbours is not None

    def above(self, values: np.ndarray, threshold: float) -> np.ndarray:
        return self.firms.above(values, threshold)

    def simulate(
        self, names: Sequence[str], firms: int, years: int, seed: int
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Variables by firm and year, and where an entrant takes a firm's place."""
        history = max(ago for name in names for _, ago in dated.ingredients(self.variables[name]))
        path, born = self.firms.chain.simulate(firms, history + years, seed)
        life = born.cumsum(axis=1) if self.has_entry else None

        def fetch(values: np.ndarray, ago: int) -> np.ndarray:
            window = np.s_[:, history - ago : history - ago + years]
            taken = values.take(path[window]).astype(float, copy=False)
            if life is not None:
                taken[life[window] != life[:, history:]] = np.nan
            return taken

        panel = {}
        for name in names:
            panel[name] = np.asarray(dated.evaluate(self.variables[name], fetch), dtype=float)
            if life is not None:  # a comparison would have turned a missing lag into False
                ago = max(ago for _, ago in dated.ingredients(self.variables[name]))
                panel[name][np.isnan(fetch(self.mass, ago))] = np.nan
        return panel, born[:, history:]
