"""Warnings about an estimate: its search, its grids, its parameters and its fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from firmfit.estimation.at_estimate import NOT_IDENTIFIED, ON_CONSTRAINT, WEAKLY_IDENTIFIED
from firmfit.estimation.correction import Corrected
from firmfit.estimation.fit import Fit
from firmfit.estimation.inference import Z_95
from firmfit.estimation.intervals import WALD
from firmfit.estimation.objective import Evaluations, Objective
from firmfit.estimation.search import AGREEING_TO_STOP, SearchResult


def failures_beside(model: Evaluations, point: np.ndarray) -> list[str]:
    """The model's reasons for failing, if it does so right beside `point`."""
    steps = 0.005 * np.vstack([np.eye(len(point)), -np.eye(len(point))])
    beside = list(filter(model.space.allows, point + steps))
    return [*model.failures] if model.failures and beside and np.isnan(model(beside)).any() else []


def search_warnings(
    fit: Fit, found: SearchResult, final: Corrected, reasons: Sequence[str]
) -> Iterator[str]:
    """`reasons` are those of `failures_beside` the estimate."""
    if not final.best.converged:
        yield (
            "The search did not converge: it was still improving when it ran out of evaluations. "
            "Raise --max-evaluations."
        )
    is_exact = found.optima.has_exact_fit
    if not is_exact and any(np.array_equal(final.best.point, x) for x in found.starts):
        yield (
            "The search did not move from a screening point, since no step from it fits better. "
            "The moments may be flat there: use a finer grid, or other bounds."
        )
    independent = sum(restart.independent for restart in fit.restarts)
    if not is_exact and fit.restarts_agreeing < min(AGREEING_TO_STOP, len(fit.restarts)):
        remedy = "Raise --points and --restarts."
        if independent < len(fit.restarts):
            remedy = "TikTak's starts are not independent: check with --method multistart."
        yield (
            f"Only {fit.restarts_agreeing} of {len(fit.restarts)} restarts found this fit "
            f"independently, so a better one may exist. {remedy}"
        )
    yield from _rival_warning(fit, final.objective)
    if reasons:
        yield (
            "The model has no usable solution right beside the estimate, so the search may have "
            f"been stopped short ({', '.join(reasons)}). If a grid is the cause, widen it."
        )


def _rival_warning(fit: Fit, objective: Objective) -> Iterator[str]:
    space = objective.model.space
    unflagged = [parameter.status == "" for parameter in fit.parameters.values()]
    for other in fit.optima[1:]:
        distance = np.abs(space.point(other.parameters) - space.point(fit.values)) * unflagged
        name = space.names[int(distance.argmax())]
        value, estimate = other.parameters[name], fit.parameters[name]
        is_far = distance.max() > 0.1 and abs(value - estimate.value) > 3 * (estimate.se or 0)
        if is_far and other.objective <= 1.01 * fit.objective + Z_95**2 * objective.unit:
            yield (
                f"Another point fits about as well, with {name} = {value:.4g} in place of "
                f"{estimate.value:.4g}. The moments may not tell the two apart: add one that does."
            )
            return


def grid_warnings(
    final: Corrected, fine: Evaluations | None, jumping: Sequence[str]
) -> Iterator[str]:
    if jumping:
        yield (
            f"The moments jump or ripple with {', '.join(jumping)}, so the Jacobian uses wide "
            "steps and any standard errors are rough. To smooth them in a model of your own, use "
            'choices="continuous" and more grid points, fix any draws, and avoid rounding.'
        )
    if fine and fine.failures:
        outcome = "is not corrected to it" if final.measured_at is None else "may keep grid error"
        yield (
            f"The fine grid has no usable solution near the estimate, which therefore {outcome}. "
            + fine.example_of_commonest_failure()
        )
    elif fine and not final.has_settled:
        yield (
            "The correction to the fine grid did not settle, so the estimate is only the best of a "
            "few points on that grid. To search on it, use --grid fine."
        )


def parameter_warnings(fit: Fit) -> Iterator[str]:
    def with_status(status: str) -> str:
        return ", ".join(name for name, p in fit.parameters.items() if status in p.status)

    has_intervals = all(parameter.interval for parameter in fit.parameters.values())
    advice = " Use the interval, not the standard error." if has_intervals else ""
    if names := with_status(NOT_IDENTIFIED):
        yield (
            f"These moments do not identify {names}: nearby values fit as well, so there is no "
            "standard error to give. Fix a parameter, or add a moment that responds to it."
        )
    if names := with_status(WEAKLY_IDENTIFIED):
        yield (
            f"These moments identify {names} only weakly.{advice} To do better, fix a parameter, "
            "or add a moment that responds to it."
        )
    if names := with_status("bound"):
        yield (
            f"On a bound: {names}. A better fit may lie beyond it, so widen the bounds if the "
            f"model allows it.{advice}"
        )
    if names := with_status(ON_CONSTRAINT):
        yield f"A constraint binds on {names}, and a better fit may lie beyond it.{advice}"
    unsure = [n for n, p in fit.parameters.items() if p.status and p.interval_method == WALD]
    if unsure:
        yield (
            f"The targeted moments are collinear, so {', '.join(unsure)} gets the Wald interval, "
            "which may not cover there. Drop one of those moments."
        )


def fit_warnings(fit: Fit) -> Iterator[str]:
    has_se = any(m.se is not None for m in fit.moments.values())
    if missed := [(name, m) for name, m in fit.moments.items() if not m.fits]:
        rule = "two standard errors" if has_se else "10%"
        shown = "; ".join(f"{name} (data {m.data:.4g}, model {m.model:.4g})" for name, m in missed)
        yield f"The model cannot fit these moments within {rule}: {shown}."
    if fit.j_test and fit.j_test.p < 0.05:
        yield (
            f"The J test rejects the model ({fit.j_test.p_text}). The standard errors and "
            "intervals take the model to be right, so they understate the uncertainty."
        )
    is_testable = has_se and not fit.worst_case and len(fit.moments) > len(fit.parameters)
    if is_testable and fit.j_test is None:
        yield "There is no J test, since the targeted moments are collinear. Drop one of them."
