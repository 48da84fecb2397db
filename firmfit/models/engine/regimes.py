"""Splits a firm's choices into regimes, in each of which its objective is smooth or has one kink.

A regime says whether each asset is adjusted, and on which concave piece the payout lies.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from firmfit.errors import ModelError
from firmfit.models.engine import device, inaction
from firmfit.models.engine.choice_set import AxisCost, ChoiceSet
from firmfit.models.engine.device import Array
from firmfit.models.engine.payout import Payout, PayoutTable

_MOST_PIECES = 8  # of a payout table


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of a regime, on the device.

    cost[rows[shock, node], point] holds the cost and its slope. range[row] holds the first and
    last point of the regime. by_outlay: as ChoiceSet.second_is_debt.
    """

    cost: Array
    rows: Array
    range: Array
    by_outlay: bool
    moves: bool  # whether any state has more than one point to choose from


@dataclass(frozen=True, eq=False)
class Regime:
    """What `local_search` needs, on the device. The inner axis takes up the payout's kink.

    swapped: the inner axis is the second, since the first has a single point.
    joint[joint_rows[shock], outer, inner]: the rest of the outlay, and its slope.
    terms: a Payout's six fields, the flow at its kink, and whether it is flat above that.
    strides: of the inner and outer axes in a flat choice.
    found: the value, inner position, outer position and cash flow, each by (shock, node).
    """

    swapped: bool
    resources: Array
    floor: Array
    inner: Axis
    outer: Axis
    joint_rows: Array
    joint: Array
    terms: Array
    table: Array
    strides: tuple[int, int]
    found: Array

    @property
    def results(self) -> tuple[Array, Array, Array, Array]:
        """The value, the positions along the first and second axes, and the cash flow."""
        value, inner, outer, flow = self.found
        return (value, outer, inner, flow) if self.swapped else (value, inner, outer, flow)


def regimes(choices: ChoiceSet) -> list[Regime]:
    """Those that pay fewer fixed costs come first, and so win a tie."""
    kernels = device.current()
    put, resources = kernels.put, kernels.put(choices.resources)
    states, joint_rows = choices.resources.shape, put(choices.joint_rows.astype(np.int32))
    payouts = [
        (put(np.array(terms)), put(table), put(np.maximum(choices.floor, np.full(states, floor))))
        for terms, table, floor in _concave_pieces(choices.payout)
    ]
    found = []
    firsts, seconds = (_by_inaction(axis) for axis in (choices.first, choices.second))
    for first, second, joint in itertools.product(firsts, seconds, _joint_pieces(choices)):
        usable = (joint < np.inf).any(axis=0)
        inner = _axis(first, usable.any(axis=1), by_outlay=False)
        outer = _axis(second, usable.any(axis=0), by_outlay=choices.second_is_debt)
        strides = choices.shape[1], 1
        if swapped := outer.moves and not inner.moves:
            inner, outer, strides = outer, inner, strides[::-1]
        lines = put(np.ascontiguousarray(joint if swapped else joint.swapaxes(1, 2)))
        own_rows = put(np.arange(len(lines), dtype=np.int32))
        lines = kernels.with_slopes(lines, lines if inner.by_outlay else None, own_rows)
        found += [
            Regime(
                *(swapped, resources, floor, inner, outer, joint_rows, lines),
                *(terms, table, strides, kernels.xp.full((4, *states), -1.0)),
            )
            for terms, table, floor in payouts
        ]
    return found


def _by_inaction(axis: AxisCost) -> list[AxisCost]:
    idle = inaction.among_moves(axis.cost) if len(axis.cost) > 1 else None
    irreversible = idle is None and np.mean(axis.cost[:, 0] == np.inf) > 0.5
    pieces = inaction.with_corner(axis.cost) if irreversible else inaction.split(axis.cost, idle)
    return [replace(axis, cost=cost) for cost in pieces]


def _joint_pieces(choices: ChoiceSet) -> list[np.ndarray]:
    """A frontier problem has all of its outlay here, and so any fixed cost too."""
    pieces = [choices.joint]
    for axis in () if choices.carries_first else (1, 2):
        moved = [np.moveaxis(piece, axis, -1) for piece in (choices.joint, *pieces)]
        whole, *parts = (lines.reshape(-1, lines.shape[-1]) for lines in moved)
        idle = inaction.among_levels(np.ascontiguousarray(whole))
        cornered = idle is None and axis == 1 and min(choices.shape) > 1
        pieces = [
            np.moveaxis(piece.reshape(moved[0].shape), -1, axis)
            for lines in parts
            for piece in (inaction.with_corner(lines) if cornered else inaction.split(lines, idle))
        ]
    return pieces


def _axis(axis: AxisCost, usable: np.ndarray, by_outlay: bool) -> Axis:
    kernels, ends = device.current(), extent((axis.cost < np.inf) & usable)
    put = kernels.put
    cost = kernels.with_slopes(put(axis.cost[None]), None, put(np.zeros(1, dtype=np.int32)))[0]
    return Axis(cost, put(axis.rows), put(ends), by_outlay, bool((ends[:, 1] > ends[:, 0]).any()))


def extent(allowed: Array) -> Array:
    """The first and last allowed point along the last axis. The last is -1 if there is none."""
    xp = device.of(allowed).xp
    ends = xp.empty((*allowed.shape[:-1], 2), dtype=np.int32)
    ends[..., 0] = allowed.argmax(axis=-1)
    last = allowed.shape[-1] - 1 - allowed[..., ::-1].argmax(axis=-1)
    ends[..., 1] = xp.where(allowed.any(axis=-1), last, -1)
    return ends


def _concave_pieces(payout: Payout | PayoutTable) -> Iterator[tuple[list[float], Array, float]]:
    """Each piece's terms, table and lowest flow. Above its highest flow it stays flat."""
    terms, table, breaks = payout.as_data()
    if isinstance(payout, PayoutTable):
        if len(breaks) > _MOST_PIECES + 1:
            raise ModelError(
                f"The payout table turns steeper at {len(breaks) - 2} points, and continuous "
                f'choices allow {_MOST_PIECES - 1}. Use fewer points, or choices="grid".'
            )
        for low, high in reversed(list(itertools.pairwise(breaks))):
            own = table.compress((table[0] >= low) & (table[0] <= high), axis=1)
            yield [*terms, min(high, 1e300), True], own, low
    elif payout.floor == 0 or payout.fixed:
        yield [*terms, 0, False], table, 0.0
        if payout.floor < 0:
            yield [*terms, 0, True], table, payout.floor
    else:
        yield [*terms, 0, False], table, payout.floor
