"""Tables and figures, as plain data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

Cell = str | int | float | None
Values = Mapping[str, float]


@dataclass(frozen=True)
class Table:
    """A title, the columns' headings, rows of cells, and a note. None is shown as a dash.

    A column headed "Std. error", or `error_heading(x)` after the column x, holds the errors of the
    column before it. A report sets them beneath that column's numbers, in parentheses.
    footer: how many of the last rows, such as the sample's size, stand below a rule.
    across: for a table with one figure to a row, its last column of labels. HTML and LaTeX give
        each of those labels a column, as a paper would.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""
    footer: int = 0
    across: str = ""

    @classmethod
    def from_columns(
        cls, title: str, columns: Mapping[str, Sequence[Cell]], note: str = ""
    ) -> "Table":
        """A table from lists of cells, by heading. Empty columns are left out."""
        filled = {name: cells for name, cells in columns.items() if set(cells) - {None, ""}}
        return cls(title, tuple(filled), list(zip(*filled.values(), strict=True)), note)

    @classmethod
    def by_name(
        cls,
        title: str,
        heading: str,
        labels: Mapping[str, str] | Iterable[str],
        columns: Mapping[str, Mapping[str, Cell]],
        note: str = "",
    ) -> "Table":
        """A row for each name in `labels`, which is looked up in each of the `columns`."""
        names = list(labels)
        first = list(labels.values()) if isinstance(labels, Mapping) else names
        cells = {head: [values.get(name) for name in names] for head, values in columns.items()}
        return cls.from_columns(title, {heading: first, **cells}, note)

    def is_numeric(self, column: int) -> bool:
        """A column of numbers may have a few short words among them."""
        cells = [row[column] for row in self.rows]
        words = [cell for cell in cells if isinstance(cell, str)]
        has_numbers = any(isinstance(cell, int | float) for cell in cells)
        return not words or (has_numbers and max(map(len, words)) <= 12)

    def error_columns(self) -> dict[int, int]:
        """For each column that has standard errors, the column that holds them."""
        return {
            index: index + 1
            for index, (heading, following) in enumerate(pairwise(self.columns))
            if self.is_numeric(index)
            and following in ("Std. error", f"{heading}'s std. error", error_heading(heading))
        }

    def stacked(self) -> "Table":
        """With the errors as text beneath their estimates, for a terminal."""
        errors = self.error_columns()
        kept = [index for index in range(len(self.columns)) if index not in errors.values()]
        rows: list[list[Cell]] = []
        for row in self.rows:
            rows.append([row[index] for index in kept])
            below = [row[errors[index]] if index in errors else None for index in kept]
            if any(cell is not None for cell in below):
                rows.append(["" if cell is None else f"({format_cell(cell)})" for cell in below])
        return Table(self.title, [self.columns[index] for index in kept], rows, self.note)


def error_heading(heading: str) -> str:
    return f"{heading}, std. error"


@dataclass(frozen=True)
class Plot:
    """Named curves over one set of x values; None leaves a gap.

    at: an x value to mark, such as an estimate. target: a y value to mark, such as the data's.
    bars: draw the one curve as a histogram, with x at the middle of each bin.
    band: the lower and the upper ends of the first curve's 95% intervals.
    x_interval: the ends of a range of x to shade, such as the 95% interval of `at`.
    """

    title: str
    x_label: str
    y_label: str
    x: Sequence[float]
    curves: Mapping[str, Sequence[float | None]]
    at: float | None = None
    target: float | None = None
    log_x: bool = False
    bars: bool = False
    band: Sequence[Sequence[float | None]] = ()
    x_interval: Sequence[float] = ()


@dataclass(frozen=True)
class Figure:
    """A figure with a panel for each plot. A terminal shows its numbers instead."""

    title: str
    plots: Sequence[Plot]
    note: str = ""

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Figure":
        return cls(stored["title"], [Plot(**plot) for plot in stored["plots"]], stored["note"])

    def tables(self) -> list[Table]:
        """Plots that share their x values share a table."""
        shared: dict[tuple[str, tuple[float, ...]], dict[str, Sequence[Cell]]] = {}
        for plot in self.plots:
            columns = shared.setdefault((plot.x_label, tuple(plot.x)), {plot.x_label: plot.x})
            for name, curve in plot.curves.items():
                columns[plot.title if len(plot.curves) == 1 else f"{plot.title}, {name}"] = curve
            for end, values in zip(("from", "to"), plot.band, strict=False):
                columns[f"{plot.title}, 95% {end}"] = values
        return [Table.from_columns(self.title, columns, self.note) for columns in shared.values()]


Exhibit = Table | Figure


def exhibit_from(stored: Mapping[str, Any]) -> Exhibit:
    """The inverse of dataclasses.asdict."""
    return Figure.from_dict(stored) if "plots" in stored else Table(**stored)


def format_cell(cell: Cell) -> str:
    if cell is None:
        return "-"
    if isinstance(cell, str):
        return cell
    if isinstance(cell, int) or abs(cell) >= 1e4:
        return f"{cell:,.0f}"
    return f"{cell:#.4g}".rstrip(".") if cell else "0"
