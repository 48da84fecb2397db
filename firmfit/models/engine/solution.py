"""A solved model: its policy, its stationary distribution, and the variables that it names."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine import device, gpu_array, lags
from firmfit.models.engine.arrays import Axes
from firmfit.models.engine.bellman import Policy
from firmfit.models.engine.chain import Chain
from firmfit.models.engine.choice_set import ChoiceSet
from firmfit.models.engine.device import Array
from firmfit.models.engine.edges import Edge
from firmfit.models.engine.entry_exit import Entry
from firmfit.models.engine.lags import Term, Variable
from firmfit.models.engine.shocks import Shocks


@dataclass(frozen=True, eq=False)
class Solution:
    """The value function and the optimal policy on the states (*shocks, *grid).

    `today` and `tomorrow` turn an array into one number for each state of the stationary
    distribution, called a firm below. NumPy arithmetic and `lag` build variables from those.
    """

    shocks: Shocks
    axes: Axes
    policy: Policy
    edges: Sequence[Edge]
    entry: Entry | None = None
    finished_at: float = field(default_factory=time.perf_counter)
    choice_set: Callable[[], ChoiceSet] | None = None
    has_continuous_choices: ClassVar[bool] = False

    @property
    def _kernels(self) -> Any:
        return device.of(self.policy.value)

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of points on each grid."""
        return tuple(self.axes.values())

    @property
    def states(self) -> int:
        """The number of states on the grid."""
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
        return np.unravel_index(flat, self.grid) if self.grid else ()

    @property
    def exits(self) -> np.ndarray:
        """Whether each firm chooses to leave. Its `tomorrow` and `dividend` are then NaN."""
        return np.zeros(self.chain.mass.size, dtype=bool)

    @property
    def entry_value(self) -> float:
        """The mean value of an entrant. With free entry it equals the cost of entering."""
        if self.entry is None:
            raise ModelError("`entry_value` needs a problem with `entrants`.")
        shares = self.entry.by_shock(self.shocks)
        values = self.value.reshape(len(shares), -1)[:, self.entry.nodes]
        return float(shares[shares > 0] @ values[shares > 0])

    @cached_property
    def chain(self) -> Chain:
        feasible = self.policy.value > -np.inf
        successor = self.policy.successor
        if not feasible.all():
            # Infeasible states are never reached. They copy a feasible state's choice, so that
            # their placeholder does not look like a second stationary distribution.
            xp = self._kernels.xp
            of_any_shock = successor.ravel()[feasible.argmax()]
            of_same_shock = successor[xp.arange(len(successor)), feasible.argmax(axis=1)]
            substitute = xp.where(feasible.any(axis=1), of_same_shock, of_any_shock)
            successor = xp.where(feasible, successor, substitute[:, None])
        chain = Chain(self.shocks, successor, self.entry)
        check_no_infeasible_mass(chain.mass[~self._kernels.get(feasible).take(chain.nodes, axis=1)])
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
        return self.choice_set().flow(states, self._flat_choices().take(states))

    def _flat_choices(self) -> np.ndarray:
        return self._kernels.get(self.policy.successor)

    @property
    def neighbours(self) -> np.ndarray | None:
        """Firms that choose on a grid are at its points, with none in between."""
        return None

    def today(self, array: ArrayLike) -> np.ndarray:
        """The value of array[shock, k, b] at each firm's state."""
        return self._at_nodes(array, self.chain.nodes[None, :])

    def tomorrow(self, array: ArrayLike) -> np.ndarray:
        """The value of array[shock, k', b'] at each firm's choice, with this year's shock."""
        return self._at_nodes(array, self.chain.nodes[self.chain.successor])

    def _at_nodes(self, array: ArrayLike, nodes: np.ndarray) -> np.ndarray:
        rows, row = self.shocks.rows("An array given to today or tomorrow", array, self.axes)
        return rows.take(row[:, None] * rows[0].size + nodes).ravel()

    def mean(self, values: np.ndarray) -> float:
        """The mean of `values`, which has one number per firm, in the stationary distribution.

        Of something that is NaN for firms that exit, it is the mean over those that stay.
        """
        mass = self.chain.mass.ravel()
        if self.policy.stay is not None and (left_out := self.exits & np.isnan(values)).any():
            return float(mass[~left_out] @ values[~left_out] / mass[~left_out].sum())
        return float(np.einsum("i,i", mass, values))

    def above(self, values: np.ndarray, threshold: float) -> np.ndarray:
        """For each firm, 1 if its entry of `values` exceeds `threshold`, and otherwise 0.

        With continuous choices, it is the share of the firms around that grid point that do.
        """
        if self.neighbours is None:
            shares = (values > threshold).astype(float)
        else:
            from firmfit.models.engine.cells import share_above

            values = np.ascontiguousarray(values, dtype=float)
            shares = share_above(values, float(threshold), self.neighbours, np.arange(len(values)))
        if self.policy.stay is not None:
            shares[self.exits & np.isnan(values)] = np.nan
        return shares

    def mass_up_to(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each firm, the mass of firms with at most its entry of `values`, and with just it."""
        _, rank = np.unique(values, return_inverse=True)
        by_value = np.bincount(rank, self.chain.mass.ravel())
        return by_value.cumsum().take(rank), by_value.take(rank)

    def edge_mass(self) -> dict[str, float]:
        """The share of firms at each grid edge."""
        position = np.unravel_index(self.chain.nodes, self.grid)
        by_node = self.chain.mass.sum(axis=0)
        return {e.name: float(by_node[position[e.axis] == e.index].sum()) for e in self.edges}

    def observe(
        self, aggregates: Mapping[str, float] | None = None, **variables: Variable
    ) -> "Economy":
        """Name the variables that moments refer to, and return the Economy.

        aggregates: numbers to report for the whole economy, by name.
        variables: one number per firm, or a formula with `lag`. NaN marks where one is undefined.
        """
        for name, variable in variables.items():
            shapes = {np.shape(values) for values, _ in lags.arrays_and_lags(variable)}
            if shapes != {(self.chain.mass.size,)}:
                shape = next(iter(shapes - {(self.chain.mass.size,)}), ())
                raise ModelError(
                    f"The variable {name!r} has shape {shape}, which is not one number per firm. "
                    "Build it from the solution's today(...) and tomorrow(...).",
                    "an array has the wrong shape",
                )
        return Economy(self, variables, dict(aggregates or {}))


def check_no_infeasible_mass(mass_at_infeasible_states: np.ndarray) -> None:
    if mass_at_infeasible_states.sum() > 1e-9:
        raise ModelError(
            "Some firms reach states where they have no feasible choice. Loosen the "
            "constraints, allow equity, or widen the grids.",
            "no feasible choice",
        )


@dataclass(frozen=True, eq=False)
class Economy:
    """What a model function returns: the solution `firms`, its `variables` and `aggregates`."""

    firms: Solution
    variables: Mapping[str, Variable]
    aggregates: dict[str, float]

    @property
    def mass(self) -> np.ndarray:
        """The stationary distribution: the probability of each entry of a variable."""
        return self.firms.chain.mass.ravel()

    @property
    def has_entry(self) -> bool:
        return self.firms.entry is not None

    def linear_terms(self, name: str) -> list[Term] | None:
        return lags.linear_terms(self.variables[name])

    @property
    def is_on_gpu(self) -> bool:
        """Whether its variables are, as in an estimator's evaluations with device="cuda"."""
        return isinstance(self.mass, gpu_array.GpuArray)

    def on_device(self, values: np.ndarray) -> Array:
        return gpu_array.on_gpu(values) if device.on_gpu(self.firms.policy.value) else values

    def read(self, *arrays: Array) -> Sequence[np.ndarray]:
        return device.read(*arrays)

    def inner_products(self, pairs: Iterable[tuple[Array, Array]]) -> np.ndarray:
        products = [device.dot(self.on_device(x), self.on_device(y)) for x, y in pairs]
        return np.array(device.read(*products))

    def expect_next(self, values: Array) -> Array:
        return self.firms.chain.expect_next(values)

    @property
    def has_continuous_choices(self) -> bool:
        return self.firms.has_continuous_choices

    def above(self, values: np.ndarray, threshold: float) -> np.ndarray:
        return self.firms.above(values, threshold)

    def mass_up_to(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.firms.mass_up_to(values)

    def simulate(
        self, names: Sequence[str], firms: int, years: int, seed: int
    ) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Simulate a panel that starts in the stationary distribution.

        names: the variables to return, each as an array by (firm, year).
        firms, years: the size of the panel.
        seed: of the random numbers, which do not depend on the parameters.
        Also returns, by (firm, year), whether a new firm starts there.
        """
        longest_lag = {
            name: max(lag for _, lag in lags.arrays_and_lags(self.variables[name]))
            for name in names
        }
        presample = max(longest_lag.values())
        path, is_new = self.firms.chain.simulate(firms, presample + years, seed)
        spell = is_new.cumsum(axis=1) if self.has_entry else None

        def lagged(values: np.ndarray, lag: int) -> Any:
            window = np.s_[:, presample - lag : presample - lag + years]
            if self.is_on_gpu:
                states = self.on_device(path)[window]
                return gpu_array.GpuArray(self.on_device(values).take(states).astype(float))
            simulated = values.take(path[window]).astype(float, copy=False)
            if spell is not None:
                simulated[spell[window] != spell[:, presample:]] = np.nan
            return simulated

        panel = {}
        for name in names:
            panel[name] = gpu_array.as_floats(lags.evaluate(self.variables[name], lagged))
            if self.has_entry:  # a comparison would have turned a missing lag into False
                panel[name][np.isnan(lagged(self.mass, longest_lag[name]))] = np.nan
        return panel, is_new[:, presample:]
