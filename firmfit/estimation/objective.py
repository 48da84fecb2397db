"""The model and the SMM objective, as functions of points in the unit cube."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import TypeVar

import numpy as np

from firmfit.errors import InputError
from firmfit.estimation.journal import Journal, Key
from firmfit.estimation.space import Space
from firmfit.estimation.workers import Failure, Function, Outcome, Runner, SerialRunner, describe
from firmfit.progress import Progress

Points = Sequence[np.ndarray] | np.ndarray
Item = TypeVar("Item")
Output = TypeVar("Output")
_KEEPING = Lock()


class Evaluations:
    """Evaluates the model once at a point, and keeps the outcome in memory and in the journal.

    grid: marks this model's lines in a journal that it shares with the same model on other grids.
    """

    def __init__(
        self,
        function: Function,
        space: Space,
        outputs: int,
        runner: Runner,
        progress: Progress,
        journal: Journal | None = None,
        grid: str = "",
    ) -> None:
        self.space, self.runner, self.progress = space, runner, progress
        self.stopped = False  # set to end the searches in other threads
        self._function, self._outputs = function, outputs
        self._journal, self._grid = journal, grid
        self._outcomes: dict[Key, Outcome] = {}

    @property
    def _journaled(self) -> Mapping[Key, Outcome]:
        return self._journal.on_grid(self._grid) if self._journal else {}

    @property
    def count(self) -> int:
        return len(self._outcomes)

    @property
    def failures(self) -> dict[str, int]:
        reasons = Counter(o.reason for o in self._outcomes.values() if isinstance(o, Failure))
        return dict(sorted(reasons.items(), key=lambda item: (-item[1], item[0])))

    def example_of_commonest_failure(self) -> str:
        reason = next(iter(self.failures))
        failed = {k: o for k, o in self._outcomes.items() if isinstance(o, Failure)}
        key = min(key for key, failure in failed.items() if failure.reason == reason)
        values = dict(zip(self.space.names, key, strict=True))
        return f"At {describe(values)}: {failed[key].message}"

    def __call__(self, points: Points) -> np.ndarray:
        """The model's outputs, a row for each point; NaN where it has no solution.

        A point that breaks a constraint gets NaN too, and the model never sees it.
        """
        if self.stopped:
            raise KeyboardInterrupt
        keys = [self._key(point) for point in points]
        for key in keys:
            if key in self._journaled and key not in self._outcomes:
                self._keep(key, self._journaled[key])
        new = [key for key in dict.fromkeys(keys) if key and key not in self._outcomes]
        for index, outcome in self._run(new):
            self._keep(new[index], outcome)
        outcomes, missing = map(self._outcomes.get, keys), (np.nan,) * self._outputs
        return np.array([row if isinstance(row, tuple) else missing for row in outcomes])

    def _key(self, point: np.ndarray) -> Key:
        return tuple(self.space.values(point).values()) if self.space.allows(point) else ()

    def side_by_side(self, task: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
        """Run tasks that call this model, each waiting for the workers in a thread of its own."""
        if len(items) <= 1 or isinstance(self.runner, SerialRunner):
            return list(map(task, items))
        pool = ThreadPoolExecutor(len(items))
        try:
            return list(pool.map(task, items))
        except BaseException:
            self.stopped = True
            raise
        finally:
            pool.shutdown(wait=False)

    def _run(self, keys: list[Key]) -> Iterator[tuple[int, Outcome]]:
        points = [dict(zip(self.space.names, key, strict=True)) for key in keys]
        return self.runner.run(self._function, points)

    def _keep(self, key: Key, outcome: Outcome) -> None:
        if not isinstance(outcome, Failure) and len(outcome) != self._outputs:
            raise InputError(
                f"The model gave {len(outcome)} moments where {self._outputs} are targeted. "
                "Return one for each target."
            )
        with _KEEPING:
            if self._journal is not None and key not in self._journaled:
                self._journal.record(key, outcome, self._grid)
            self._outcomes[key] = outcome
            self.progress.advance()

    def check_journal(self) -> None:
        """Compute one journal entry again, since no hash covers all that a model can read."""
        if (journal := self._journal) is None:
            return
        if keys := list(self._journaled):
            solved = [key for key in keys if not isinstance(self._journaled[key], Failure)]
            key = solved[-1] if solved else keys[-1]
            old = self._journaled[key]
            [(_, new)] = self._run([key])
            if isinstance(new, Failure) or isinstance(old, Failure):
                same = new == old
            else:
                same = len(new) == len(old) and np.allclose(new, old, rtol=1e-9, atol=1e-12)
            if not same:
                journal.set_aside("The model no longer gives the moments in its journal")


@dataclass(frozen=True)
class Objective:
    """(model - data)' W (model - data), as the sum of squares of the residuals R (model - data).

    weight_sqrt: R, with R'R = W.
    unit: the objective that a gap of one standard error in one moment typically causes. It is 1
        with optimal weights, and is the scale for every tolerance.
    noise: the length of the residuals' simulation error, in standard errors, if it is known.
    """

    model: Evaluations
    data: np.ndarray
    weight_sqrt: np.ndarray
    unit: float = 1.0
    noise: float = 0.0

    @cached_property
    def floor(self) -> float:
        """Below this value the fit is exact, as far as a solver's tolerance can tell."""
        return 1e-10 * self.unit

    def residuals(self, points: Points) -> np.ndarray:
        residuals = np.einsum("ij,nj->ni", self.weight_sqrt, self.model(points) - self.data)
        self.model.progress.best(float(sum_of_squares(residuals).min()))
        return residuals

    def values(self, points: Points) -> np.ndarray:
        return sum_of_squares(self.residuals(points))

    def value(self, point: np.ndarray) -> float:
        return float(self.values([point])[0])


def sum_of_squares(residuals: np.ndarray) -> np.ndarray:
    """Each row's sum of squares; infinite where the model has no solution."""
    return np.nan_to_num(np.sum(residuals**2, axis=-1), nan=np.inf, posinf=np.inf)


def matrix_sqrt(matrix: np.ndarray) -> np.ndarray:
    """R with R'R = matrix, by Cholesky at unit diagonal so that the moments' units drop out."""
    scale = np.sqrt(np.diag(matrix))
    return np.linalg.cholesky(matrix / np.outer(scale, scale)).T * scale
