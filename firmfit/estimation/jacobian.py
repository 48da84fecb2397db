"""Slopes of step-like outputs, from local polynomials over windows of several widths."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from firmfit.estimation.objective import Evaluations

_OFFSETS = np.array([1, 2, 3, 4, 6, 8, 12, 16]) / 16  # of the widest window, on each side
_WINDOWS = (1, 1 / 2, 1 / 4, 1 / 8)
_WIDEST = 0.08  # of a parameter's range
_SETTLED = 0.02  # two windows whose slopes differ by less agree


@dataclass(frozen=True)
class Column:
    """One parameter's slopes, per unit of the cube.

    by_window: the slopes for each half-width that was tried.
    noise: rows whose outer products add up to the error of `slope`.
    roughness: each output's scatter around the polynomial.
    """

    slope: np.ndarray
    window: float
    by_window: dict[float, np.ndarray]
    noise: np.ndarray
    roughness: np.ndarray


def jacobian(model: Evaluations, point: np.ndarray, root: np.ndarray) -> list[Column | None]:
    """A column for each parameter; None where too few points beside `point` can be solved.

    `root` weights the outputs when windows are compared.
    """
    axes = range(len(point))
    model.progress.stage("Measuring slopes", 2 * len(_OFFSETS) * len(point))
    # One batch keeps all workers busy; each column then finds its points already evaluated.
    model([moved for axis in axes for moved in _line(point, axis, _WIDEST)[1]])
    return [_column(model, point, axis, root) for axis in axes]


def _line(point: np.ndarray, axis: int, widest: float) -> tuple[np.ndarray, np.ndarray]:
    offsets = widest * np.concatenate([-_OFFSETS, [0], _OFFSETS])
    outside = (point[axis] + offsets < 0) | (point[axis] + offsets > 1)
    # Beside a bound, the points that do not fit go between those on the other side.
    offsets[outside] *= -0.85
    return offsets, point + np.outer(offsets, np.eye(len(point))[axis])


def _column(model: Evaluations, point: np.ndarray, axis: int, root: np.ndarray) -> Column | None:
    fits: dict[float, Column] = {}

    def add(widest: float) -> None:
        offsets, points = _line(point, axis, widest)
        outputs = model(points) - model([point])
        for window in (widest * share for share in _WINDOWS):
            inside = (np.abs(offsets) <= window * 1.001) & ~np.isnan(outputs[:, 0])
            if inside.sum() >= 4 and window not in fits:
                fits[window] = _polynomial(offsets[inside], outputs[inside], window)

    def changes() -> dict[float, float]:
        """By window: how far its slope is from that of the next narrower one."""
        moving = sorted((w for w in fits if fits[w].slope.any()), reverse=True)
        size = {w: float(np.linalg.norm(root @ fits[w].slope)) or 1.0 for w in moving}
        return {
            wide: float(np.linalg.norm(root @ (fits[wide].slope - fits[narrow].slope))) / size[wide]
            for wide, narrow in pairwise(moving)
        }

    add(_WIDEST)
    for _ in range(3):
        # Curvature fades quickly as the window narrows, where the noise of steps grows.
        recent = list(changes().values())[-2:]
        curved = len(recent) == 2 and _SETTLED < recent[1] < 0.8 * recent[0]
        if fits and not curved:
            break
        add(min(fits, default=_WIDEST / 4) / 2)
    if fits and min(changes().values(), default=1.0) > 0.25:
        add(4 * _WIDEST)
    if not fits:
        return None
    gaps = changes()
    # The widest window that will do crosses the most steps.
    settled = [window for window, gap in gaps.items() if gap < _SETTLED]
    window = max(settled) if settled else min(gaps, key=gaps.__getitem__, default=max(fits))
    chosen = fits[window]
    narrower = [fits[w].slope for w in sorted(fits) if w < window][-1:]
    noise = np.vstack([chosen.noise, *((chosen.slope - other) / 2 for other in narrower)])
    by_window = {w: fits[w].slope for w in sorted(fits)}
    return Column(chosen.slope, window, by_window, noise, chosen.roughness)


def _polynomial(offsets: np.ndarray, outputs: np.ndarray, window: float) -> Column:
    degree = 3 if len(offsets) >= 9 else 2
    design = np.vander(offsets / window, degree + 1, increasing=True)
    solver = np.linalg.solve(design.T @ design, design.T)
    coefficients = solver @ outputs
    scatter = (outputs - design @ coefficients) / np.sqrt(len(offsets) - degree - 1)
    noise = scatter * np.linalg.norm(solver[1]) / window
    return Column(coefficients[1] / window, window, {}, noise, np.linalg.norm(scatter, axis=0))
