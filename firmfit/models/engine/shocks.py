"""Shocks as finite Markov chains, and expectations over several independent ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine import arrays, device
from firmfit.models.engine.arrays import Axes
from firmfit.models.engine.device import Array

_MERGED_POINTS = 16  # up to which one product over several shocks is faster than one for each


@dataclass(frozen=True, eq=False)
class Shock:
    """An exogenous shock, as a finite Markov chain.

    values: the points that it can take. For several shocks that move together, a row for each
        point and a column for each shock.
    transition: transition[i, j] is the probability of values[j] after values[i].
    """

    values: np.ndarray
    transition: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.asarray(self.values, dtype=float))
        object.__setattr__(self, "transition", np.asarray(self.transition, dtype=float))
        if self.values.ndim not in (1, 2) or self.transition.shape != (len(self.values),) * 2:
            raise ModelError("A shock needs a vector of values and a square matrix to match it.")
        row_sums = self.transition.sum(axis=1)
        if not (np.all(self.transition >= 0) and np.all(abs(row_sums - 1) <= 1e-10)):
            raise ModelError("Each row of a shock's transition must be probabilities summing to 1.")

    @property
    def is_iid(self) -> bool:
        return bool((self.transition == self.transition[0]).all())

    @cached_property
    def stationary(self) -> np.ndarray:
        """The stationary distribution p = p @ transition.

        The elimination of Grassmann, Taksar and Heyman (1985) stays accurate near a unit root.
        """
        if self.is_iid:
            return self.transition[0] / self.transition[0].sum()
        flow = self.transition.copy()
        for last in range(len(flow) - 1, 0, -1):
            leaving = flow[last, :last].sum()
            if leaving < 1e-200:
                raise ModelError(
                    "A shock never leaves some of its points, so it has no unique stationary "
                    "distribution. Lower its persistence, add points, or use rouwenhorst.",
                    "a shock never moves",
                )
            flow[:last, last] /= leaving
            flow[:last, :last] += np.outer(flow[:last, last], flow[last, :last])
        mass = np.ones(len(flow))
        for point in range(1, len(flow)):
            mass[point] = mass[:point] @ flow[:point, point]
        return mass / mass.sum()


@dataclass(frozen=True, eq=False)
class Types(Shock):
    """What `types` returns."""

    shares: np.ndarray

    @cached_property
    def stationary(self) -> np.ndarray:
        return self.shares


def types(values: ArrayLike, shares: ArrayLike) -> Shock:
    """Permanent types of firm, as a shock that never changes. Arrays may differ along its axis.

    values: each type's value of whatever differs, such as its productivity or its cost of equity.
    shares: those of the types among firms, or among entrants if firms choose to exit.
    """
    values, shares = np.asarray(values, dtype=float), np.asarray(shares, dtype=float)
    if shares.shape != values.shape[:1] or shares.ndim != 1:
        raise ModelError(f"Give one share for each type's value, not {shares.size} shares.")
    if not (np.all(shares >= 0) and abs(shares.sum() - 1) < 1e-9):
        raise ModelError(
            f"The types' shares are {shares.round(4).tolist()}. They must be 0 or more, and sum "
            "to 1: make the last one the rest, and constrain the others.",
            "the types' shares are not probabilities",
        )
    return Types(values, np.eye(len(shares)), shares / shares.sum())


def _merged(transitions: list[np.ndarray]) -> list[np.ndarray]:
    """Factors with the same Kronecker product, where small neighbours have become one."""
    factors = transitions[:1]
    for matrix in transitions[1:]:
        if len(factors[-1]) * len(matrix) <= _MERGED_POINTS:
            matrix = np.kron(factors.pop(), matrix)
        factors.append(matrix)
    return factors


class Shocks:
    """Independent shocks as one flat index, the last one running fastest."""

    def __init__(self, shocks: Shock | Sequence[Shock]) -> None:
        self.components = (shocks,) if isinstance(shocks, Shock) else tuple(shocks)
        if not self.components or not all(isinstance(shock, Shock) for shock in self.components):
            raise ModelError("`shocks` must be a Shock, such as tauchen(...), or a list of them.")
        self.shape = tuple(len(shock.values) for shock in self.components)
        self.size = math.prod(self.shape)
        names = [f"shock {n + 1}" for n in range(len(self.shape))]
        self.axes = dict(zip(names if len(names) > 1 else ["shock"], self.shape, strict=True))
        self.has_types = any(isinstance(shock, Types) for shock in self.components)
        self._factors = _merged([shock.transition for shock in self.components])
        self._matrices: dict[tuple[bool, str, str], list[Array]] = {}

    @cached_property
    def stationary(self) -> np.ndarray:
        return reduce(np.kron, (shock.stationary for shock in self.components))

    @property
    def values(self) -> dict[str, np.ndarray]:
        """Each shock's value by flat index, by name. Those that share a chain are counted apart."""
        points = np.unravel_index(np.arange(self.size), self.shape)
        columns = [
            column
            for shock, point in zip(self.components, points, strict=True)
            for column in shock.values[point].reshape(self.size, -1).T
        ]
        names = [f"shock_{n + 1}" for n in range(len(columns))]
        return dict(zip(names if len(names) > 1 else ["shock"], columns, strict=True))

    def expect(self, values: Array, out: Array = None, scratch: Array = None) -> Array:
        """Next year's expected values[shock, ...], given this year's shock."""
        return self._apply(self.transitions(values, transposed=False), values, out, scratch)

    def advance(self, mass: Array, out: Array = None, scratch: Array = None) -> Array:
        """Where mass[shock, ...] is once the shock has moved."""
        return self._apply(self.transitions(mass, transposed=True), mass, out, scratch)

    def reaches(self, marked: Array) -> Array:
        """Whether a marked[shock, node] state has any probability next year, however small."""
        possible = [device.of(marked).put((m > 0).astype(np.float32)) for m in self._factors]
        return self._apply(possible, marked.astype(np.float32), out=None, scratch=None) > 0

    def transitions(self, like: Array, transposed: bool) -> list[Array]:
        """Each shock's transition matrix, on the device and in the precision of `like`."""
        kernels = device.of(like)
        key = transposed, like.dtype.char, kernels.__name__
        if key not in self._matrices:
            # Probabilities too small to matter would underflow, which makes arithmetic very slow.
            floor = np.finfo(like.dtype).eps ** 2
            matrices = [np.where(matrix < floor, 0, matrix) for matrix in self._factors]
            self._matrices[key] = [
                kernels.put(np.ascontiguousarray(m.T if transposed else m, dtype=like.dtype))
                for m in matrices
            ]
        return self._matrices[key]

    def _apply(self, matrices: list[Array], values: Array, out: Array, scratch: Array) -> Array:
        """Multiply by the Kronecker product of `matrices`, one shock's axis at a time."""
        kernels = device.of(values)
        out = kernels.xp.empty_like(values) if out is None else out
        if scratch is None and len(matrices) > 1:
            scratch = kernels.xp.empty_like(values)
        blocks = 1
        for axis, matrix in enumerate(matrices):
            target = out if (len(matrices) - axis) % 2 else scratch
            shape, blocks = (blocks, len(matrix), -1), blocks * len(matrix)
            kernels.apply_matrix(matrix, values.reshape(shape), target.reshape(shape))
            values = target
        return out

    def rows(self, name: str, array: object, tail: Axes) -> tuple[np.ndarray, np.ndarray]:
        """An array that broadcasts to (*shocks, *tail), stored once for each distinct row.

        Returns the rows, shape (count, *tail), and which of them each flat shock uses.
        """
        values, lengths = self.aligned(name, array, tail), tuple(tail.values())
        leading = values.shape[: len(self.shape)]
        index = np.broadcast_to(np.arange(math.prod(leading)).reshape(leading), self.shape).ravel()
        rows = np.broadcast_to(values, leading + lengths).reshape(-1, *lengths)
        return np.require(rows, float, ["C_CONTIGUOUS", "WRITEABLE"]), index

    def aligned(self, name: str, array: object, tail: Axes) -> np.ndarray:
        """`array` with an axis for each shock and each of `tail`, of full length or of one."""
        return arrays.aligned(name, array, {**self.axes, **tail})

    def checked(
        self, name: str, array: object, tail: Axes, allow: Sequence[float] = ()
    ) -> np.ndarray:
        """`aligned`, for an array that must be finite apart from the infinities in `allow`."""
        values = self.aligned(name, array, tail)
        arrays.require_finite(name, values, {**self.axes, **tail}, allow)
        return values

    def by_state(
        self, name: str, array: object, tail: Axes, allow: Sequence[float] = ()
    ) -> np.ndarray:
        """`checked`, and written out in full by (flat shock, flat node)."""
        values = self.checked(name, array, tail, allow)
        return np.broadcast_to(values, (*self.shape, *tail.values())).reshape(self.size, -1).copy()
