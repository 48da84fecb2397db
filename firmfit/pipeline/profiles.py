"""The stage that plots the objective and the moments against each parameter, near the estimate."""

import numpy as np

from firmfit.estimation.fit import Fit
from firmfit.estimation.objective import Evaluations, Objective, matrix_sqrt
from firmfit.estimation.space import Space
from firmfit.pipeline.runtime import Runtime
from firmfit.studies.moment_function import MomentFunction
from firmfit.studies.study import Study, constraints_of
from firmfit.tables import Figure, Plot

_OFFSETS = np.array([-0.2, -0.12, -0.06, -0.02, 0, 0.02, 0.06, 0.12, 0.2])  # shares of each range
_FEW_OFFSETS = np.array([-0.12, -0.04, 0, 0.04, 0.12])  # for a model that is too slow for more


def profiles(study: Study, fit: Fit, weight_matrix: np.ndarray, runtime: Runtime) -> list[Figure]:
    """A figure of the objective's slices, then one of the moments for each parameter."""
    estimates, space = study.all_values(), Space(study.bounds, constraints_of(study))
    targets = {name: moment.data for name, moment in fit.moments.items()}
    shift = np.zeros(len(targets))
    if fit.grid_correction:
        shift = np.array(list(fit.grid_correction.differences.values()))
    function = MomentFunction.of(study, list(targets), runtime.device)
    model = Evaluations(function, space, len(targets), runtime.runner, runtime.progress)
    objective = Objective(
        model, np.array(list(targets.values())) - shift, matrix_sqrt(weight_matrix)
    )
    centre = space.point({name: estimates[name] for name in space.names})
    offsets = _FEW_OFFSETS if study.has_short_search else _OFFSETS
    lines = [
        np.unique(np.clip(centre + np.outer(offsets, axis), 0, 1), axis=0)
        for axis in np.eye(space.size)
    ]
    runtime.progress.stage("Tracing the moments around the estimate", sum(map(len, lines)))
    model(np.vstack(lines))  # all at once, for the workers; later calls find them stored

    def gaps(points: np.ndarray) -> str:
        if not np.isnan(model(points)).any():
            return ""
        reason = ", or the constraints do not hold" if study.constraints else ""
        return f" A curve has no point where the model has no usable solution{reason}."

    slices, figures = [], []
    for name, line in zip(space.names, lines, strict=True):
        x, at = [space.values(point)[name] for point in line], estimates[name]
        curve = {"Objective": _with_gaps(objective.values(line))}
        slices.append(Plot(f"By {name}", name, "Objective", x, curve, at))
        plots = [
            Plot(moment, name, "", x, {"Model": _with_gaps(column)}, at, target)
            for (moment, target), column in zip(
                targets.items(), (model(line) + shift).T, strict=True
            )
        ]
        note = f"The dotted line marks the estimate, and the dashed line the data.{gaps(line)}"
        figures.append(Figure(f"Each targeted moment against {name}", plots, note))
    note = (
        "The weighted distance between model and data, with the other parameters at their "
        f"estimates. The dotted line marks the estimate.{gaps(np.vstack(lines))}"
    )
    return [Figure("Slices of the objective", slices, note), *figures]


def _with_gaps(values: np.ndarray) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]
