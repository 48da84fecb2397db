"""Finite Markov chains that approximate autoregressive shocks."""

import math
from functools import cache, reduce

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine.shocks import Shock

_erfc = np.vectorize(math.erfc, otypes=[float])
_hermite_nodes = cache(np.polynomial.hermite_e.hermegauss)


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


def correlated_tauchen(
    rho: ArrayLike, sigma: ArrayLike, correlation: ArrayLike, points: ArrayLike, width: float = 3.0
) -> Shock:
    """Discretise z' = rho z + e for a vector z whose innovations are correlated (Tauchen 1986).

    With LL' the covariance of e, the innovations of y = L⁻¹z are independent. So y gets an even
    grid, and its probabilities are products. `values` has a column for each shock.

    rho: each shock's autocorrelation, or the matrix of a VAR(1).
    sigma: the standard deviation of each innovation.
    correlation: that of the innovations; a matrix, or one number for all pairs.
    points, width: as in `tauchen`, for each element of y. The chain has the product of the points.
    """
    sigma, rho, correlation = (np.array(x, dtype=float) for x in (sigma, rho, correlation))
    count = sigma.size
    rho = np.diag(rho) if rho.ndim == 1 else rho
    if correlation.ndim == 0:
        correlation = np.where(np.eye(count), 1.0, correlation)
    if {rho.shape, correlation.shape} != {(count, count)} or np.size(points) not in (1, count):
        raise ModelError(f"Give rho, correlation and points for the {count} shocks that sigma has.")
    for each, size in zip(sigma, sizes := np.broadcast_to(points, count), strict=True):
        _check_ar1(float(abs(np.linalg.eigvals(rho)).max()), each, size)
    is_symmetric = np.allclose(correlation, correlation.T) and np.allclose(np.diag(correlation), 1)
    if not (is_symmetric and np.linalg.eigvalsh(correlation)[0] > 1e-10):
        raise ModelError(
            "`correlation` must be symmetric and positive definite, with ones on its diagonal. "
            "Keep each entry strictly between -1 and 1.",
            "not a correlation matrix",
        )
    L = sigma[:, None] * np.linalg.cholesky(correlation)
    A = np.linalg.solve(L, rho @ L)
    covariance = np.linalg.solve(np.eye(count**2) - np.kron(A, A), np.eye(count).ravel())
    edges = width * np.sqrt(covariance[:: count + 1])
    grids = [
        np.linspace(-e, e, n) if n > 1 else np.zeros(1) for e, n in zip(edges, sizes, strict=True)
    ]
    y = np.column_stack([x.ravel() for x in np.meshgrid(*grids, indexing="ij")])
    transition = np.ones((len(y), 1))
    for grid, mean in zip(grids, A @ y.T, strict=True):
        along = _bin_probabilities(grid, mean, np.ones(len(y)))
        transition = (transition[:, :, None] * along[:, None]).reshape(len(y), -1)
    return Shock(y @ L.T, transition)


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
