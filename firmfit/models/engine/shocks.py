"""Finite Markov chains for AR(1) shocks, and expectations over several independent ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from firmfit.errors import ModelError
from firmfit.models.engine import device
from firmfit.models.engine.device import Array

_erfc = np.vectorize(math.erfc, otypes=[float])


@dataclass(frozen=True, eq=False)
class Shock:
    """A Markov chain: transition[i, j] is the chance of values[j] after values[i]."""

    values: np.ndarray
    transition: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.asarray(self.values, dtype=float))
        object.__setattr__(self, "transition", np.asarray(self.transition, dtype=float))
        points = self.values.size
        if self.values.ndim != 1 or self.transition.shape != (points, points):
            raise ModelError("A shock needs a vector of values and a square matrix to match it.")
        if not (np.all(self.transition >= 0) and np.allclose(self.transition.sum(1), 1, 0, 1e-10)):
            raise ModelError(
                "Each row of a shock's transition must be probabilities that sum to 1."
            )

    @cached_property
    def stationary(self) -> np.ndarray:
        """By Grassmann, Taksar and Heyman's elimination, which stays exact near a unit root."""
        flow = self.transition.copy()
        for last in range(len(flow) - 1, 0, -1):
            if (leaving := flow[last, :last].sum()) < 1e-200:
                raise ModelError(
                    "A shock never leaves some of its points, so it has no long-run distribution. "
                    "Lower its persistence, add points, or use rouwenhorst.",
                    "a shock never moves",
                )
            flow[:last, last] /= leaving
            flow[:last, :last] += np.outer(flow[:last, last], flow[last, :last])
        mass = np.ones(len(flow))
        for point in range(1, len(flow)):
            mass[point] = mass[:point] @ flow[:point, point]
        return mass / mass.sum()


def tauchen(rho: float, sigma: float, points: int, width: float = 3.0) -> Shock:
    """Tauchen (1986): even steps over `width` unconditional standard deviations either side."""
    spread = _unconditional_sd(rho, sigma, points)
    if points == 1:
        return Shock(np.zeros(1), np.ones((1, 1)))
    values = np.linspace(-width * spread, width * spread, points)
    return Shock(values, _rounded_to(values, rho * values, np.full(points, sigma)))


def coarse_tauchen(rho: float, sigma: float, values: np.ndarray, like: Shock) -> Shock:
    """A chain on `values`, spaced in any way, with the conditional mean and variance of `like`.

    Rounding to steps of h adds about h**2 / 12 to an innovation's variance (Sheppard 1898). So each
    row's normal distribution is adjusted until it has those moments once rounded. Steps must stay
    below about twice sigma.
    """
    wanted = like.transition @ like.values
    wanted_variance = np.interp(values, like.values, like.transition @ like.values**2 - wanted**2)
    wanted = np.interp(values, like.values, wanted)
    mean, variance = rho * values, np.full(len(values), sigma**2)
    for _ in range(4):
        chances = _rounded_to(values, mean, np.sqrt(variance))
        found = chances @ values
        mean = mean + wanted - found
        variance = variance * wanted_variance / (chances @ values**2 - found**2)
    return Shock(values, _rounded_to(values, mean, np.sqrt(variance)))


def _rounded_to(values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """By row, the chance that a normal variable is nearest to each of `values`."""
    edges = np.concatenate([[-np.inf], (values[:-1] + values[1:]) / 2, [np.inf]])
    distance = (edges - mean[:, None]) / (sd[:, None] * math.sqrt(2))
    # Each tail comes from its own side, where a tiny probability is not lost to rounding.
    tail = _erfc(abs(distance))
    below, above = np.diff(np.where(distance > 0, 2 - tail, tail)) / 2, -np.diff(tail) / 2
    return np.where(distance[:, :-1] > 0, above, below)


def rouwenhorst(rho: float, sigma: float, points: int) -> Shock:
    """Rouwenhorst (1995): matches the variance and the autocorrelation exactly, at any rho."""
    edge = _unconditional_sd(rho, sigma, points) * math.sqrt(points - 1)
    stay = (1 + rho) / 2
    # The shock counts how many of points - 1 two-state chains are up.
    rows = [
        reduce(
            np.convolve,
            [[1 - stay, stay]] * up + [[stay, 1 - stay]] * (points - 1 - up),
            np.ones(1),
        )
        for up in range(points)
    ]
    return Shock(np.linspace(-edge, edge, points), np.array(rows))


def gauss_hermite(rho: float, sigma: float, points: int) -> Shock:
    """Tauchen and Hussey (1991): quadrature nodes. Best at low rho, and the rule for rho = 0."""
    _unconditional_sd(rho, sigma, points)
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    density = np.log(weights) + rho * nodes[:, None] * nodes
    transition = np.exp(density - density.max(axis=1, keepdims=True))
    return Shock(sigma * nodes, transition / transition.sum(axis=1, keepdims=True))


def _unconditional_sd(rho: float, sigma: float, points: int) -> float:
    if not (abs(rho) < 1 and 0 < sigma < np.inf and points >= 1):
        raise ModelError(
            f"An AR(1) shock needs -1 < rho < 1, sigma > 0 and at least one point; it got "
            f"rho = {rho:g}, sigma = {sigma:g} and {points} points. Narrow the bounds.",
            "a shock is not stationary",
        )
    return sigma / math.sqrt(1 - rho**2)


class Shocks:
    """Independent shocks as one flat index, the last one running fastest."""

    def __init__(self, shocks: Shock | Sequence[Shock]) -> None:
        self.each = (shocks,) if isinstance(shocks, Shock) else tuple(shocks)
        if not self.each or not all(isinstance(shock, Shock) for shock in self.each):
            raise ModelError("`shocks` must be a Shock, such as tauchen(...), or a list of them.")
        self.shape = tuple(len(shock.values) for shock in self.each)
        self.size = math.prod(self.shape)
        self._matrices: dict[tuple[bool, str, str], list[Array]] = {}

    @property
    def stationary(self) -> np.ndarray:
        return reduce(np.kron, (shock.stationary for shock in self.each))

    def expect(self, values: Array, out: Array = None, scratch: Array = None) -> Array:
        """Next year's expected values[shock, ...], given this year's shock."""
        return self._mix(values, False, out, scratch)

    def advance(self, mass: Array, out: Array = None, scratch: Array = None) -> Array:
        """Where mass[shock, ...] is once the shock has moved."""
        return self._mix(mass, True, out, scratch)

    def reaches(self, marked: Array) -> Array:
        """Whether a marked[shock, node] state has any chance next year, however small."""
        kernels, reach = device.of(marked), marked.astype(np.float32)
        for axis, shock in enumerate(self.each):
            possible = kernels.put((shock.transition > 0).astype(np.float32))
            before = reach.reshape(math.prod(self.shape[:axis]), self.shape[axis], -1)
            reach = kernels.xp.empty_like(before)
            kernels.mix(possible, before, reach)
        return reach.reshape(marked.shape) > 0

    def _mix(self, values: Array, forward: bool, out: Array, scratch: Array) -> Array:
        kernels = device.of(values)
        key = forward, values.dtype.char, kernels.__name__
        if key not in self._matrices:
            # Chances too small to matter would underflow, which makes arithmetic very slow.
            floor = np.finfo(values.dtype).eps ** 2
            matrices = [np.where(s.transition < floor, 0, s.transition) for s in self.each]
            self._matrices[key] = [
                kernels.put(np.ascontiguousarray(m.T if forward else m, dtype=values.dtype))
                for m in matrices
            ]
        out = kernels.xp.empty_like(values) if out is None else out
        if scratch is None and len(self.each) > 1:
            scratch = kernels.xp.empty_like(values)
        for axis, matrix in enumerate(self._matrices[key]):
            target = out if (len(self.each) - axis) % 2 else scratch
            shape = math.prod(self.shape[:axis]), self.shape[axis], -1
            kernels.mix(matrix, values.reshape(shape), target.reshape(shape))
            values = target
        return out

    def rows(
        self, name: str, array: object, tail: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """An array that broadcasts to (*shocks, *tail), stored once for each distinct row.

        Returns the rows, shape (count, *tail), and which of them each flat shock uses.
        """
        given = self.aligned(name, array, tail)
        own = given.shape[: len(self.shape)]
        index = np.broadcast_to(np.arange(math.prod(own)).reshape(own), self.shape).ravel()
        rows = np.broadcast_to(given, own + tail).reshape(-1, *tail)
        return np.require(rows, float, ["C_CONTIGUOUS", "WRITEABLE"]), index

    def aligned(self, name: str, array: object, tail: tuple[int, ...]) -> np.ndarray:
        """`array` with an axis for each shock and each of `tail`, of full length or of one."""
        given, full = np.asarray(array, dtype=float), self.shape + tail
        padded = (1,) * (len(full) - given.ndim) + given.shape
        if len(padded) > len(full) or any(
            n not in (1, m) for n, m in zip(padded, full, strict=True)
        ):
            raise ModelError(
                f"{name} has shape {given.shape}, which does not broadcast to {full}. "
                "Give it the shocks' axes first; np.ix_ lays grids along their own axes.",
                "an array has the wrong shape",
            )
        return given.reshape(padded)
