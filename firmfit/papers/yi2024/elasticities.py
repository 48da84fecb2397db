"""Yi's Table 5, the elasticities of the targeted moments, and the errors that follow from it."""

from collections.abc import Mapping, Sequence
from math import inf, nan

import numpy as np

from firmfit.papers.yi2024.specifications import ASSETS, MOMENTS, specification
from firmfit.papers.yi2024.study import (
    BOUNDS,
    PRINTED,
    SPECIFICATIONS,
    TARGETS,
    WEIGHTS,
    WEIGHTS_CAVEAT,
)
from firmfit.pipeline.exhibits import Labels, table_by_source
from firmfit.pipeline.experiments import ExperimentContext, PrintedAndOurs
from firmfit.tables import Cell, Exhibit, Values

Columns = dict[str, list[float | None]]  # by parameter, the elasticity of each target

# Table 5: a row for each of TARGETS, and a column for each estimated parameter.
_PRINTED_ELASTICITIES = {
    "ac": (
        (5.12, -2.09, 13.38, -5.81),
        (0.96, -0.77, 2.92, 3.04),
        (0.02, -0.01, 0.02, -0.09),
        (0.01, -0.04, 0.08, -1.14),
        (-0.14, 0.02, -0.06, 0.45),
        (-0.07, 0.00, -0.02, 0.05),
    ),
    "full": (
        (2.70, 2.08, 1.92, 13.04, 19.63, 6.66),
        (1.57, 0.24, 0.06, 10.54, 3.45, 2.92),
        (-0.04, -0.04, -0.02, -0.44, 0.04, -0.30),
        (-0.02, -0.04, 0.03, -0.14, 0.45, 0.18),
        (-0.05, -0.03, -0.02, -0.29, -0.25, -0.27),
        (0.00, 0.00, 0.00, -0.15, -0.04, 0.05),
    ),
}
STEP = 0.2  # wide enough for the paper's discrete grid too
NARROW_STEP = 0.05


def elasticity(name: str, by_step: Mapping[float, Values]) -> float | None:
    """That of the moment `name`, from the moments at θ(1 + h) for each step h, zero among them.

    It is the slope at zero of the polynomial through those points, over the moment there. With
    the steps ±h, that is the central difference; with two more, appendix C.3's cubic.
    """
    if len(by_step) < 3 or any(name not in moments for moments in by_step.values()):
        return None
    at = by_step[0][name]
    if not at:
        return None
    changes = [moments[name] / at - 1 for moments in by_step.values()]
    degree = min(len(by_step) - 1, 3)
    return float(np.polynomial.polynomial.polyfit(list(by_step), changes, degree)[1])


def _columns(
    context: ExperimentContext, variant: str, steps: Sequence[float] = (-STEP, STEP)
) -> Columns:
    context = _untied(context, variant)
    values = context.values
    names = list(BOUNDS)[: len(_PRINTED_ELASTICITIES[variant][0])]
    moves = [(n, step) for n in names if values[n] not in (0, inf) for step in steps]
    changes = [{}, *({name: values[name] * (1 + step)} for name, step in moves)]
    at, *others = context.map(lambda change: context.moments(TARGETS, change), changes)
    by_step = {name: {0.0: at} for name in names}
    for (name, step), moments in zip(moves, others, strict=True):
        by_step[name][step] = moments
    return {name: [elasticity(target, by_step[name]) for target in TARGETS] for name in names}


def _untied(context: ExperimentContext, variant: str) -> ExperimentContext:
    context = specification(context, variant, TARGETS)
    return context.with_study(values=context.values, ties={})


def elasticities(context: ExperimentContext) -> list[Exhibit]:
    context = context.finer()
    tables: list[Exhibit] = []
    for panel, (variant, printed) in zip("ab", _PRINTED_ELASTICITIES.items(), strict=True):
        ours = _columns(context, variant)
        rows: dict[Labels, dict[str, Sequence[Cell]]] = {
            (MOMENTS[target],): {"Ours": [x[row] for x in ours.values()], "Paper": printed[row]}
            for row, target in enumerate(TARGETS)
        }
        at = (
            "parameters under study" if variant == context.study.variant else "published parameters"
        )
        note = (
            f"The percentage change in a moment for a 1% rise in a parameter, at the {at}. Ours is "
            f"a central difference over {STEP:.0%} each way, on the {context.study.grid} grid. "
            "A moment near zero has large elasticities, and a dash marks a moment of zero or a "
            f"parameter that is zero or unlimited. {ASSETS}"
        )
        title = f"Elasticities of the moments: {SPECIFICATIONS[variant].lower()}"
        title += f" (Table 5, panel {panel})"
        tables.append(table_by_source(title, ["Moment"], list(ours), rows, note))
    return tables


def audit(context: ExperimentContext, steps: Sequence[float] = (-STEP, STEP)) -> PrintedAndOurs:
    pairs = {}
    for variant, printed in _PRINTED_ELASTICITIES.items():
        for column, (name, ours) in enumerate(_columns(context, variant, steps).items()):
            for target, row, x in zip(TARGETS, printed, ours, strict=True):
                label = f"{SPECIFICATIONS[variant]}: {target} by {name}"
                pairs[label] = row[column], nan if x is None else x
    return pairs


def by_narrow_cubic(context: ExperimentContext) -> Values:
    steps = -STEP, -NARROW_STEP, NARROW_STEP, STEP
    return {f"elasticities/{name}": ours for name, (_, ours) in audit(context, steps).items()}


def standard_errors(columns: Columns, moments: Values, parameters: Values) -> Values:
    """Appendix C.3: the roots of the diagonal of (J′WJ)⁻¹, if J has full rank."""
    levels = np.array([moments.get(name, nan) for name in TARGETS])
    by_log = np.array(list(columns.values()), dtype=float).T * levels[:, None]
    if np.isnan(by_log).any() or np.linalg.matrix_rank(by_log) < len(columns):
        return {}
    relative = np.sqrt(np.diag(np.linalg.inv(by_log.T @ WEIGHTS @ by_log)))
    return {name: x * parameters[name] for name, x in zip(columns, relative.tolist(), strict=True)}


def _our_errors(context: ExperimentContext, variant: str) -> Values:
    solved = _untied(context, variant)
    return standard_errors(_columns(context, variant), solved.moments(TARGETS), solved.values)


def _errors_from_table_5(variant: str) -> Values:
    printed, by_parameter = PRINTED[variant], zip(*_PRINTED_ELASTICITIES[variant], strict=True)
    columns = {name: list(column) for name, column in zip(BOUNDS, by_parameter, strict=False)}
    return standard_errors(columns, printed.model, printed.parameters)


def error_table(context: ExperimentContext) -> list[Exhibit]:
    context = context.finer()
    rows: dict[Labels, dict[str, Sequence[Cell]]] = {}
    for variant in _PRINTED_ELASTICITIES:
        sources = {
            "Ours": _our_errors(context, variant),
            "From Table 5": _errors_from_table_5(variant),
            "Paper": PRINTED[variant].standard_errors,
        }
        rows[SPECIFICATIONS[variant],] = {
            source: [errors.get(name) for name in BOUNDS] for source, errors in sources.items()
        }
    note = (
        "Appendix C.3's formula, for the two specifications of Table 5. Ours take the Jacobian "
        f"from our elasticities on the {context.study.grid} grid, and the middle rows from the "
        f"paper's own. {WEIGHTS_CAVEAT}"
    )
    title = "Standard errors that the elasticities imply (Table 4)"
    return [table_by_source(title, ["Specification"], list(BOUNDS), rows, note)]


def audit_errors(context: ExperimentContext) -> PrintedAndOurs:
    pairs = {}
    for variant in _PRINTED_ELASTICITIES:
        ours = _our_errors(context, variant)
        for name, printed in PRINTED[variant].standard_errors.items():
            pairs[f"{SPECIFICATIONS[variant]}: {name}"] = printed, ours.get(name, nan)
    return pairs


def errors_from_table_5(context: ExperimentContext) -> Values:
    return {
        f"standard-errors/{SPECIFICATIONS[variant]}: {name}": error
        for variant in _PRINTED_ELASTICITIES
        for name, error in _errors_from_table_5(variant).items()
    }
