"""The model as the searches see it: points of the unit cube in, weighted gaps out."""

from collections import Counter
from collections.abc import Sequence
from threading import Lock

import numpy as np

from firmfit.errors import InputError
from firmfit.estimation.journal import Journal, Key
from firmfit.estimation.space import Space
from firmfit.estimation.workers import Failure, Function, Outcome, Runner
from firmfit.progress import Progress

Points = Sequence[np.ndarray] | np.ndarray


class Evaluations:
    """Evaluates each point once, and keeps the outcome in memory and in the journal."""

    def __init__(
        self,
        function: Function,
        space: Space,
        outputs: int,
        runner: Runner,
        progress: Progress,
        journal: Journal | None = None,
    ) -> None:
        self.space, self.runner, self.progress = space, runner, progress
        self.stopped = False
        self._function, self._outputs, self._journal = function, outputs, journal
        self._seen: dict[Key, Outcome] = {}
        self._lock = Lock()
        if journal is not None:
            self._check(journal)

    @property
    def count(self) -> int:
        return len(self._seen)

    @property
    def failures(self) -> dict[str, int]:
        reasons = Counter(o.reason for o in self._seen.values() if isinstance(o, Failure))
        return dict(sorted(reasons.items(), key=lambda item: (-item[1], item[0])))

    def example(self, reason: str) -> str:
        failed = {k: o for k, o in self._seen.items() if isinstance(o, Failure)}
        key = min(key for key, failure in failed.items() if failure.reason == reason)
        where = ", ".join(f"{n} = {x:.4g}" for n, x in zip(self.space.names, key, strict=True))
        return f"At {where}: {failed[key].message}"

    def __call__(self, points: Points) -> np.ndarray:
        """The model's outputs, a row for each point; NaN where it has no solution."""
        if self.stopped:
            raise KeyboardInterrupt
        keys = [tuple(self.space.values(point).values()) for point in points]
        earlier = self._journal.outcomes if self._journal else {}
        unseen = [key for key in dict.fromkeys(keys) if key not in self._seen]
        for key in (key for key in unseen if key in earlier):
            self._keep(key, earlier[key], new=False)
        todo = [key for key in unseen if key not in earlier]
        for index, outcome in self.runner.run(self._function, [self._named(key) for key in todo]):
            self._keep(todo[index], outcome, new=True)
        nothing = (np.nan,) * self._outputs
        return np.array([nothing if isinstance(o := self._seen[k], Failure) else o for k in keys])

    def _named(self, key: Key) -> dict[str, float]:
        return dict(zip(self.space.names, key, strict=True))

    def _keep(self, key: Key, outcome: Outcome, new: bool) -> None:
        if not isinstance(outcome, Failure) and len(outcome) != self._outputs:
            raise InputError(
                f"The model gave {len(outcome)} moments where {self._outputs} are targeted. "
                "Return one for each target."
            )
        with self._lock:
            if new and self._journal is not None:
                self._journal.record(key, outcome)
            self._seen[key] = outcome
            self.progress.advance()

    def _check(self, journal: Journal) -> None:
        """No hash covers everything that a model can read, so one entry is computed again."""
        solved = [item for item in journal.outcomes.items() if not isinstance(item[1], Failure)]
        for key, before in (solved or list(journal.outcomes.items()))[-1:]:
            [(_, now)] = self.runner.run(self._function, [self._named(key)])
            if isinstance(now, Failure) or isinstance(before, Failure):
                same = now == before
            else:
                same = len(now) == len(before) and np.allclose(now, before, 1e-9, 1e-12)
            if same:
                journal.notes.append(
                    f"Going on from {len(journal.outcomes)} journaled evaluations."
                )
            else:
                journal.set_aside("The model no longer gives the moments in its journal")
        for note in journal.notes:
            self.progress.note(note)


class Objective:
    """(model - data)' W (model - data), as a sum of squared residuals."""

    def __init__(self, moments: Evaluations, data: np.ndarray, weights: np.ndarray) -> None:
        self.moments, self.data, self.size = moments, data, moments.space.size
        self.root = square_root(weights)
        # Below this the fit is exact to rounding, and no step can be told from another.
        self.floor = 1e-22 * float(np.sum((self.root @ data) ** 2))

    def residuals(self, points: Points) -> np.ndarray:
        residuals = np.einsum("ij,nj->ni", self.root, self.moments(points) - self.data)
        self.moments.progress.best(float(squares(residuals).min()))
        return residuals

    def values(self, points: Points) -> np.ndarray:
        return squares(self.residuals(points))


def squares(residuals: np.ndarray) -> np.ndarray:
    """Each row's sum of squares; infinite where the model has no solution."""
    return np.nan_to_num(np.sum(residuals**2, axis=-1), nan=np.inf, posinf=np.inf)


def square_root(matrix: np.ndarray) -> np.ndarray:
    """R with R'R = matrix, factored at unit diagonal so that the moments' units do not matter."""
    scale = np.sqrt(np.diag(matrix))
    return np.linalg.cholesky(matrix / np.outer(scale, scale)).T * scale
