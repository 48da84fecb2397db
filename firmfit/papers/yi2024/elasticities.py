"""Yi's Table 5: the elasticities of the targeted moments."""

from collections.abc import Sequence
from math import inf, nan

from firmfit.papers.yi2024.specifications import (
    ASSETS,
    MOMENTS,
    specification,
)
from firmfit.papers.yi2024.study import BOUNDS, SPECIFICATIONS, TARGETS
from firmfit.pipeline.exhibits import Labels, table_by_source
from firmfit.pipeline.experiments import ExperimentContext, PrintedAndOurs
from firmfit.tables import Cell, Exhibit, Values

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
_STEP = 0.2  # wide enough for the paper's discrete grid too


def elasticity(name: str, below: Values, at: Values, above: Values) -> float | None:
    """For the moment `name`, the central difference (m(θ + hθ) − m(θ − hθ)) / 2h, over m(θ)."""
    if not at.get(name) or name not in below or name not in above:
        return None
    return (above[name] - below[name]) / (2 * _STEP * at[name])


def _columns(context: ExperimentContext, variant: str) -> dict[str, list[float | None]]:
    """By parameter, the elasticity of each target."""
    context = specification(context, variant, TARGETS)
    values = context.values
    context = context.with_study(values=values, ties={})
    names = list(BOUNDS)[: len(_PRINTED_ELASTICITIES[variant][0])]
    moves = [(n, step) for n in names if values[n] not in (0, inf) for step in (-_STEP, _STEP)]
    changes = [{}, *({name: values[name] * (1 + step)} for name, step in moves)]
    at, *others = context.map(lambda change: context.moments(TARGETS, change), changes)
    moved = dict(zip(moves, others, strict=True))
    columns = {}
    for name in names:
        below, above = moved.get((name, -_STEP), {}), moved.get((name, _STEP), {})
        columns[name] = [elasticity(target, below, at, above) for target in TARGETS]
    return columns


def elasticities(context: ExperimentContext) -> list[Exhibit]:
    tables: list[Exhibit] = []
    for panel, (variant, printed) in zip("ab", _PRINTED_ELASTICITIES.items(), strict=True):
        ours = _columns(context, variant)
        rows: dict[Labels, dict[str, Sequence[Cell]]] = {
            (MOMENTS[target],): {"Ours": [x[row] for x in ours.values()], "Paper": printed[row]}
            for row, target in enumerate(TARGETS)
        }
        at = "parameters under study" if variant == context.study.variant else "published ones"
        note = (
            f"The percentage change in a moment for a 1% rise in a parameter, at the {at}. Ours is "
            f"a central difference over {_STEP:.0%} each way. A moment near zero has large "
            "elasticities, and a dash marks a moment of zero or a parameter that is zero or "
            f"unlimited. {ASSETS}"
        )
        title = f"Elasticities of the moments: {SPECIFICATIONS[variant].lower()}"
        title += f" (Table 5, panel {panel})"
        tables.append(table_by_source(title, ["Moment"], list(ours), rows, note))
    return tables


def audit(context: ExperimentContext) -> PrintedAndOurs:
    pairs = {}
    for variant, printed in _PRINTED_ELASTICITIES.items():
        for column, (name, ours) in enumerate(_columns(context, variant).items()):
            for target, row, x in zip(TARGETS, printed, ours, strict=True):
                label = f"{SPECIFICATIONS[variant]}: {target} by {name}"
                pairs[label] = row[column], nan if x is None else x
    return pairs
