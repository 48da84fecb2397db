"""The stage that measures grid error: how far each moment moves on a finer grid."""

from dataclasses import replace

from firmfit.errors import ModelError
from firmfit.models.engine.solution import Economy
from firmfit.pipeline.runtime import Runtime
from firmfit.studies.edges import UNUSABLE_SHARE, edge_warnings
from firmfit.studies.model import ADD_GRIDS
from firmfit.studies.moment_function import MomentFunction, simulation_errors
from firmfit.studies.study import Study
from firmfit.tables import Table, Values


def grid_error(
    study: Study, standard_errors: Values, is_corrected: bool, runtime: Runtime
) -> tuple[list[Table], list[str]]:
    """The moments on the study's grid and on `fine`, against the data's standard errors.

    is_corrected: whether the estimate has been corrected for the difference.
    """
    model = study.require_model()
    if not model.has_grids:
        return [], [f"Grid error is not measured, since {model.name} has one grid. {ADD_GRIDS}"]
    runtime.progress.stage("Measuring grid error")
    grid = "paper" if study.grid == "fine" else study.grid
    moments, states = [], []
    warnings: list[str] = []
    for name in (grid, "fine"):
        function = MomentFunction.of(replace(study.fixed_at(), grid=name), device=runtime.device)
        try:
            outcome = function.economy({})
            moments.append(function.measure_available(outcome, noise=name == "fine"))
        except ModelError as error:
            return [], [*warnings, f"Grid error could not be measured. {error}"]
        warnings += [f"On the {name} grid, {w}" for w in edge_warnings(outcome, UNUSABLE_SHARE)]
        if isinstance(outcome, Economy):
            states.append(f"{outcome.firms.states:,}")
    coarse, fine = moments
    gaps = {name: x - fine.values[name] for name, x in coarse.values.items() if name in fine.values}
    ratios = {n: abs(gap) / standard_errors[n] for n, gap in gaps.items() if standard_errors.get(n)}

    uncorrected = [] if is_corrected else study.targets
    if large := [name for name in uncorrected if ratios.get(name, 0) > 1]:
        remedy = "with --restarts 8" if study.has_short_search else "without --grid"
        warnings.append(
            f"The {grid} grid's error exceeds the data's standard error in {', '.join(large)}. "
            "The estimates' standard errors leave that out: estimate again "
            f"{remedy}, which corrects for it."
        )
    # Where printed targets have no standard errors, the gap is set against the target itself.
    printed = {} if standard_errors else study.printed.data
    targets = [name for name in uncorrected if name in gaps and name in printed]
    if large := [name for name in targets if abs(gaps[name]) > 0.1 * abs(printed[name])]:
        warnings.append(
            f"The {grid} grid's error exceeds 10% of the target in {', '.join(large)}, so the "
            "fit there depends on the grid."
        )
    columns = {
        f"{grid.title()} grid": coarse.values,
        "Fine grid": fine.values,
        "Difference": gaps,
        "Simulation error": simulation_errors(fine),
        "Data's std. error": standard_errors,
        "Difference in std. errors": ratios,
    }
    note = f"The two grids have {' and '.join(states)} states." if states else ""
    if fine.simulated:
        note += " Simulated moments use the same draws on both."
    if is_corrected:
        note += " The estimate is corrected for these differences."
    return [Table.by_name("Grid error", "Moment", list(gaps), columns, note)], warnings
