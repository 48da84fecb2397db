"""The base class of results, which shows one in a terminal or a notebook, or as a data frame."""

import io
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any, TypeVar

from rich import box
from rich.console import Console, Group
from rich.table import Table as RichTable
from rich.text import Text

from firmfit.charts import Chart, drawn
from firmfit.errors import InputError, unknown
from firmfit.tables import Cell, Table, format_cell

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.figure import Figure

Columns = dict[str, Sequence[Cell]]
Item = TypeVar("Item")


class Result(ABC):
    """What a command returns. Dataclass subclasses pass `repr=False` to keep this display."""

    warnings: Sequence[str]

    @abstractmethod
    def heading(self) -> str: ...

    @abstractmethod
    def tables(self) -> list[Table]: ...

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""

    def frames(self) -> dict[str, Columns]:
        """What `to_frame` can give, by name. By default those are the tables as they are shown."""
        return {
            table.title: {
                name: [row[n] for row in table.rows] for n, name in enumerate(table.columns)
            }
            for table in self.tables()
        }

    def charts(self) -> dict[str, Chart]:
        """What `plot` can draw, by name."""
        return {}

    def to_frame(self, name: str | None = None) -> "pl.DataFrame":
        """The main table as a polars frame, or the one called `name`. See also its to_pandas()."""
        import polars as pl

        return pl.DataFrame(_pick("table", self.frames(), name), strict=False)

    def plot(self, name: str | None = None) -> "Figure":
        """The main picture as a matplotlib figure, or the one called `name`."""
        return drawn(_pick("plot", self.charts(), name))

    def _shown(self) -> list[Table]:
        """Several columns of errors would make a table too wide, so those are stacked."""
        return [t.stacked() if len(t.error_columns()) > 1 else t for t in self.tables()]

    def body(self) -> Group:
        """Heading and tables for rich. Text objects keep users' brackets from becoming markup."""
        parts: list[Text | RichTable] = [Text(self.heading(), style="bold")]
        for table in self._shown():
            grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
            for index, name in enumerate(table.columns):
                words = [word for row in table.rows for word in format_cell(row[index]).split()]
                grid.add_column(
                    Text(name),
                    justify="right" if table.is_numeric(index) else "left",
                    overflow="fold",
                    min_width=min(max(map(len, words), default=1), 32),
                )
            for row in table.rows:
                grid.add_row(*(Text(format_cell(cell)) for cell in row))
            parts += [Text(), Text(table.title, style="bold"), grid]
            if table.note:
                parts.append(Text(table.note))
        return Group(*parts)

    def __repr__(self) -> str:
        text = io.StringIO()
        console = Console(file=text, width=100, color_system=None, force_jupyter=False)
        for warning in self.warnings:
            console.print(Text(f"Warning: {warning}"))
        console.print(self.body())
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines())

    def _repr_html_(self) -> str:
        parts = [f"<h3>{escape(self.heading())}</h3>"]
        parts += [f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in self.warnings]
        for table in self._shown():
            head = "".join(f"<th>{escape(name)}</th>" for name in table.columns)
            rows = "".join(
                "<tr>" + "".join(f"<td>{escape(format_cell(cell))}</td>" for cell in row) + "</tr>"
                for row in table.rows
            )
            parts.append(
                f"<h4>{escape(table.title)}</h4>"
                f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
            )
            if table.note:
                parts.append(f"<p>{escape(table.note)}</p>")
        return "\n".join(parts)


def records(key: str, rows: Mapping[str, Mapping[str, Cell]]) -> Columns:
    """Columns from a row for each name. The names go under `key`."""
    titles = dict.fromkeys(title for row in rows.values() for title in row)
    return {key: list(rows)} | {title: [row[title] for row in rows.values()] for title in titles}


def _pick(kind: str, known: Mapping[str, Item], name: str | None) -> Item:
    if not known:
        raise InputError(f"This result has no {kind}. Print it to see what it holds.")
    if name is not None and name not in known:
        raise unknown(kind, name, known)
    return next(iter(known.values())) if name is None else known[name]
