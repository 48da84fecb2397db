"""Checks a model's arrays, and says which array, axis and state is wrong."""

from collections.abc import Mapping, Sequence

import numpy as np

from firmfit.errors import ModelError

Axes = Mapping[str, int]  # each axis's name and length, in order


def aligned(name: str, array: object, axes: Axes) -> np.ndarray:
    """`array` with one axis for each of `axes`, of full length or of one."""
    try:
        values = np.asarray(array, dtype=float)
    except (TypeError, ValueError) as error:
        raise _wrong_shape(name, axes, "it is not an array of numbers") from error
    name = f"{name}, of shape {values.shape},"
    if values.ndim > len(axes):
        raise _wrong_shape(name, axes, "it has too many axes")
    padded = (1,) * (len(axes) - values.ndim) + values.shape
    for length, (axis, needed) in zip(padded, axes.items(), strict=True):
        if length not in (1, needed):
            raise _wrong_shape(name, axes, f"its axis for {axis} has {length} points")
    return values.reshape(padded)


def _wrong_shape(name: str, axes: Axes, fault: str) -> ModelError:
    expected = ", ".join(f"{axis}: {length}" for axis, length in axes.items())
    return ModelError(
        f"{name} does not broadcast to ({expected}): {fault}. Give it the shocks' axes first; "
        "np.ix_ lays grids along their own axes.",
        "an array has the wrong shape",
    )


def require_finite(name: str, values: np.ndarray, axes: Axes, allow: Sequence[float] = ()) -> None:
    """`values` is aligned with `axes`. It may hold the infinities in `allow`."""
    if np.isfinite(values).all():
        return
    require(name, ~np.isnan(values), axes, "NaN")
    for infinity in (np.inf, -np.inf):
        if infinity not in allow:
            require(name, values != infinity, axes, str(infinity))


def require(name: str, is_valid: np.ndarray, axes: Axes, fault: str) -> None:
    if is_valid.all():
        return
    first = np.unravel_index(is_valid.argmin(), is_valid.shape)
    varying = {
        axis: int(i) for axis, i, n in zip(axes, first, is_valid.shape, strict=True) if n > 1
    }
    count = f" ({np.sum(~is_valid):,} of its {is_valid.size:,} entries)" if varying else ""
    raise ModelError(
        f"{name} holds {fault}{at_points(varying)}{count}. Check the formula and the parameters' "
        "bounds.",
        "an array is not finite",
    )


def at_points(indices: Mapping[str, int]) -> str:
    points = ", ".join(f"point {index} of {axis}" for axis, index in indices.items())
    return f", first at {points}" if points else ""
