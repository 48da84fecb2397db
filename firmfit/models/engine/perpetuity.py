"""The value of a stream of gains, where no single discount factor gives Howard steps a shortcut."""

from collections.abc import Callable
from contextlib import suppress

from firmfit.models.engine import device
from firmfit.models.engine.device import Array


def perpetuity(carry: Callable[[Array], Array], gain: Array, tolerance: float = 1e-5) -> Array:
    """The flat x = gain + carry(x) of a linear `carry`, or None if it is not found.

    This is BiCGSTAB, on the device that holds `gain`. Only its inner products reach the host.
    """
    xp = device.of(gain).xp
    if not (unit := float(abs(gain).max())):
        return gain

    def dot(one: Array, other: Array) -> float:
        return float(xp.dot(one, other))

    first = left = direction = gain / unit
    total, overlap = xp.zeros_like(first), dot(first, first)
    enough = tolerance**2 * overlap
    with suppress(ZeroDivisionError):  # the method has broken down
        for _ in range(300):
            effect = direction - carry(direction)
            stride = overlap / dot(first, effect)
            total, left = total + stride * direction, left - stride * effect
            if dot(left, left) < enough:
                return unit * total
            echo = left - carry(left)
            damping = dot(echo, left) / dot(echo, echo)
            total, left = total + damping * left, left - damping * echo
            if dot(left, left) < enough:
                return unit * total
            before, overlap = overlap, dot(first, left)
            if not abs(overlap) > 1e-31:  # rounding error, or NaN
                break
            memory = overlap / before * (stride / damping)
            direction = left + memory * (direction - damping * effect)
    return None
