"""Warnings for firms on an edge of the grid, where the grid and not the model limits them."""

from collections.abc import Mapping

from firmfit.errors import ModelError
from firmfit.models.engine.edges import Edge
from firmfit.models.engine.solution import Economy
from firmfit.studies.model import Outcome
from firmfit.tables import Values

# Shares of firms on one edge: above the first a result warns, and above the second a search
# treats the parameters as having no usable solution.
WARNING_SHARE = 0.001
UNUSABLE_SHARE = 0.02


def edge_shares(outcome: Outcome) -> dict[str, float]:
    return outcome.firms.edge_mass() if isinstance(outcome, Economy) else {}


def edge_warnings(outcome: Outcome, threshold: float = WARNING_SHARE) -> list[str]:
    return [_warning(*crowded) for crowded in _crowded_edges(outcome, threshold)]


def check_edges(outcome: Outcome) -> None:
    """Refuse a solution that the grid has shaped, unless the model may have meant that limit."""
    for edge, share in _crowded_edges(outcome, UNUSABLE_SHARE):
        if not edge.may_be_limit:
            raise ModelError(_warning(edge, share), "firms pile up on a grid's edge")


def _crowded_edges(outcome: Outcome, threshold: float) -> list[tuple[Edge, float]]:
    shares, edges = (
        edge_shares(outcome),
        outcome.firms.edges if isinstance(outcome, Economy) else (),
    )
    return [(edge, shares[edge.name]) for edge in edges if shares[edge.name] > threshold]


def _warning(edge: Edge, share: float) -> str:
    return (
        f"{share:.1%} of firms are at the grid's {edge.name}, which limits their choices. Widen "
        f'it or, if the model means that limit, give its problem limits=["{edge.name}"].'
    )


def summarise_edges(title: str, economies: Mapping[str, Values]) -> list[str]:
    """One warning for each edge, from the edge shares of many economies by their description."""
    by_edge: dict[str, dict[str, float]] = {}
    for description, shares in economies.items():
        for edge, share in shares.items():
            if share > UNUSABLE_SHARE:
                by_edge.setdefault(edge, {})[description] = share
    warnings = []
    for edge, shares in by_edge.items():
        worst = max(shares, key=shares.__getitem__)
        warnings.append(
            f"{title}: the grid's {edge} limits some firms' choices in {len(shares)} of the "
            f"economies solved. The largest share is {shares[worst]:.1%}, with {worst}."
        )
    return warnings
