"""The weighted cubic stand-in for a model of Catherine et al. (2022, appendix III.A)."""

from itertools import combinations_with_replacement
from math import comb

import numpy as np

from firmfit.errors import InputError


def terms(parameters: int) -> int:
    return comb(parameters + 3, 3)


class Surrogate:
    """Each output as a cubic in the parameters, fitted anew for each target.

    points: (n, parameters), in the unit cube. outputs: (n, m). A training point counts by the
    inverse of its distance |root @ (outputs - target)|^2; `root` may ignore some outputs.
    """

    def __init__(self, points: np.ndarray, outputs: np.ndarray, root: np.ndarray) -> None:
        size = points.shape[1]
        if len(points) <= 1.2 * terms(size):
            raise InputError(
                f"A cubic in {size} parameters has {terms(size)} terms, and only {len(points)} "
                f"training points could be solved. Raise --points to {3 * terms(size)} or more."
            )
        self.points, self.outputs, self.root = points, outputs, root
        # Every term is a product of three of (1, x1, x2, ...).
        self._factors = np.array(list(combinations_with_replacement(range(size + 1), 3)))
        self._design = self._expand(points)

    def predict(self, coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self._expand(points) @ coefficients

    def fit(self, target: np.ndarray, without: int | None = None) -> np.ndarray:
        """The coefficients that are most accurate where the outputs are near `target`."""
        distance = self._distance(target)
        weight = np.maximum(distance, 1e-6 * np.median(distance)) ** -0.5
        if without is not None:
            weight[without] = 0
        rows = weight[:, None]
        return np.linalg.lstsq(rows * self._design, rows * self.outputs)[0]

    def closest(self, target: np.ndarray, starts: int = 4) -> tuple[np.ndarray, np.ndarray]:
        """The point at which the cubic comes nearest to `target`, and its outputs there."""
        from scipy.optimize import least_squares

        coefficients = self.fit(target)
        weighted, goal = coefficients @ self.root.T, self.root @ target
        solutions = [
            least_squares(
                lambda point: self._expand(point) @ weighted - goal,
                self.points[index],
                lambda point: (
                    (self._expand(point + 1e-20j * np.eye(len(point))) @ weighted).imag.T * 1e20
                ),
                bounds=(0, 1),
            )
            for index in np.argsort(self._distance(target), kind="stable")[:starts]
        ]
        point = min(solutions, key=lambda solution: solution.cost).x
        return point, self.predict(coefficients, point)

    def r_squared(self, trials: int = 100) -> np.ndarray:
        """Out of sample, by output: each of the first points is predicted without itself."""
        held = self.outputs[:trials]
        predicted = [self._design[i] @ self.fit(row, without=i) for i, row in enumerate(held)]
        error, spread = ((held - predicted) ** 2).mean(axis=0), held.var(axis=0)
        return 1 - np.divide(error, spread, out=np.zeros_like(error), where=spread > 0)

    def _distance(self, target: np.ndarray) -> np.ndarray:
        return np.sum(((self.outputs - target) @ self.root.T) ** 2, axis=1)

    def _expand(self, points: np.ndarray) -> np.ndarray:
        centred = np.concatenate([np.ones((*points.shape[:-1], 1)), 2 * points - 1], axis=-1)
        return centred[..., self._factors].prod(axis=-1)
