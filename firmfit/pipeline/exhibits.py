"""What the papers' experiments share: tables beside printed figures, and comparative statics."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

from firmfit.errors import ModelError
from firmfit.pipeline.experiments import Experiment, ExperimentContext, PrintedAndOurs, describe
from firmfit.pipeline.statics import reaching
from firmfit.tables import Cell, Exhibit, Figure, Plot, Table, Values

Labels = tuple[str, ...]
Comparisons = Iterator[tuple[Labels, float, float]]  # a figure's labels, the paper's value, ours


def table_by_source(
    title: str,
    headings: Sequence[str],
    columns: Sequence[str],
    rows: Mapping[Labels, Mapping[str, Sequence[Cell]]],
    note: str,
) -> Table:
    """For each tuple of labels, a row for each source, such as "Ours" and "Paper"."""
    cells: list[list[Cell]] = []
    for labels, sources in rows.items():
        for source, values in sources.items():
            cells.append([*labels, source, *values])
            labels = ("",) * len(labels)  # shown in the first row only
    return Table(title, (*headings, "Source", *columns), cells, note)


def table_on_both_grids(
    title: str,
    headings: Sequence[str],
    compare: Callable[[ExperimentContext], Comparisons],
    note: str,
    *,
    audited: bool | Callable[[ExperimentContext], Comparisons],
) -> Experiment:
    """An experiment that sets each printed figure beside ours on the paper's and the fine grid.

    audited: whether the audit has these figures, or else the ones that it has in their place.
    """

    def run(context: ExperimentContext) -> list[Exhibit]:
        paper, fine = (compare(context.with_study(grid=grid)) for grid in ("paper", "fine"))
        rows: list[list[Cell]] = [
            [*labels, printed, ours, finer]
            for (labels, printed, ours), (*_, finer) in zip(paper, fine, strict=True)
        ]
        columns = (*headings, "Paper", "Paper's grid", "Fine grid")
        return [Table(title, columns, rows, note, across=headings[-1])]

    def audit(context: ExperimentContext) -> PrintedAndOurs:
        rows = (audited if callable(audited) else compare)(context)
        return {", ".join(labels): (printed, ours) for labels, printed, ours in rows}

    return Experiment(title, run, audit=audit if audited else None)


def vary(
    context: ExperimentContext,
    parameter: str,
    points: Sequence[float],
    measure: Callable[[Values], Values],
    economies: Mapping[str, Values] | None = None,
) -> dict[str, list[Values]]:
    """measure(changes) with `parameter` at each of the `points`, in each economy.

    economies: further changes by label; by default none, under the label "Model".
    Where the model has no solution the result is empty, with a warning.
    """

    def measured(changes: Values) -> Values:
        try:
            return measure(changes)
        except ModelError as error:
            context.warnings.append(f"There is no result for {describe(changes)}. {error}")
            return {}

    economies = economies or {"Model": {}}
    cases = [{**others, parameter: point} for others in economies.values() for point in points]
    results = iter(context.map(measured, cases))
    return {label: [next(results) for _ in points] for label in economies}


def curves(name: str, results: Mapping[str, Sequence[Values]]) -> dict[str, list[float | None]]:
    """A plot's curves of the quantity `name`, from the results of `vary`."""
    return {label: [values.get(name) for values in rows] for label, rows in results.items()}


def comparative_statics(
    context: ExperimentContext,
    title: str,
    parameter: str,
    points: Sequence[float],
    moments: Sequence[str],
) -> Figure:
    """A panel for each of the `moments`, as one parameter varies. The curves reach its value."""
    points = reaching(points, context.values[parameter])
    results = vary(context, parameter, points, partial(context.moments, moments))
    at, printed = context.values[parameter], context.study.printed.data
    interval = context.study.intervals.get(parameter, ())
    plots = [
        Plot(name, parameter, "", points, curves(name, results), at, printed.get(name))
        for name in moments
    ]
    note = (
        f"The other parameters stay as they are. The dotted line marks {parameter} = {at:.3g}, "
        f"and a dashed line the paper's data.{intervals_note(context, [parameter])}"
    )
    return Figure(title, [replace(plot, x_interval=interval) for plot in plots], note)


def intervals_note(context: ExperimentContext, parameters: Sequence[str]) -> str:
    """A sentence on the shaded intervals of these parameters, if any has one."""
    known = context.study.intervals
    ends = [f"{n} from {known[n][0]:.3g} to {known[n][1]:.3g}" for n in parameters if n in known]
    return f" Grey marks the estimate's 95% interval: {', '.join(ends)}." if ends else ""
