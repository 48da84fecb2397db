"""The global search: screen the box, descend from the best points, and polish the best end."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from firmfit.errors import InputError, unknown
from firmfit.estimation import surrogate
from firmfit.estimation.local import LOCAL_STEPS, Descent, Effort
from firmfit.estimation.objective import Objective

METHODS = ("tiktak", "multistart", "annealing", "surrogate")
_ENOUGH_AGREE = 3


@dataclass(frozen=True)
class Search:
    """How to look for the best fit.

    method: tiktak blends each Halton point with the best end so far (Arnoud, Guvenen and
        Kleineberg 2019); multistart leaves them as they are; annealing and surrogate choose
        the starts by simulated annealing and by a weighted cubic.
    local: least-squares, nelder-mead or subplex.
    points: Halton points to screen; by default 12 per parameter, and more for the surrogate.
    restarts: the most local searches. They stop sooner once three agree on the best fit.
    batch: restarts that run side by side. The result depends on this, never on the workers.
    max_evaluations: for each local search or annealing chain; by default 60 per parameter.
    start: parameter values to screen beside the Halton points.
    """

    method: str = "tiktak"
    local: str = "least-squares"
    points: int | None = None
    restarts: int = 8
    batch: int = 1
    max_evaluations: int | None = None
    start: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise unknown("search method", self.method, METHODS)
        if self.local not in tuple(LOCAL_STEPS):
            raise unknown("local search", self.local, LOCAL_STEPS)
        for name in ("points", "restarts", "batch", "max_evaluations"):
            if (given := getattr(self, name)) is not None and (type(given) is not int or given < 1):
                raise InputError(f"`{name}` must be a whole number, 1 or more, not {given!r}.")

    def changed(self, settings: Mapping[str, Any]) -> "Search":
        for name in settings:
            if name not in vars(self):
                raise unknown("search setting", name, vars(self))
        return replace(self, **settings)


@dataclass(frozen=True)
class Found:
    best: Descent
    ends: list[Descent]
    moved: bool  # whether any descent improved on the screening
    r_squared: np.ndarray | None

    @property
    def agreeing(self) -> int:
        return _agreeing(self.ends)


def search(objective: Objective, how: Search, seed: int) -> Found:
    progress = objective.moments.progress
    budget = how.max_evaluations or 60 * objective.size
    descend = LOCAL_STEPS[how.local]
    points, values = _screen(objective, how, seed)
    starts = list(points[np.argsort(values, kind="stable")[: how.restarts]])
    r_squared = None
    if how.method == "surrogate":
        progress.stage("Fitting the surrogate")
        r_squared, starts = _by_surrogate(objective, points, starts)

    def restart(number: int, leader: Descent | None) -> Descent:
        start = starts[number]
        if how.method == "annealing":
            start = _anneal(objective, start, 2 * budget, [seed, number])
        elif how.method == "tiktak" and leader is not None:
            blended = start + min(np.sqrt(number / how.restarts), 0.9) * (leader.point - start)
            start = blended if np.isfinite(objective.values([blended])[0]) else start
        return descend(objective, start, Effort(0.06, 0.007, 0.01, budget, leader))

    ends: list[Descent] = []
    while len(ends) < len(starts) and _agreeing(ends) < _ENOUGH_AGREE:
        progress.stage(f"Local search {len(ends) + 1} of at most {len(starts)}")
        leader = min(ends, key=lambda end: end.value, default=None)
        numbers = range(len(ends), min(len(ends) + how.batch, len(starts)))
        ends += _side_by_side(objective, restart, [(number, leader) for number in numbers])
    progress.stage("Polishing the best point")
    nearest = min(ends, key=lambda end: end.value).point
    best = descend(objective, nearest, Effort(0.01, 0.002, 1e-5, budget))
    moved = best.value < values.min() or best.value <= objective.floor
    return Found(best, ends, bool(moved), r_squared)


def halton(count: int, size: int, seed: int) -> np.ndarray:
    from scipy.stats import qmc

    return np.asarray(qmc.Halton(size, rng=seed).random(count))


def _screen(objective: Objective, how: Search, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The screened points at which the model solves, and the objective there."""
    model, size = objective.moments, objective.size
    count = how.points or (3 * surrogate.terms(size) if how.method == "surrogate" else 12 * size)
    needed = int(1.5 * surrogate.terms(size)) if how.method == "surrogate" else how.restarts
    given = [model.space.point(how.start)] if how.start else []
    for rounds in (1, 2, 4):
        points = np.array([*given, *halton(rounds * count, size, seed)])
        model.progress.stage("Screening", len(points))
        values = objective.values(points)
        if (solved := np.isfinite(values)).sum() >= min(needed, count):
            break
    if not solved.any():
        reason = next(iter(model.failures))
        raise InputError(
            f"The model has no usable solution at any of {len(points)} points within the bounds. "
            + model.example(reason)
        )
    return points[solved], values[solved]


def _agreeing(ends: Sequence[Descent]) -> int:
    """How many descents ended at the best one's place, or with as good a fit."""
    if not ends:
        return 0
    best = min(ends, key=lambda end: end.value)
    return sum(bool(end.value <= 1.02 * best.value or end.joins(best)) for end in ends)


def _side_by_side(
    objective: Objective, job: Callable[..., Descent], arguments: Sequence[tuple[object, ...]]
) -> list[Descent]:
    """Each job waits on workers in a thread of its own."""
    if len(arguments) == 1 or not objective.moments.runner.parallel:
        return [job(*each) for each in arguments]
    pool = ThreadPoolExecutor(len(arguments))
    try:
        return [task.result() for task in [pool.submit(job, *each) for each in arguments]]
    except BaseException:
        objective.moments.stopped = True
        raise
    finally:
        pool.shutdown(wait=False)


def _anneal(objective: Objective, start: np.ndarray, budget: int, seed: list[int]) -> np.ndarray:
    from scipy.optimize import dual_annealing

    def energy(point: np.ndarray) -> float:
        # In logs, one cooling schedule suits objectives of any size.
        return float(np.log(np.clip(objective.values([point])[0], 1e-300, 1e300)))

    result = dual_annealing(
        energy,
        [(0, 1)] * len(start),
        x0=start,
        initial_temp=10.0,
        maxfun=budget,
        no_local_search=True,
        rng=np.random.default_rng(seed),
    )
    return np.asarray(result.x)


def _by_surrogate(
    objective: Objective, points: np.ndarray, starts: list[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The cubic's best guesses, each checked on the model and then added to its training."""
    cubic = surrogate.Surrogate(points, objective.moments(points), objective.root)
    r_squared, guesses = cubic.r_squared(), []
    for _ in range(5):
        guess = cubic.closest(objective.data)[0]
        if not np.isfinite(objective.values([guess])[0]):
            break
        guesses.append(guess)
        points = np.vstack([points, guess])
        cubic = surrogate.Surrogate(points, objective.moments(points), objective.root)
    first = [guesses[int(objective.values(guesses).argmin())]] if guesses else []
    return r_squared, [*first, *starts][: len(starts)]
