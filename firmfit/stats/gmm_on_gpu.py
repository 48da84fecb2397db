"""The autoregression of gmm.py on a panel that is on a GPU. Only sums by year come back."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

Array = Any  # CuPy's, to which NumPy's functions defer
_MAX_CONDITION = 1e6  # cross-products lose twice the digits that the host's decomposition does


def autoregression(estimand: str, lags: int, values: Array, read: Callable) -> float | None:
    """An estimand of Autoregression.sums, from values[year, firm], which are NaN where unseen.

    It is the same for any basis of a year's instruments, so they are only centred. The result is
    None where they are nearly collinear, since the host must then choose which to leave out.
    """
    years = len(values) - 2
    if years < 2:
        return None
    change = values[1:] - values[:-1]
    is_used = _is_present(change[1:] + change[:-1])

    def centred(x: Array) -> Array:
        mask = is_used & _is_present(x)
        mean = np.where(mask, x, 0.0).sum(axis=1) / np.maximum(mask.sum(axis=1), 1)
        return np.where(mask, x - mean[:, None], 0.0)

    padded = np.concatenate([np.nan * values[:1]] * lags + [values])
    levels = [padded[lags - n : lags - n + years] for n in range(lags)]
    y, x, z = centred(change[1:]), centred(change[:-1]), [centred(level) for level in levels]
    terms = [1.0 * is_used, y * y, x * y, x * x]
    terms += [np.where(is_used & _is_present(level), level * level, 0.0) for level in levels]
    terms += [u * v for u, v in product([x, y, *z], z)]
    terms += [u[1:] * v[:-1] for u, v in product(z, z)]
    sums = read(*(term.sum(axis=1) for term in terms))

    n, yy, xy, xx = (float(each.sum()) for each in sums[:4])
    squares, zx, zy = np.reshape(sums[4 : 4 + 3 * lags], (3, -1))
    same_year = np.reshape(sums[4 + 3 * lags : -lags * lags], (lags, lags, years))
    adjacent = np.reshape(sums[-lags * lags :], (lags, lags, years - 1))
    # Z'HZ by (lag, year, lag, year).
    zhz, t = np.zeros((lags, years, lags, years)), np.arange(years)
    for i, j in np.ndindex(lags, lags):
        zhz[i, t, j, t] = 2 * same_year[i, j]
        zhz[i, t[1:], j, t[:-1]] = zhz[j, t[:-1], i, t[1:]] = -adjacent[i, j]
    matrix = zhz.reshape(lags * years, -1)
    kept = np.flatnonzero(np.diag(matrix))
    if not kept.size or np.any(np.diag(matrix)[kept] < 1e-12 * squares[kept]):
        return None
    scale = np.sqrt(np.diag(matrix)[kept])
    matrix, zx, zy = matrix[np.ix_(kept, kept)] / np.outer(scale, scale), zx[kept], zy[kept]
    if not np.linalg.cond(matrix) < _MAX_CONDITION:
        return None
    weighted = np.linalg.solve(matrix, zx / scale) / scale
    rho = weighted @ zy / (weighted @ zx)
    if estimand == "persistence":
        return float(rho)
    return float(np.sqrt((yy - 2 * rho * xy + rho**2 * xx) / (2 * n)))


def _is_present(x: Array) -> Array:
    return abs(x) < np.inf
