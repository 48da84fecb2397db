"""Exit as a choice, and the entrants that replace firms which leave."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from firmfit.errors import ModelError
from firmfit.models.engine import arrays, device
from firmfit.models.engine.arrays import Axes
from firmfit.models.engine.device import Array
from firmfit.models.engine.shocks import Shocks


@dataclass(frozen=True, eq=False)
class Exit:
    """The choice to close, or to default and close, which a firm makes once it sees its shock.

    V = max(value of staying + scale * e, value), where e is logistic and new each year.

    value: what shareholders get on leaving, by (shock, state). Zero is limited liability. For a
        firm that produces first and then leaves, include this year's profit.
    scale: that of e, by (shock, state), as for a random fixed cost. The firm then stays with
        probability 1 / (1 + exp((value - value of staying) / scale)), which is smooth in the
        parameters. With zero, all firms at a state leave or none does.
    """

    value: ArrayLike = 0.0
    scale: ArrayLike = 0.0


@dataclass(frozen=True, eq=False)
class ExitRule:
    """An Exit by (shock, node), on the device."""

    value: Array
    scale: Array | None

    @classmethod
    def of(cls, exit: Exit, shocks: Shocks, axes: Axes) -> "ExitRule":
        if not isinstance(exit, Exit):
            raise ModelError("`exit` must be an Exit, such as Exit(value=0.0).")
        value = device.current().put(shocks.by_state("The `value` of Exit", exit.value, axes))
        return cls(value, scale_by_state("The `scale` of Exit", exit.scale, shocks, axes))

    def apply(self, value: Array) -> Array:
        """Add the option to the `value` of staying, in place. Returns the share that stays."""
        xp, gain = device.of(value).xp, value - self.value
        value[:] = xp.maximum(value, self.value)
        if self.scale is None:
            return (gain >= 0).astype(float)
        odds_of_worse = xp.exp(-abs(gain) / self.scale)
        value += self.scale * xp.log1p(odds_of_worse)
        return xp.where(gain > 0, 1.0, odds_of_worse) / (1 + odds_of_worse)


def scale_by_state(name: str, scale: ArrayLike, shocks: Shocks, axes: Axes) -> Array | None:
    """The scale of taste shocks by (shock, node), on the device; None if there are none."""
    by_state = shocks.by_state(name, scale, axes)
    if not by_state.any():
        return None
    if by_state.min() <= 0:
        raise ModelError(f"{name} must be positive in every state, or else zero in all.")
    return device.current().put(by_state)


@dataclass(frozen=True, eq=False)
class Entry:
    """Entrants replace a share `rate` of firms each year, and all that choose to exit.

    shares: those of the entrants at each of `nodes`, by (shock, node). If they are by node alone,
        entrants draw their shocks from the stationary distribution.
    """

    rate: float
    nodes: tuple[int, ...]
    shares: ArrayLike

    @classmethod
    def of(cls, entrants: ArrayLike, rate: float, shocks: Shocks, axes: Axes) -> "Entry":
        """From weights by (shock, state). A shock that they leave out has its stationary ones."""
        weights = shocks.checked("`entrants`", entrants, axes)
        arrays.require("`entrants`", weights >= 0, {**shocks.axes, **axes}, "a negative weight")
        lengths = weights.shape[len(shocks.shape) :]
        for (name, needed), length in zip(axes.items(), lengths, strict=True):
            if length < needed:
                raise ModelError(
                    f"`entrants` has no axis for {name}, so it does not say where they start. "
                    "lottery(grid, value) gives the weights for one value."
                )
        for axis, shock in enumerate(shocks.components):
            if weights.shape[axis] == 1:
                weights = weights * shock.stationary.reshape(-1, *[1] * (weights.ndim - axis - 1))
        if not weights.any():
            raise ModelError("`entrants` is zero everywhere. Give some state a positive weight.")
        shares = weights.reshape(shocks.size, -1) / weights.sum()
        nodes = np.flatnonzero(shares.any(axis=0))
        return cls(rate, tuple(nodes.tolist()), shares[:, nodes])

    def by_shock(self, shocks: Shocks) -> np.ndarray:
        """The entrants' distribution over (shock, one of `nodes`)."""
        shares = np.asarray(self.shares, dtype=float)
        return shares if shares.ndim == 2 else np.outer(shocks.stationary, shares)


def entry_and_exit(
    exit: Exit | None, entrants: ArrayLike | None, rate: float, shocks: Shocks, axes: Axes
) -> tuple[Entry | None, ExitRule | None]:
    if exit is not None and entrants is None:
        raise ModelError(
            "Firms may exit, so a stationary distribution needs `entrants` to replace them. Give "
            "their weights by state."
        )
    entry = None if entrants is None else Entry.of(entrants, rate, shocks, axes)
    return entry, None if exit is None else ExitRule.of(exit, shocks, axes)


def lottery(grid: ArrayLike, value: float) -> np.ndarray:
    """Weights on the two points of a rising `grid` around `value`, which have that mean.

    As entrants' weights, they move smoothly with the parameters (Young 2010).
    """
    grid = np.ravel(grid)
    if not (np.all(np.diff(grid) > 0) and grid[0] <= value <= grid[-1]):
        raise ModelError(
            f"A lottery needs a rising grid that spans {value:g}, and this one runs from "
            f"{grid[0]:g} to {grid[-1]:g}. Widen it.",
            "entrants are outside the grid",
        )
    points = np.arange(len(grid))
    return np.maximum(1 - abs(points - np.interp(value, grid, points)), 0)
