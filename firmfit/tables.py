"""Tables and figures, as plain data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

Cell = str | int | float | None
Values = Mapping[str, float]


@dataclass(frozen=True)
class Table:
    """A title, the columns' headings, rows of cells, and a note. None is shown as a dash."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    note: str = ""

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
        return not any(isinstance(row[column], str) for row in self.rows)


@dataclass(frozen=True)
class Plot:
    """Named curves over one set of x values; None leaves a gap.

    at: an x value to mark, such as an estimate. target: a y value to mark, such as the data's.
    bars: draw the one curve as a histogram, with x at the middle of each bin.
    band: the lower and the upper ends of the first curve's 95% intervals.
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
