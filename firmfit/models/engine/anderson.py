"""Anderson's acceleration of a slowly converging iteration x -> f(x)."""

from typing import Any

import numpy as np

from firmfit.models.engine.device import Array


class Anderson:
    """Proposes the mix of recent results whose residuals f(x) - x cancel best.

    It only chooses where to look next: the caller still tests f(x) against x.
    """

    def __init__(self, xp: Any, memory: int = 6) -> None:
        self._xp, self._memory = xp, memory
        self._results: list[Array] = []
        self._residuals: list[Array] = []
        self._products = np.zeros((0, 0))

    def next(self, given: Array, result: Array) -> Array:
        """Neither array may be changed afterwards."""
        keep = slice(1 - self._memory, None)
        residual = (result - given).ravel()
        self._results = [*self._results[keep], result]
        self._residuals = [*self._residuals[keep], residual]
        known, self._products = self._products[keep, keep], np.empty((len(self._results),) * 2)
        self._products[:-1, :-1] = known
        latest = [float(self._xp.einsum("i,i", each, residual)) for each in self._residuals]
        self._products[-1] = self._products[:, -1] = latest
        sizes = np.sqrt(np.diag(self._products))
        if len(sizes) == 1 or not np.all((sizes > 0) & np.isfinite(sizes)):
            return result
        steadied = self._products / np.outer(sizes, sizes) + 1e-10 * np.eye(len(sizes))
        shares = np.linalg.solve(steadied, 1 / sizes) / sizes
        mixed = self._xp.zeros_like(result)
        for share, each in zip((shares / shares.sum()).tolist(), self._results, strict=True):
            mixed += share * each
        return mixed
