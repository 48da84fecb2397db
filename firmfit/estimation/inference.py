"""Inference for a minimum-distance estimate, as pure functions of matrices.

`slopes` is the Jacobian (moments, parameters), `root` the square root of the weight matrix, and
`spread` the covariance of the data's moments plus that of the model's own noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from firmfit.estimation.objective import square_root

_ROUNDING = 1e-8
_STAYS_PUT = 0.1  # of its range, while others move by all of theirs


@dataclass(frozen=True)
class ChiSquare:
    statistic: float
    df: int
    p: float

    @classmethod
    def of(cls, statistic: float, df: int) -> "ChiSquare":
        from scipy.special import chdtrc

        return cls(float(statistic), df, float(chdtrc(df, statistic)))

    @property
    def p_text(self) -> str:
        return "p < 0.001" if self.p < 0.001 else f"p = {self.p:.3f}"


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


def flat_directions(slopes: np.ndarray, noise: Sequence[np.ndarray]) -> np.ndarray:
    """An orthonormal basis, in columns, of the directions in which the moments are flat.

    A direction is flat if errors in measuring the slopes could give its whole effect. Without this
    test, noise alone would tell two redundant parameters apart. `slopes` are per unit of each
    parameter's range. noise[j] has rows whose outer products add up to the error of column j.
    """
    errors = np.column_stack([np.linalg.norm(rows, axis=0) for rows in noise])
    errors += 100 * _ROUNDING * np.linalg.norm(slopes, axis=1, keepdims=True)
    if not (moving := errors.any(axis=1)).any():
        return np.eye(len(noise))
    # Scaled so that each entry's error is about one, a block of pure noise has a known size.
    by_moment = np.sqrt(np.mean(errors[moving] ** 2, axis=1, keepdims=True))
    by_parameter = np.sqrt(np.mean((errors[moving] / by_moment) ** 2, axis=0))
    _, strength, directions = np.linalg.svd(slopes[moving] / by_moment / by_parameter)
    used = np.arange(len(strength))
    rank = np.cumprod(strength > np.sqrt(moving.sum() - used) + np.sqrt(len(noise) - used)).sum()
    return span((directions[rank:] / by_parameter).T)


def identified(slopes: np.ndarray, noise: Sequence[np.ndarray]) -> np.ndarray:
    """Whether each parameter stays put along every direction in which the moments are flat."""
    return np.linalg.norm(flat_directions(slopes, noise), axis=1) < _STAYS_PUT


def less_noise(
    slopes: np.ndarray, noise: Sequence[np.ndarray], point: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes without what is lost in noise, and the covariance that this part could add.

    Left in, noise would pass for an effect and take some from the identified parameters. But along
    a flat direction the truth may lie anywhere within the bounds. An effect too small to measure
    nearby can add up over that distance, and the other estimates would have made up for it.
    """
    real = np.array([identified(slopes[:, [j]], [rows])[0] for j, rows in enumerate(noise)])
    lost = np.eye(len(noise))[:, ~real]
    if real.any():
        flat = flat_directions(slopes[:, real], list(compress(noise, real)))
        flat[np.linalg.norm(flat, axis=1) < _STAYS_PUT] = 0
        lost = np.hstack([lost, np.eye(len(noise))[:, real] @ span(flat)])
    unseen = np.zeros((len(slopes), len(slopes)))
    for direction in lost.T:
        errors = (share * rows for share, rows in zip(direction, noise, strict=True))
        effect = np.vstack([slopes @ direction, *errors])
        mean_square_distance = 1 / 12 + (direction @ (point - 0.5)) ** 2
        unseen += mean_square_distance * effect.T @ effect
    return slopes - slopes @ lost @ lost.T, unseen


def drowned(slopes: np.ndarray, noise: Sequence[np.ndarray], root: np.ndarray) -> np.ndarray:
    """Whether, under these weights, a parameter's own effect is less than twice its error."""
    weighted, verdicts = root @ slopes, []
    for index, rows in enumerate(noise):
        others = span(np.delete(weighted, index, axis=1))
        effect, error = (
            np.linalg.norm(x - others @ (others.T @ x)) for x in (weighted[:, index], root @ rows.T)
        )
        verdicts.append(effect <= 2 * error)
    return np.array(verdicts)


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


def t_statistics(
    gaps: np.ndarray, slopes: np.ndarray, root: np.ndarray, spread: np.ndarray
) -> np.ndarray:
    """Each gap over its standard error, which fitting shrinks; NaN where it leaves none.

    A grid's step, or a region without a solution, stops the search with a part of the gaps that
    the slopes say it could close. The shrunken error has no room for that part, so it is added
    back, up to the error before fitting.
    """
    fitted = span(root @ slopes)
    left = np.linalg.solve(root, root - fitted @ (fitted.T @ root))
    before, after = np.diag(spread), np.diag(left @ spread @ left.T)
    variance = after + np.minimum((gaps - left @ gaps) ** 2, np.maximum(before - after, 0))
    return gaps / np.sqrt(np.where(after > 1e-6 * before, variance, np.nan))


def singular(covariance: np.ndarray) -> bool:
    errors = np.sqrt(np.diag(covariance))
    return not errors.all() or np.linalg.eigvalsh(covariance / np.outer(errors, errors))[0] < 1e-10


def j_test(gaps: np.ndarray, slopes: np.ndarray, spread: np.ndarray) -> ChiSquare | None:
    """The test of overidentifying restrictions; None if there are none.

    Weights other than the inverse of `spread` leave a part of the gaps that the parameters could
    remove. That part is projected out (Newey 1985).
    """
    whitened = np.linalg.solve(square_root(spread).T, np.column_stack([gaps, slopes]))
    gaps, fitted = whitened[:, 0], span(whitened[:, 1:])
    if not (df := len(gaps) - fitted.shape[1]):
        return None
    left = gaps - fitted @ (fitted.T @ gaps)
    return ChiSquare.of(float(left @ left), df)


def wald(difference: np.ndarray, covariance: np.ndarray) -> ChiSquare:
    whitened = np.linalg.solve(square_root(covariance).T, difference)
    return ChiSquare.of(float(whitened @ whitened), len(difference))
