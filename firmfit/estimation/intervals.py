"""95% intervals: the usual one where it holds, and elsewhere one from Stock and Wright's test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firmfit.estimation import inference
from firmfit.estimation.gauss_newton import LocalResult, LocalSettings, gauss_newton
from firmfit.estimation.inference import Z_95, MomentErrors
from firmfit.estimation.objective import Objective

WALD, STOCK_WRIGHT = "Wald", "Stock-Wright"
_WALD_TOLERANCE = 0.2  # on the score statistic at the Wald interval's ends
_RIPPLES = 5  # a change in G is made of four values, so one below this many may be only ripples
_END_TOLERANCE = 0.02  # of an end's distance from the estimate
_MAX_TRIALS = 12  # for one end


@dataclass(frozen=True)
class Interval:
    ends: list[float] | None
    method: str | None
    is_weak: bool


@dataclass(frozen=True)
class Intervals:
    """For the estimate `point`, which minimises `objective`.

    jacobian, steps: G, with zeros in the columns that are left out, and its finite differences.
    ripple: the typical error in those differences, as a length of the weighted moments.
    se: NaN for a parameter that is not identified. other_optima: points that may fit too.
    """

    objective: Objective
    point: np.ndarray
    jacobian: np.ndarray
    steps: np.ndarray
    ripple: float
    errors: MomentErrors
    se: np.ndarray
    other_optima: Sequence[np.ndarray]

    def compute(self, until: np.ndarray | None = None, inverts: bool = True) -> list[Interval]:
        """With `until`, a test is inverted only far enough to say if it covers that point."""
        model, size = self.objective.model, len(self.point)
        sides = [(j, sign) for j in range(size) for sign in (-1, 1)]
        model.progress.stage("Checking the intervals")
        by_parameter = model.side_by_side(self._wald_holds, range(size))
        holds = [pair == [True, True] for pair in by_parameter]
        is_weak = [False in pair or pair == [None, None] for pair in by_parameter]

        space, values = model.space, model.space.vector(self.point)
        reach = np.outer(np.nan_to_num(Z_95 * self.se, nan=np.inf), (-1, 1))
        ends = np.clip(values[:, None] + reach, space.low[:, None], space.high[:, None])
        if not inverts:
            return [
                Interval(pair, WALD, weak) if is_valid else Interval(None, None, weak)
                for pair, is_valid, weak in zip(ends.tolist(), holds, is_weak, strict=True)
            ]
        methods = [WALD] * size
        to_invert = [side for side in sides if not holds[side[0]]]
        if to_invert and not inference.is_singular(self.errors.if_uncorrelated):
            model.progress.stage("Inverting the Stock-Wright test")
            test = self._test(concentrated_out=sum(holds))

            def invert(side: tuple[int, int]) -> float:
                j, sign = side
                enough = None if until is None else until[j]
                end = test.end(j, sign, self._joint_move(j), is_weak[j], enough)
                return float(space.vector(np.where(np.arange(size) == j, end, self.point))[j])

            for (j, sign), end in zip(
                to_invert, model.side_by_side(invert, to_invert), strict=True
            ):
                ends[j, (sign + 1) // 2], methods[j] = end, STOCK_WRIGHT
        return list(map(Interval, ends.tolist(), methods, is_weak))

    @cached_property
    def _sensitivity(self) -> np.ndarray:
        return np.nan_to_num(inference.sensitivity(self.jacobian, self.objective.weight_sqrt))

    def _joint_move(self, j: int) -> np.ndarray:
        """How the estimates move on average as estimate j rises by one standard error."""
        if np.isnan(self.se[j]):
            return np.zeros_like(self.se)
        covariances = self._sensitivity @ self.errors.if_uncorrelated @ self._sensitivity[j]
        return np.asarray(covariances / covariances[j] * self.se[j])

    def _wald_holds(self, j: int) -> list[bool | None]:
        """Whether the score test (Newey and West 1987) of each end of the Wald interval gives 1.96.

        It does if the moments are linear that far. None for an end that is not allowed.
        """
        model, space = self.objective.model, self.objective.model.space
        holds: list[bool | None] = [None, None]
        # Small ripples move the score at random, and say nothing about identification.
        tolerance = _WALD_TOLERANCE * Z_95 + min(
            2 * self.ripple / np.sqrt(self.objective.unit), 0.6
        )
        change = None  # in G from the estimate to the upper end, and so minus that to the lower
        for side, sign in enumerate((-1, 1)):
            end = space.vector(self.point) + sign * Z_95 * self._joint_move(j)
            if np.isnan(self.se[j]) or not space.low[j] <= end[j] <= space.high[j]:
                continue
            fitted, at_end = model([self.point, point := space.point_of(end)])
            if np.isnan(at_end[0]):
                continue
            change = sign * self._change_in_jacobian(point) if change is None else change
            jacobian = self.jacobian + sign * change
            loadings = inference.sensitivity(jacobian, self.objective.weight_sqrt)[[j]]
            score = sign * (loadings @ (at_end - fitted) / self.errors.of(loadings)).item()
            holds[side] = bool(abs(score - Z_95) <= tolerance)
        return holds

    def _change_in_jacobian(self, point: np.ndarray) -> np.ndarray:
        """From the estimate to `point`. One-sided differences will do, as their errors cancel."""
        model, space = self.objective.model, self.objective.model.space
        change, columns = np.zeros_like(self.jacobian), np.flatnonzero(self.jacobian.any(axis=0))
        for direction in (1, -1):
            steps = direction * self.steps[columns]
            moves = list(zip(columns.tolist(), steps, strict=True))
            here, there = (
                model([space.moved(origin, *move) for move in moves]) - model([origin])
                for origin in (self.point, point)
            )
            change[:, columns] = (there - here).T / steps
            if not len(columns := np.flatnonzero(np.isnan(change[0]))):
                break
        change = np.nan_to_num(change)
        lengths = np.linalg.norm(self.objective.weight_sqrt @ change, axis=0) * self.steps
        return np.where(lengths > _RIPPLES * self.ripple, change, 0.0)

    def _test(self, concentrated_out: int) -> "_STest":
        from scipy.special import chdtri

        weight_sqrt, count = inference.whitening(self.errors.if_uncorrelated), len(self.jacobian)
        statistic = replace(self.objective, weight_sqrt=weight_sqrt, unit=1.0)
        critical = float(chdtri(count - concentrated_out, 0.05))
        if self.errors.marginal is not None:  # the worst case is that all moments move as one
            critical = count * Z_95**2
        settings = LocalSettings(0.005, 0.03, max_evaluations=12 * len(self.point))
        centre = gauss_newton(statistic, self.point, settings)
        if centre.value > critical:
            # The test rejects every value, so measure from the moments that the model has fitted.
            statistic = replace(statistic, data=statistic.model([self.point])[0])
            centre = LocalResult(self.point, 0.0, converged=True)
        threshold = max(critical, centre.value + Z_95**2)
        others = [LocalResult(x, statistic.value(x), True) for x in self.other_optima]
        accepted = [centre, *(other for other in others if other.value <= threshold)]
        return _STest(statistic, threshold, self.point, accepted, settings)


@dataclass(frozen=True)
class _STest:
    """Accepts a value of one parameter if g' S⁻¹ g, at its least over the others, is at most
    `threshold` (Stock and Wright 2000). The first of the `accepted` points is the minimum."""

    statistic: Objective
    threshold: float
    estimate: np.ndarray
    accepted: Sequence[LocalResult]
    settings: LocalSettings

    def end(
        self, j: int, sign: int, joint_move: np.ndarray, is_weak: bool, enough: float | None
    ) -> float:
        """The furthest accepted value on one side, in the cube. It is found by secant steps."""
        space, centre, bound = self.statistic.model.space, self.accepted[0], (sign + 1) / 2
        inner = max(self.accepted, key=lambda result: sign * result.point[j])
        origin, outer, goal = inner.point[j], None, self._root(self.threshold)
        joint_move = joint_move / space.derivatives(self.estimate)
        slope = joint_move / joint_move[j] if joint_move[j] else joint_move
        trial = origin + sign * min(goal * joint_move[j] or np.inf, 0.5)
        end = origin
        for _ in range(_MAX_TRIALS):
            if end == bound or (enough is not None and sign * (inner.point[j] - enough) >= 0):
                end = inner.point[j]
                break
            end = float(np.clip(trial, 0, 1))
            result = self._profile(j, end, inner, slope)
            root = self._root(result.value)
            if result.value <= self.threshold:
                slope, inner = (result.point - inner.point) / (end - inner.point[j]), result
            else:
                outer = result
            if abs(root / goal - 1) < _END_TOLERANCE:
                break
            if outer is None:
                trial = origin + (end - origin) * min(1.01 * goal / max(root, 1e-9), 4)
                continue
            near, end = inner.point[j], outer.point[j]
            if abs(end - near) < _END_TOLERANCE * abs(end - centre.point[j]):
                break
            low, high = self._root(inner.value), self._root(outer.value)
            share = (goal - low) / (high - low) if np.isfinite(high) else 0.5
            trial, end = near + np.clip(share, 0.1, 0.9) * (end - near), np.nextafter(end, near)
        is_covered = enough is not None and sign * (end - enough) >= 0
        # With weak identification the accepted values can be two rays (Fieller 1954).
        may_resume = is_weak and end != bound and not is_covered
        if may_resume and self._profile(j, bound, inner, 0 * slope).value <= self.threshold:
            end = bound
        return float(sign * max(sign * end, sign * self.estimate[j]))

    def _root(self, value: float) -> float:
        """This is linear in the distance from the minimum, where the moments are."""
        return float(np.sqrt(max(value - self.accepted[0].value, 0)))

    def _profile(self, j: int, value: float, inner: LocalResult, slope: np.ndarray) -> LocalResult:
        """The least statistic with parameter j at `value`, from a point that was accepted."""
        space, is_other = self.statistic.model.space, np.arange(len(slope)) != j
        moves = (slope * (value - inner.point[j]), 0.0)
        starts = [np.where(is_other, np.clip(inner.point + move, 0, 1), value) for move in moves]
        if not any(map(space.allows, starts)) and is_other.any():
            identity, zeros = np.eye(len(slope)), np.zeros(len(slope))
            step = space.least_squares_step(starts[1], identity, zeros, is_other)
            starts = [np.clip(starts[1] + step, 0, 1)]
        start = starts[int(self.statistic.values(starts).argmin())]
        goal = self.threshold if value in (0, 1) else (self.accepted[0].value + self.threshold) / 2
        settings = replace(self.settings, goal=goal, fixed=j, jacobian=inner.jacobian)
        return gauss_newton(self.statistic, start, settings)
