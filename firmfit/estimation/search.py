"""The global search: screen points, run local searches from the best, and compare their ends."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from firmfit.errors import InputError, unknown
from firmfit.estimation.gauss_newton import LocalResult, LocalSettings
from firmfit.estimation.local import LOCAL_SEARCHES
from firmfit.estimation.objective import Evaluations, Objective
from firmfit.estimation.optima import Optima
from firmfit.estimation.starts import NoSolution, anneal, screen, spread_out, starts_by_surrogate

METHODS = ("multistart", "tiktak", "annealing", "surrogate")
AGREEING_TO_STOP = 3


@dataclass(frozen=True)
class Search:
    """How to look for the best fit.

    method: multistart starts from good screening points that lie apart; tiktak blends each with
        the best result so far (Arnoud, Guvenen and Kleineberg 2019); annealing and surrogate
        choose the starts by simulated annealing and by a weighted cubic.
    local: least-squares, nelder-mead or subplex.
    points: Halton points to screen; by default 12 per parameter, and more for the surrogate.
    restarts: the limit on local searches. They stop sooner on an exact fit, or once three agree on
        one that the data do not reject.
    batch: restarts that run side by side. The result depends on this, never on the workers.
    max_evaluations: for each local search or annealing chain; by default 60 per parameter.
    start: parameter values to screen beside the Halton points.
    """

    method: str = "multistart"
    local: str = "least-squares"
    points: int | None = None
    restarts: int = 8
    batch: int = 1
    max_evaluations: int | None = None
    start: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown("search method", self.method, METHODS)
        if self.local not in tuple(LOCAL_SEARCHES):
            raise unknown("local search", self.local, LOCAL_SEARCHES)
        for name in ("points", "restarts", "batch", "max_evaluations"):
            count = getattr(self, name)
            if count is not None and (type(count) is not int or count < 1):
                raise InputError(f"`{name}` must be a whole number, 1 or more, not {count!r}.")

    def changed(self, settings: Mapping[str, Any]) -> "Search":
        for name in settings:
            if name not in vars(self):
                raise unknown("search setting", name, vars(self))
        return replace(self, **settings)

    def rough(self, objective: Objective) -> LocalSettings:
        """For a restart, which needs only to tell one optimum from another."""
        budget = self.max_evaluations or 60 * objective.model.space.size
        return LocalSettings(0.01, 0.1, budget, goal=0.01 * objective.unit)

    def refine(self, objective: Objective, start: LocalResult) -> LocalResult:
        """For the estimate itself: to about a hundredth of a standard error."""
        budget = self.rough(objective).max_evaluations
        precise = LocalSettings(0.001, 1e-4, budget, jacobian=start.jacobian)
        return LOCAL_SEARCHES[self.local](objective, start.point, precise)


@dataclass(frozen=True)
class SearchResult:
    optima: Optima
    starts: list[np.ndarray] = field(default_factory=list)  # the screening points searched from
    surrogate_r_squared: list[float] = field(default_factory=list)  # by moment


@dataclass(frozen=True)
class _Start:
    """paused_at: the objective at which this restart has paused, if it has."""

    number: int
    point: np.ndarray
    is_independent: bool = True
    paused_at: float | None = None


def search(
    objective: Objective,
    coarse: Evaluations | None,
    settings: Search,
    seed: int,
    is_brief: bool = False,
) -> SearchResult:
    """Screen and restart on `coarse`, if there is one, and refine the best ends on `objective`."""
    explored = replace(objective, model=coarse or objective.model)
    progress, local_search = explored.model.progress, LOCAL_SEARCHES[settings.local]
    is_surrogate = settings.method == "surrogate"
    points, values = screen(
        explored, settings.points, settings.restarts, settings.start, is_surrogate, seed
    )
    starts = spread_out(points, values, settings.restarts)
    r_squared: list[float] = []
    if is_surrogate:
        progress.stage("Fitting the surrogate")
        r_squared, starts = starts_by_surrogate(explored, points, starts)
    rough = settings.rough(explored)

    def restart(known: tuple[LocalResult, ...], start: _Start) -> tuple[LocalResult, bool]:
        """Its end, and whether its start was independent of the other restarts."""
        point, is_independent, explored = start.point, start.is_independent, optima.explored
        is_new = start.paused_at is None
        if is_new and settings.method == "annealing":
            point = anneal(explored, point, 2 * rough.max_evaluations, [seed, start.number])
        elif is_new and settings.method == "tiktak" and known:
            weight = min(np.sqrt(start.number / settings.restarts), 0.9)
            blended = point + weight * (known[0].point - point)
            if np.isfinite(explored.value(blended)):
                point, is_independent = blended, False
        end = local_search(explored, point, replace(rough, known=known, may_pause=is_new))
        return end, is_independent

    def refine(start: LocalResult, known: tuple[LocalResult, ...]) -> LocalResult:
        progress.stage("Refining an optimum")
        closer = replace(rough, step=0.004, tolerance=0.02, known=known, jacobian=start.jacobian)
        return local_search(objective, start.point, closer)

    optima = Optima(objective, coarse, refine)
    waiting = [_Start(number, point) for number, point in enumerate(starts)]
    while waiting and not _has_found_enough(optima, waiting):
        batch, waiting = waiting[: settings.batch], waiting[settings.batch :]
        progress.stage(f"Local search {batch[0].number + 1} of at most {len(starts)}")
        ends = explored.model.side_by_side(partial(restart, optima.known()), batch)
        for start, (end, is_independent) in zip(batch, ends, strict=True):
            if end.is_paused:  # it goes on after the others, which may reach its goal far sooner
                waiting.append(_Start(start.number, end.point, is_independent, end.value))
            else:
                optima.add(end, is_independent)
    optima.finish(only_best=is_brief)
    if not optima.distinct():
        raise NoSolution(
            "The model has no usable solution where the restarts ended. "
            + objective.model.example_of_commonest_failure()
        )
    return SearchResult(optima, starts, r_squared)


def _has_found_enough(optima: Optima, waiting: list[_Start]) -> bool:
    if optima.has_exact_fit and len(optima.by_restart) >= AGREEING_TO_STOP:
        return True
    if optima.agreeing() < AGREEING_TO_STOP:
        return False
    # A fit that the data reject is the one most likely to be a local optimum.
    paused = [start.paused_at for start in waiting if start.paused_at is not None]
    return optima.known()[0].value <= min([optima.good_fit, *paused])


def without_search(objective: Objective, start: np.ndarray) -> SearchResult:
    """Takes `start` for the best point, which leaves only its refinement."""
    optima = Optima(objective, None, lambda end, _: end)
    optima.add(LocalResult(start, objective.value(start), converged=False), is_independent=True)
    return SearchResult(optima)
