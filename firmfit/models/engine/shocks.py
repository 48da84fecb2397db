"""Finite Markov chains for AR(1) shocks, and expectations over several independent ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np

from firmfit.errors import ModelError
from firmfit.models.engine import device
from firmfit.models.engine.device import Array

_erfc = np.vectorize(math.erfc, otypes=[float])
_hermite_nodes = cache(np.polynomial.hermite_e.hermegauss)
_MERGED_POINTS = 16  # up to which one product over several shocks is faster than one for each


@dataclass(frozen=True, eq=False)
class Shock:
    """An exogenous shock, as a finite Markov chain.

    values: the points that it can take.
    transition: transition[i, j] is the probability of values[j] after values[i].
    """

    values: np.ndarray
    transition: np.ndarray

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.asarray(self.values, dtype=float))
        object.__setattr__(self, "transition", np.asarray(self.transition, dtype=float))
        points = self.values.size
        if self.values.ndim != 1 or self.transition.shape != (points, points):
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


def tauchen(rho: float, sigma: float, points: int, width: float = 3.0) -> Shock:
    """Discretise z' = rho * z + sigma * e, e ~ N(0, 1), on an even grid (Tauchen 1986).

    transition[i, j] is the probability that z' is nearest to values[j], given z = values[i].

    rho, sigma: the autocorrelation, and the standard deviation of the innovation.
    points: the number of grid points.
    width: how many unconditional standard deviations the grid spans on either side of zero.
    """
    _check_ar1(rho, sigma, points)
    if points == 1:
        return Shock(np.zeros(1), np.ones((1, 1)))
    edge = width * (sigma / math.sqrt(1 - rho**2))
    values = np.linspace(-edge, edge, points)
    return Shock(values, _bin_probabilities(values, rho * values, np.full(points, sigma)))


def coarse_tauchen(rho: float, sigma: float, values: np.ndarray, like: Shock) -> Shock:
    """A chain on `values`, spaced in any way, with the conditional mean and variance of `like`.

    Rounding to steps of h adds about h**2 / 12 to an innovation's variance (Sheppard 1898). So each
    row's normal distribution is adjusted until it has those moments once rounded. Steps must stay
    below about twice sigma.
    """
    like_mean = like.transition @ like.values
    like_variance = like.transition @ like.values**2 - like_mean**2
    target_mean = np.interp(values, like.values, like_mean)
    target_variance = np.interp(values, like.values, like_variance)
    mean, variance = rho * values, np.full(len(values), sigma**2)
    for _ in range(4):
        transition = _bin_probabilities(values, mean, np.sqrt(variance))
        rounded_mean = transition @ values
        mean = mean + target_mean - rounded_mean
        variance = variance * target_variance / (transition @ values**2 - rounded_mean**2)
    return Shock(values, _bin_probabilities(values, mean, np.sqrt(variance)))


def _bin_probabilities(values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """By row, the probability that a normal variable is nearest to each of `values`."""
    edges = np.concatenate([[-np.inf], (values[:-1] + values[1:]) / 2, [np.inf]])
    distance = (edges - mean[:, None]) / (sd[:, None] * math.sqrt(2))
    # Each tail comes from its own side, where a tiny probability is not lost to rounding.
    tail = _erfc(abs(distance))
    below, above = np.diff(np.where(distance > 0, 2 - tail, tail)) / 2, -np.diff(tail) / 2
    return np.where(distance[:, :-1] > 0, above, below)


def rouwenhorst(rho: float, sigma: float, points: int) -> Shock:
    """Discretise z' = rho * z + sigma * e with its exact variance and rho (Rouwenhorst 1995).

    z is the sum of points - 1 two-state chains, each of which stays with probability (1 + rho) / 2.

    rho, sigma: the autocorrelation, and the standard deviation of the innovation.
    points: the number of grid points.
    """
    _check_ar1(rho, sigma, points)
    edge = sigma / math.sqrt(1 - rho**2) * math.sqrt(points - 1)
    stay = (1 + rho) / 2
    rows = []
    for up in range(points):  # how many of the two-state chains are in their upper state
        chains = [[1 - stay, stay]] * up + [[stay, 1 - stay]] * (points - 1 - up)
        rows.append(reduce(np.convolve, chains, np.ones(1)))
    return Shock(np.linspace(-edge, edge, points), np.array(rows))


def gauss_hermite(rho: float, sigma: float, points: int) -> Shock:
    """Discretise z' = rho * z + sigma * e, e ~ N(0, 1), by quadrature (Tauchen and Hussey 1991).

    With Gauss-Hermite nodes x and weights w, the values are sigma * x, and transition[i, j] is in
    proportion to w[j] * exp(rho * x[i] * x[j]). It is best at low rho, and above all at rho = 0.

    rho, sigma: the autocorrelation, and the standard deviation of the innovation.
    points: the number of nodes.
    """
    _check_ar1(rho, sigma, points)
    nodes, weights = _hermite_nodes(points)
    log_density = np.log(weights) + rho * nodes[:, None] * nodes
    transition = np.exp(log_density - log_density.max(axis=1, keepdims=True))
    return Shock(sigma * nodes, transition / transition.sum(axis=1, keepdims=True))


def _check_ar1(rho: float, sigma: float, points: int) -> None:
    if not (abs(rho) < 1 and 0 < sigma < np.inf and points >= 1):
        raise ModelError(
            f"An AR(1) shock needs -1 < rho < 1, sigma > 0 and at least one point; it got "
            f"rho = {rho:g}, sigma = {sigma:g} and {points} points. Narrow the bounds.",
            "a shock is not stationary",
        )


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
        self._factors = _merged([shock.transition for shock in self.components])
        self._matrices: dict[tuple[bool, str, str], list[Array]] = {}

    @cached_property
    def stationary(self) -> np.ndarray:
        return reduce(np.kron, (shock.stationary for shock in self.components))

    def expect(self, values: Array, out: Array = None, scratch: Array = None) -> Array:
        """Next year's expected values[shock, ...], given this year's shock."""
        return self._apply(self._transitions(values, transposed=False), values, out, scratch)

    def advance(self, mass: Array, out: Array = None, scratch: Array = None) -> Array:
        """Where mass[shock, ...] is once the shock has moved."""
        return self._apply(self._transitions(mass, transposed=True), mass, out, scratch)

    def reaches(self, marked: Array) -> Array:
        """Whether a marked[shock, node] state has any probability next year, however small."""
        possible = [device.of(marked).put((m > 0).astype(np.float32)) for m in self._factors]
        return self._apply(possible, marked.astype(np.float32), out=None, scratch=None) > 0

    def _transitions(self, like: Array, transposed: bool) -> list[Array]:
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

    def rows(
        self, name: str, array: object, tail: tuple[int, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """An array that broadcasts to (*shocks, *tail), stored once for each distinct row.

        Returns the rows, shape (count, *tail), and which of them each flat shock uses.
        """
        values = self.aligned(name, array, tail)
        leading = values.shape[: len(self.shape)]
        index = np.broadcast_to(np.arange(math.prod(leading)).reshape(leading), self.shape).ravel()
        rows = np.broadcast_to(values, leading + tail).reshape(-1, *tail)
        return np.require(rows, float, ["C_CONTIGUOUS", "WRITEABLE"]), index

    def aligned(self, name: str, array: object, tail: tuple[int, ...]) -> np.ndarray:
        """`array` with an axis for each shock and each of `tail`, of full length or of one."""
        values, full = np.asarray(array, dtype=float), self.shape + tail
        padded = (1,) * (len(full) - values.ndim) + values.shape
        fits = all(length in (1, needed) for length, needed in zip(padded, full, strict=False))
        if len(padded) > len(full) or not fits:
            raise ModelError(
                f"{name} has shape {values.shape}, which does not broadcast to {full}. "
                "Give it the shocks' axes first; np.ix_ lays grids along their own axes.",
                "an array has the wrong shape",
            )
        return values.reshape(padded)
