"""The distinct optima at which restarts end, and how many independent restarts found each."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from firmfit.estimation.gauss_newton import SAME_POINT, LocalResult
from firmfit.estimation.objective import Evaluations, Objective

Refine = Callable[[LocalResult, tuple[LocalResult, ...]], LocalResult]
NEGLIGIBLE = 0.1  # a difference in the objective, in its `unit`: a third of a standard error
_NEARBY = 0.15  # of each parameter's range


@dataclass(eq=False)
class Basin:
    """The restarts, by number, that lead to one optimum, and the `ends` at which they stopped.

    is_judged: whether it has been refined, or found not to be worth refining.
    """

    best: LocalResult
    is_refined: bool = False
    is_judged: bool = False
    ends: list[LocalResult] = field(default_factory=list)
    restarts: list[int] = field(default_factory=list)


class Optima:
    """Restarts minimise `explored`, which is `objective` or the same on the `coarse` grid.

    The coarse grid's moments are shifted to equal the main grid's at the best refined optimum.
    refine: minimises `objective` from a restart's end, and stops at any optimum that it is given.
    """

    def __init__(self, objective: Objective, coarse: Evaluations | None, refine: Refine) -> None:
        self._objective, self._refine = objective, refine
        self.explored = replace(objective, model=coarse or objective.model)
        self._basins: list[Basin] = []
        self._grid_error = 0.0  # the length of that shift, once weighted
        self.by_restart: list[LocalResult] = []
        self.is_independent: list[bool] = []

    def add(self, end: LocalResult, is_independent: bool) -> None:
        basin = next((b for b in self._basins if self._leads_to(end, b)), None)
        if basin is None:
            self._basins.append(basin := Basin(end))
        basin.ends.append(end)
        basin.restarts.append(len(self.by_restart))
        self.by_restart.append(end)
        self.is_independent.append(is_independent)
        # Refining a poor fit is slow, and is wasted if a later restart beats it. So it waits for
        # a second restart to find it, or for the end of the search.
        fits = end.value <= max(self.good_fit, self._objective.unit)
        if fits or len(basin.ends) > 1 or self.explored.model is self._objective.model:
            self._judge(basin)
        self._sort()

    def finish(self, only_best: bool = False) -> None:
        """Refine the best optimum that has waited, and the next while the data reject the fit."""
        for basin in [basin for basin in self.distinct() if not basin.is_judged]:
            if only_best and any(
                b.is_refined and b.best.value < basin.best.value for b in self._basins
            ):
                return
            self._judge(basin)
            if any(b.is_refined and b.best.value <= self._accepted(0) for b in self._basins):
                return

    def _judge(self, basin: Basin) -> None:
        if basin.is_judged:
            return
        basin.is_judged, others = True, [b for b in self._basins if b is not basin]
        if self._may_be_best(basin.best):
            known = tuple(b.best for b in others if b.is_refined)
            basin.best, basin.is_refined = self._refine(basin.best, known), True
        same = next((b for b in others if self._distance(b.best, basin.best) < SAME_POINT), None)
        if same is not None:
            self._basins.remove(basin)
            same.ends, same.restarts = same.ends + basin.ends, same.restarts + basin.restarts
            if basin.is_refined and (not same.is_refined or basin.best.value < same.best.value):
                same.best, same.is_refined, same.is_judged = basin.best, True, True
        self._sort()
        self._shift_coarse_grid()

    def _sort(self) -> None:
        self._basins.sort(key=lambda b: (not b.is_refined, b.best.value))

    def _leads_to(self, end: LocalResult, basin: Basin) -> bool:
        """Whether the restart ended at a known point, or just uphill of it, and fits no better."""
        for known in (basin.best, *basin.ends):
            if end.value < known.value and not self.fit_alike(end, known):
                continue
            if self._distance(end, known) < SAME_POINT:
                return True
        # A restart stops short in a flat valley. With no hill between, it has the same optimum.
        if end.value < basin.best.value or self._distance(end, basin.best) > _NEARBY:
            return False
        return self.explored.value((end.point + basin.best.point) / 2) < end.value

    def _distance(self, one: LocalResult, other: LocalResult) -> float:
        return self._objective.model.space.distance(one.point, other.point)

    @property
    def has_exact_fit(self) -> bool:
        return any(b.best.value <= NEGLIGIBLE * self._objective.unit for b in self._basins)

    def _may_be_best(self, end: LocalResult) -> bool:
        refined = [basin for basin in self.distinct() if basin.is_refined]
        if not refined:
            return bool(np.isfinite(end.value))
        best = refined[0].best
        if best.value <= NEGLIGIBLE * self._objective.unit or self.fit_alike(
            end, best
        ):  # as along a ridge
            return False
        # Far from the shift's origin, the coarse grid may be off by as much again.
        doubt = self._grid_error if best.value > self.good_fit else 0.0
        return bool(np.sqrt(end.value) < np.sqrt(best.value) + doubt)

    def _shift_coarse_grid(self) -> None:
        if (basins := self.distinct()) and basins[0].is_refined:
            point = [basins[0].best.point]
            [shift] = self._objective.model(point) - self.explored.model(point)
            if not np.isnan(shift[0]):
                self.explored = replace(self.explored, data=self._objective.data - shift)
                self._grid_error = float(np.linalg.norm(self._objective.weight_sqrt @ shift))

    def known(self) -> tuple[LocalResult, ...]:
        """The optima, from the best, and then the ends that lead to them."""
        basins = self.distinct()
        return (*(b.best for b in basins), *(end for b in basins for end in b.ends))

    def distinct(self) -> list[Basin]:
        """The refined optima from the best down, and then the others."""
        return [basin for basin in self._basins if np.isfinite(basin.best.value)]

    def agreeing(self) -> int:
        """How many independent restarts found the best fit, at its point or along a ridge."""
        basins = self.distinct()
        alike = [basin for basin in basins if self.fit_alike(basin.best, basins[0].best)]
        return sum(self.is_independent[number] for basin in alike for number in basin.restarts)

    def fit_alike(self, one: LocalResult, other: LocalResult) -> bool:
        return (
            abs(one.value - other.value) <= NEGLIGIBLE * self._objective.unit + 0.01 * other.value
        )

    @cached_property
    def good_fit(self) -> float:
        """The 99% point of the objective under a true model, which is χ² with optimal weights."""
        return self._accepted(self._objective.model.space.size)

    def _accepted(self, estimated: int) -> float:
        from scipy.special import chdtri

        restrictions = len(self._objective.data) - estimated
        return self._objective.unit * (float(chdtri(restrictions, 0.01)) if restrictions else 0)
