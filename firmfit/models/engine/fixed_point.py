"""Two solvers of x = f(x): Anderson acceleration, and BiCGSTAB for an f that is linear."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from firmfit.models.engine import device
from firmfit.models.engine.device import Array

_MEMORY = 6  # iterates that Anderson acceleration combines
_MAX_BICGSTAB_STEPS = 300


class Anderson:
    """Anderson (1965) acceleration. It only proposes an x: the caller tests for convergence.

    The next x is the sum of w[i] f(x[i]) over recent iterates, with weights that sum to one and
    minimise the norm of the sum of w[i] (f(x[i]) - x[i]).
    """

    def __init__(self) -> None:
        self._images: deque[Array] = deque(maxlen=_MEMORY)
        self._residuals: deque[Array] = deque(maxlen=_MEMORY)
        self._gram = np.zeros((0, 0))  # the residuals' inner products

    def next(self, x: Array, f_x: Array) -> Array:
        """The next x. `f_x` is stored, so the caller must not change it."""
        xp, residual = device.of(x).xp, (f_x - x).ravel()
        self._images.append(f_x)
        self._residuals.append(residual)
        gram = np.pad(self._gram[1 - _MEMORY :, 1 - _MEMORY :], (0, 1))
        gram[-1] = gram[:, -1] = device.read(*(device.dot(r, residual) for r in self._residuals))
        self._gram = gram
        norms = np.sqrt(np.diag(gram))
        if len(norms) == 1 or not np.all((norms > 0) & np.isfinite(norms)):
            return f_x
        regularised = gram / np.outer(norms, norms) + 1e-10 * np.eye(len(norms))
        weights = np.linalg.solve(regularised, 1 / norms) / norms
        combination = xp.zeros_like(f_x)
        for weight, image in zip((weights / weights.sum()).tolist(), self._images, strict=True):
            combination += weight * image
        return combination


def bicgstab(times_m: Callable[[Array], Array], b: Array, tolerance: float = 1e-5) -> Array:
    """Solve x = b + M x by BiCGSTAB (van der Vorst 1992), or return None if that fails.

    times_m(x) is M x. The tolerance is on the residual's norm, relative to that of b. Unlike
    SciPy's, this runs on the device that holds b.
    """
    if device.on_gpu(b):
        return device.cuda("loops").bicgstab(times_m, b, tolerance, _MAX_BICGSTAB_STEPS)
    scale = float(abs(b).max())
    if scale == 0:
        return b

    def dot(u: Array, v: Array) -> float:
        return float(np.dot(u, v))

    r_hat = r = p = b / scale
    x, rho = np.zeros_like(r), dot(r_hat, r)
    threshold = tolerance**2 * rho
    with suppress(ZeroDivisionError):  # the method has broken down
        for _ in range(_MAX_BICGSTAB_STEPS):
            v = p - times_m(p)
            alpha = rho / dot(r_hat, v)
            x, s = x + alpha * p, r - alpha * v
            if dot(s, s) < threshold:
                return scale * x
            t = s - times_m(s)
            omega = dot(t, s) / dot(t, t)
            x, r = x + omega * s, s - omega * t
            if dot(r, r) < threshold:
                return scale * x
            previous_rho, rho = rho, dot(r_hat, r)
            if not abs(rho) > 1e-31:  # rounding error, or NaN
                break
            beta = rho / previous_rho * (alpha / omega)
            p = r + beta * (p - omega * v)
    return None
