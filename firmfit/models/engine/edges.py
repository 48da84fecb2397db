"""The edges of a model's grids, at which firms should not pile up."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmfit.errors import unknown


@dataclass(frozen=True)
class Edge:
    """An edge of a grid that is only a numerical bound, and not a constraint of the model.

    may_be_limit: whether models often do mean it as one, so that firms there get only a warning.
    """

    name: str
    axis: int
    index: int
    may_be_limit: bool = False


def both_edges(name: str, axis: int, points: int) -> list[Edge]:
    return [Edge(f"lowest {name}", axis, 0), Edge(f"highest {name}", axis, points - 1)]


def debt_edges(debt: np.ndarray, axis: int) -> list[Edge]:
    """Of a grid that runs along the last axis of `debt`. An end at exactly zero is a limit."""
    points, edges = debt.shape[-1], []
    if points > 1 and debt[..., 0].min() < 0:
        edges.append(Edge("highest cash", axis, 0))
    elif points > 1 and debt[..., 0].any():
        edges.append(Edge("lowest debt", axis, 0, may_be_limit=True))
    if points > 1 and debt[..., -1].any():
        edges.append(Edge("highest debt", axis, points - 1, may_be_limit=True))
    return edges


def without_limits(edges: Sequence[Edge], limits: Sequence[str]) -> list[Edge]:
    """`edges`, less those that the model states as its own `limits`."""
    limits, names = [limits] if isinstance(limits, str) else limits, [edge.name for edge in edges]
    for limit in limits:
        # A debt grid's edges come and go with the parameters, as its ends pass zero.
        if limit not in (*names, "highest cash", "lowest debt", "highest debt"):
            raise unknown("edge", limit, names, "`limits`")
    return [edge for edge in edges if edge.name not in limits]
