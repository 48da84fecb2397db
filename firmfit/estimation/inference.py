"""Inference for a minimum-distance estimate, as pure functions of matrices.

`slopes` is the Jacobian (moments, parameters), `root` the square root of the weight matrix, and
`spread` the covariance of the data's moments plus that of the simulation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firmfit.estimation.objective import square_root

_ROUNDING = 1e-8
_ONLY_NOISE = 0.5  # an effect no larger than its own error


@dataclass(frozen=True)
class ChiSquare:
    statistic: float
    df: int
    p: float

    @classmethod
    def of(cls, statistic: float, df: int) -> "ChiSquare":
        from scipy.special import chdtrc

        return cls(float(statistic), df, float(chdtrc(df, statistic)))


def span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what the columns span, whatever their lengths."""
    lengths = np.linalg.norm(columns, axis=0)
    basis, strength, _ = np.linalg.svd(columns[:, lengths > 0] / lengths[lengths > 0], False)
    return basis[:, strength > _ROUNDING]


def own_effects(slopes: np.ndarray, root: np.ndarray) -> np.ndarray:
    """By column: what each parameter does to the weighted moments that no others can mimic."""
    weighted = root @ slopes
    own = np.empty_like(weighted)
    for index, column in enumerate(weighted.T):
        others = span(np.delete(weighted, index, axis=1))
        own[:, index] = column - others @ (others.T @ column)
    return own


def identified(
    slopes: np.ndarray, noise: Sequence[np.ndarray], root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each parameter's own effect stands clear of the error in measuring slopes, and a
    set of parameters that between them move the moments in every direction that is no error.

    Without this test, noise alone would tell two redundant parameters apart, and give each a
    standard error. noise[j] has rows whose outer products add up to the error of column j.
    """
    weighted, errors = root @ slopes, [root @ rows.T for rows in noise]
    lengths, every = np.linalg.norm(weighted, axis=0), range(slopes.shape[1])

    def clearance(index: int, among: Sequence[int]) -> float:
        rest = [j for j in among if j != index and lengths[j] > 0]
        unit = weighted[:, rest] / lengths[rest]
        mimic = np.linalg.lstsq(unit, weighted[:, index], rcond=_ROUNDING)[0] / lengths[rest]
        error = np.hstack([errors[index], *map(np.multiply, mimic, [errors[j] for j in rest])])
        others = span(unit)
        effect, blur = (
            np.linalg.norm(x - others @ (others.T @ x)) for x in (weighted[:, index], error)
        )
        least = max(2 * blur, 100 * _ROUNDING * lengths[index], 1e-12 * max(lengths))
        return float(effect / least) if least else 0.0

    def distinct(among: list[int], sure: Sequence[int] = ()) -> list[int]:
        """A direction that is only noise must not count against the other parameters. One that
        may be more than noise stays, which can only cost them their errors or widen those."""
        while doubtful := {j: clearance(j, among) for j in among if j not in sure}:
            if min(doubtful.values()) > _ONLY_NOISE:
                break
            among.remove(min(doubtful, key=doubtful.__getitem__))
        return among

    known = [j for j in every if clearance(j, distinct([i for i in every if i != j])) > 1]
    return np.isin(every, known), np.isin(every, distinct(list(every), known))


def sensitivity(slopes: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Each estimate's change per unit of each data moment (Andrews, Gentzkow and Shapiro 2017).

    This is (G'WG)^-1 G'W, row by row, so that a row stays right when other parameters are not
    identified. A parameter with no effect of its own gets NaN.
    """
    own = own_effects(slopes, root)
    size = np.sum(own**2, axis=0)
    return (own / np.where(size > 0, size, np.nan)).T @ root


def sandwich(slopes: np.ndarray, root: np.ndarray, spread: np.ndarray) -> np.ndarray:
    bread = sensitivity(slopes, root)
    return bread @ spread @ bread.T


def gap_errors(slopes: np.ndarray, root: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Standard errors of data minus model, which fitting shrinks; NaN where it leaves none."""
    fitted = span(root @ slopes)
    left = np.linalg.solve(root, root - fitted @ (fitted.T @ root))
    variance = np.diag(left @ spread @ left.T)
    return np.sqrt(np.where(variance > 1e-6 * np.diag(spread), variance, np.nan))


def j_test(
    gaps: np.ndarray, slopes: np.ndarray, spread: np.ndarray, efficient: bool
) -> ChiSquare | None:
    """The test of overidentifying restrictions; None if there are none, or `spread` is singular.

    Other weights than the efficient ones leave a part of the gaps that the parameters could
    remove. That part is projected out (Newey 1985).
    """
    errors = np.sqrt(np.diag(spread))
    if not errors.all() or np.linalg.eigvalsh(spread / np.outer(errors, errors))[0] < 1e-10:
        return None
    whitened = np.linalg.solve(square_root(spread).T, np.column_stack([gaps, slopes]))
    gaps, fitted = whitened[:, 0], span(whitened[:, 1:])
    if not (df := len(gaps) - fitted.shape[1]):
        return None
    left = gaps if efficient else gaps - fitted @ (fitted.T @ gaps)
    return ChiSquare.of(float(left @ left), df)


def wald(difference: np.ndarray, covariance: np.ndarray) -> ChiSquare:
    whitened = np.linalg.solve(square_root(covariance).T, difference)
    return ChiSquare.of(float(whitened @ whitened), len(difference))
