"""Slopes of step-like outputs, from local polynomials over windows of several widths."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from firmfit.estimation.objective import Evaluations

_OFFSETS = np.array([1, 2, 3, 4, 6, 8]) / 8  # of the widest window, on each side
_WINDOWS = (1, 1 / 2, 1 / 4)
_WIDEST = 0.08  # of a parameter's range
_SETTLED = 0.02  # two windows whose slopes differ by less agree
_SURE_ENOUGH = 0.04  # a ridge whose slope has a larger relative error is measured by itself
_NOISY = 0.2  # a slope with this relative error is measured again over a wider window
# Halving the window cuts a smooth curve's scatter around a polynomial about tenfold. It hardly
# cuts that of steps, until it ends between two of them and the scatter vanishes: the slope there
# is that of a frozen policy, and not the one wanted.
_AS_IF_SMOOTH = (5, 100)


@dataclass(frozen=True)
class Column:
    """One parameter's slopes, per unit of the cube.

    by_window: the slopes for each half-width that was tried.
    noise: rows whose outer products add up to the error of `slope`.
    scatter: the same for the outputs' scatter around the polynomial.
    """

    slope: np.ndarray
    window: float
    by_window: dict[float, np.ndarray]
    noise: np.ndarray
    scatter: np.ndarray


def jacobian(model: Evaluations, point: np.ndarray, root: np.ndarray) -> list[Column | None]:
    """A column for each parameter; None where too few points beside `point` can be solved.

    `root` weights the outputs when windows are compared.
    """
    axes = np.eye(len(point))
    model.progress.stage("Measuring slopes", 2 * len(_OFFSETS) * len(point))
    # One batch keeps all workers busy; each column then finds its points already evaluated.
    model([moved for axis in axes for moved in _line(point, axis, _WIDEST)[1]])
    return [_column(model, point, axis, root) for axis in axes]


def along_ridges(
    model: Evaluations,
    point: np.ndarray,
    columns: Sequence[Column | None],
    among: np.ndarray,
    root: np.ndarray,
) -> np.ndarray:
    """What to add to the slopes, from measuring again where parameters `among` offset each other.

    Along such a ridge the outputs move by a small difference of large slopes, so an error of 1%
    in each can be one of 15% in it. The largest standard errors rest on that difference.
    """
    from scipy.linalg import eigh

    change = np.zeros((len(root), len(point)))
    used = {j: column for j, column in enumerate(columns) if column and among[j]}
    if len(used) < 2:
        return change
    slopes = np.column_stack([column.slope for column in used.values()])
    information = (root @ slopes).T @ (root @ slopes)
    errors = np.diag([np.sum((column.noise @ root.T) ** 2) for column in used.values()])
    # Each direction moves the weighted outputs by one, give or take the root of its variance.
    variances, directions = eigh(errors, information)
    for variance, ridge in zip(variances, directions.T, strict=True):
        if variance < _SURE_ENOUGH**2:
            continue
        length, axis = np.abs(ridge).max(), np.zeros(len(point))
        axis[list(used)] = ridge / length
        if (again := _column(model, point, axis, root)) is not None:
            weight = variance / (variance + np.sum((length * again.noise @ root.T) ** 2))
            gap = length * again.slope - slopes @ ridge
            change[:, list(used)] += weight * np.outer(gap, information @ ridge)
    return change


def _line(point: np.ndarray, axis: np.ndarray, widest: float) -> tuple[np.ndarray, np.ndarray]:
    def outside() -> np.ndarray:
        moved = point + np.outer(offsets, axis)
        return np.any((moved < 0) | (moved > 1), axis=1)

    offsets = widest * np.concatenate([-_OFFSETS, [0], _OFFSETS])
    # Beside a bound, the points that do not fit go between those on the other side.
    offsets[outside()] *= -0.85
    offsets = offsets[~outside()]
    return offsets, point + np.outer(offsets, axis)


def _column(
    model: Evaluations, point: np.ndarray, axis: np.ndarray, root: np.ndarray
) -> Column | None:
    """The widest window crosses the most steps, so only curvature is a reason to narrow it."""
    fits: dict[float, Column] = {}

    def add(widest: float) -> None:
        offsets, points = _line(point, axis, widest)
        outputs = model(points) - model([point])
        for window in (widest * share for share in _WINDOWS):
            inside = (np.abs(offsets) <= window * 1.001) & ~np.isnan(outputs[:, 0])
            if inside.sum() >= 4 and (window not in fits or window == widest):
                fits[window] = _polynomial(offsets[inside], outputs[inside], window)

    def size(rows: np.ndarray) -> float:
        return float(np.linalg.norm(rows @ root.T))

    def with_gap(window: float) -> Column:
        """Steps are not independent errors, so the next narrower slope adds to the noise."""
        own = fits[window]
        gap = [(own.slope - fits[window / 2].slope) / 3] if window / 2 in fits else []
        return replace(own, noise=np.vstack([own.noise, *gap]))

    def curved(window: float) -> bool:
        wide, narrow = fits[window], fits.get(window / 2)
        if narrow is None or size(wide.slope - narrow.slope) <= _SETTLED * size(wide.slope):
            return False
        low, high = (ratio * size(narrow.scatter) for ratio in _AS_IF_SMOOTH)
        return low < size(wide.scatter) < high

    for widest in (_WIDEST, _WIDEST / 8, _WIDEST / 64):  # narrower where the model fails nearby
        add(widest)
        if fits:
            break
    else:
        return None
    window = max(fits)
    while curved(window) and window > 1e-4:
        add(window := window / 2)
    if window == _WIDEST and size((own := with_gap(window)).noise) >= _NOISY * size(own.slope):
        add(2 * _WIDEST)
        if 2 * _WIDEST in fits:  # unless the model has no solution that far out
            window *= 2
    by_window = {w: fits[w].slope for w in sorted(fits)}
    # Over a narrower window, less of the scatter is curvature.
    scatter = fits.get(min(window, _WIDEST / 2), fits[window]).scatter
    return replace(with_gap(window), by_window=by_window, scatter=scatter)


def roughness(columns: Sequence[Column | None], outputs: int) -> np.ndarray:
    """The covariance of the outputs' jumps around a smooth function, which a grid causes.

    Each variance is the median over parameters, so that a kink along one does not count.
    """
    each = np.array([c.scatter.T @ c.scatter for c in columns if c] or [np.zeros((outputs,) * 2)])
    variances = np.diagonal(each, axis1=1, axis2=2)
    typical, pooled = np.median(variances, axis=0), variances.mean(axis=0)
    scale = np.sqrt(np.divide(typical, pooled, out=np.zeros(outputs), where=pooled > 0))
    return each.mean(axis=0) * np.outer(scale, scale)


def _polynomial(offsets: np.ndarray, outputs: np.ndarray, window: float) -> Column:
    """A quadratic for each output, or a cubic where that halves the scatter: a cubic's slope is
    two to three times as noisy."""

    def fitted(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        design = np.vander(offsets / window, degree + 1, increasing=True)
        solver = np.linalg.solve(design.T @ design, design.T)
        coefficients = solver @ outputs
        scatter = (outputs - design @ coefficients) / np.sqrt(len(offsets) - degree - 1)
        noise = scatter * np.linalg.norm(solver[1]) / window
        return coefficients[1] / window, noise, scatter

    quadratic, cubic = fitted(2), fitted(3 if len(offsets) >= 9 else 2)
    bends = np.linalg.norm(cubic[2], axis=0) < np.linalg.norm(quadratic[2], axis=0) / 2
    slope, noise, scatter = (np.where(bends, *pair) for pair in zip(cubic, quadratic, strict=True))
    return Column(slope, window, {}, noise, scatter)
