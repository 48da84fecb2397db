"""A solved problem with one-period risky debt."""

from dataclasses import dataclass

import numpy as np

from firmfit.models.engine.mixed_solution import MixedSolution


@dataclass(frozen=True, eq=False, kw_only=True)
class RiskyDebtSolution(MixedSolution):
    """Its one grid lists the choices that firms make. With this year's shock, they give net worth.

    capital, debt, interest: by point of that grid, for `today` and `tomorrow`.
    The others are by (shock, point), for `today`:
    net_worth: after any default. default: the share of firms that have just defaulted.
    """

    capital: np.ndarray
    debt: np.ndarray
    interest: np.ndarray
    net_worth: np.ndarray
    default: np.ndarray
    # Equity's value is the sum of these two, by this year's state and by the choice.
    equity_parts: tuple[np.ndarray, np.ndarray]
    at_edge: dict[str, np.ndarray]  # by point

    @property
    def equity_value(self) -> np.ndarray:
        """The value of each firm's equity, before this year's dividend."""
        return self.today(self.equity_parts[0]) + self.tomorrow(self.equity_parts[1])

    def edge_mass(self) -> dict[str, float]:
        return {edge.name: self.mean(self.tomorrow(self.at_edge[edge.name])) for edge in self.edges}
