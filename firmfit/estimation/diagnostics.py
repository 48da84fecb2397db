"""What a reader must know before trusting an estimate, in plain words."""

from collections.abc import Iterator, Sequence

import numpy as np

from firmfit.estimation.fit import Fit
from firmfit.estimation.jacobian import Column, roughness
from firmfit.estimation.objective import Evaluations
from firmfit.estimation.search import Found

NOT_IDENTIFIED = "not identified"
WEAK = "weakly identified"


def fits(data: float, model: float, error: float | None) -> bool:
    """Within two of the data's standard errors; or within 10%, where there are none."""
    return abs(model - data) <= (0.1 * abs(data) if error is None else 2 * error)


def warnings(
    fit: Fit, found: Found, columns: Sequence[Column | None], model: Evaluations
) -> list[str]:
    return [*_of_search(fit, found, model), *_of_parameters(fit, columns), *_of_fit(fit, columns)]


def _of_search(fit: Fit, found: Found, model: Evaluations) -> Iterator[str]:
    if not found.best.converged:
        yield (
            "The search did not converge: it was still improving when it ran out of evaluations. "
            "Raise --max-evaluations."
        )
    if not found.moved:
        yield (
            "The search did not move from a screening point, since no step from it fits better. "
            "The moments may be flat there: use a finer grid, or other bounds."
        )
    if fit.restarts_agreeing == 1 and len(fit.restarts) > 1:
        yield (
            f"Only one of {len(fit.restarts)} restarts found this fit, so a better one may exist. "
            "Raise --points and --restarts."
        )
    pinned = [p.status == "" for p in fit.parameters.values()]
    slack = 2.0 if fit.weights == "optimal" else 0.02 * fit.objective + 1e-9
    for end in found.ends:
        apart = np.abs(end.point - found.best.point) * pinned
        name = list(fit.parameters)[int(apart.argmax())]
        other, own = model.space.values(end.point)[name], fit.parameters[name]
        unexplained = abs(other - own.value) > 3 * (own.se or 0)
        if end.value <= fit.objective + slack and apart.max() > 0.15 and unexplained:
            yield (
                f"Another point fits about as well, with {name} = {other:.4g} in place of "
                f"{own.value:.4g}. The moments may not tell the two apart: add one that does."
            )
            break
    beside = model(
        np.clip(found.best.point + 0.005 * np.kron([[1], [-1]], np.eye(len(pinned))), 0, 1)
    )
    if np.isnan(beside).any():
        yield (
            "The model has no usable solution right beside the estimate, so the search may have "
            f"been stopped short ({', '.join(fit.failures)}). Where a grid is the cause, widen it."
        )


def _of_parameters(fit: Fit, columns: Sequence[Column | None]) -> Iterator[str]:
    def having(status: str) -> str:
        return ", ".join(name for name, p in fit.parameters.items() if status in p.status)

    if names := having(NOT_IDENTIFIED):
        yield (
            f"These moments do not identify {names}: other values fit as well, or the effect is "
            "lost in the grid's noise. There is no standard error to give. Fix a parameter, add "
            "a moment that responds to it, or use a finer grid."
        )
    if names := having(WEAK):
        yield (
            f"These moments and weights say next to nothing about {names} within the bounds, or "
            "less than the grid's noise, so there is no standard error to give. Fix the parameter, "
            "add a moment that responds to it, or use a finer grid."
        )
    if names := having("bound"):
        yield (
            f"On a bound: {names}. A better fit may lie beyond it, and the usual intervals and "
            "tests do not hold there. Widen the bounds if the model allows it."
        )
    for (name, parameter), column in zip(fit.parameters.items(), columns, strict=True):
        if column is None or parameter.se is None:
            continue
        errors = fit.errors_by_step[name]
        near = [se for w, se in errors.items() if 0.49 < float(w) / column.window < 4.01]
        if any(se is None or not 1 / 1.5 < se / parameter.se < 1.5 for se in near):
            shown = ", ".join("none" if se is None else f"{se:.3g}" for se in near)
            yield (
                f"The standard error of {name} depends on the step used for slopes ({shown}). "
                "Treat it as rough, or use a finer grid."
            )


def _of_fit(fit: Fit, columns: Sequence[Column | None]) -> Iterator[str]:
    have_errors = any(m.se is not None for m in fit.moments.values())
    if missed := [
        f"{name} (data {m.data:.4g}, model {m.model:.4g})"
        for name, m in fit.moments.items()
        if not m.fits
    ]:
        rule = "two standard errors" if have_errors else "10%"
        yield f"The model cannot fit these moments within {rule}: {'; '.join(missed)}."
    if fit.j_test and fit.j_test.p < 0.05:
        yield (
            f"The J test rejects the model ({fit.j_test.p_text}). The standard errors take the "
            "model to be right, so they understate the doubt."
        )
    if have_errors and fit.j_test is None and len(fit.moments) > len(fit.parameters):
        yield "There is no J test, since the targeted moments are collinear. Drop one of them."
    scatter = np.sqrt(np.diag(roughness(columns, len(fit.moments))))
    if rough := [
        name for (name, m), s in zip(fit.moments.items(), scatter, strict=True) if m.se and s > m.se
    ]:
        yield (
            f"The grid makes {', '.join(rough)} jump by more than the data's standard error. "
            "That widens the errors and weakens the J test. Use a finer grid."
        )
