"""A table as a file holds it, and how its header and body are found among titles and notes."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import polars as pl

from firmfit.errors import InputError, unknown

# Each row keeps its number, as a spreadsheet would show it, for messages.
ROW = "__row__"
HEADER_ROWS = 100
MAX_COLUMNS = 20_000

_FIGURE = re.compile(r"[-+\d.,/: ]+")
# The loaders' own working columns, and names that polars takes for patterns.
_RESERVED = re.compile(r"__(row|file|place|rank)__|\*|\^.*\$")
_NOTE = re.compile(r"#|(data )?(sources?|notes?)\s*:|(数据|资料)?来源|注\s*[:：]", re.IGNORECASE)
_ROW_NAMES = re.compile(r"|index|unnamed: ?\d+|\.\.\.1|__index_level_0__", re.IGNORECASE)


@dataclass(frozen=True)
class ReadOptions:
    """What settles a file that its content leaves open. Each is a command-line option too."""

    encoding: str | None = None
    decimal: str | None = None  # "." or ","
    dates: str | None = None  # "dmy" or "mdy"
    sheet: str | None = None
    text: Sequence[str] = ()  # columns that hold codes, not quantities
    blank: Sequence[str] = ()  # further spellings of a missing value

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.dates not in (None, "dmy", "mdy"):
            raise InputError(f"--dates must be dmy or mdy, not {self.dates!r}.")
        for name in ("text", "blank"):
            if isinstance(given := getattr(self, name), str):
                object.__setattr__(self, name, (given,))


@dataclass(frozen=True)
class Layout:
    """What a loader tells the reader about the tables it wants."""

    rename: Callable[[str], str]
    is_key: Callable[[str], bool]  # a name that marks the header row
    is_text: Callable[[str], bool]
    options: ReadOptions
    any_header: bool = False  # whether a table without a key name, or any header, is wanted too

    def keeps_text(self, name: str) -> bool:
        return self.is_text(name) or name in map(self.rename, self.options.text)

    def marks_header(self, cells: Sequence[str | None]) -> bool:
        filled = [cell for cell in cells if cell and cell.strip()]
        words = (cell for cell in filled if not _FIGURE.fullmatch(cell))
        return len(filled) > 1 and any(self.is_key(self.rename(tidy(cell))) for cell in words)


@dataclass
class RawTable:
    """Cells under the loader's column names: text, or typed where the format has types."""

    name: str
    frame: pl.DataFrame
    options: ReadOptions
    separator: str = ""
    decimal: str | None = None
    titles: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        return [name for name in self.frame.columns if name != ROW]

    def set_titles(self, rows: Sequence[Sequence[str | None]]) -> None:
        self.titles = [title for row in rows if (title := tidy(" ".join(filter(None, row))))]
        self.dropped["title above the header"] += len(self.titles)

    def require(self, *columns: str | None) -> None:
        for column in filter(None, columns):
            if column not in self.columns:
                raise unknown("column", column, self.columns, self.name)

    def drop(self, unwanted: pl.Series, reason: str) -> None:
        if count := int(unwanted.sum()):
            self.dropped[reason] += count
            self.frame = self.frame.filter(~unwanted.fill_null(False))

    def refuse(self, column: str, bad: pl.Series, problem: str, remedy: str) -> None:
        """Stop at the first cell of `column` that `bad` marks, if there is one."""
        if not bad.any():
            return
        places = bad.arg_true()
        row, cell = self.frame[ROW][places[0]], self.frame[column][places[0]]
        more = f" ({len(places):,} cells in this column are like it)" if len(places) > 1 else ""
        shown = "a blank" if cell is None else repr(str(cell)[:60])
        raise InputError(
            f"{self.name}, row {row}, column {column!r}: {shown} {problem}{more}. {remedy}"
        )


@dataclass(frozen=True)
class OtherTable:
    """Something that was read and is not what the loader wants."""

    name: str
    columns: Sequence[str]


def tidy(header: str | None) -> str:
    return " ".join(re.sub("[\ufeff\u200b]", "", header or "").split())


def find_header(rows: Sequence[Sequence[str | None]], layout: Layout) -> tuple[int, bool] | None:
    """The index of the table's first row, and whether that row names the columns."""
    filled = [[cell for cell in row if cell and cell.strip()] for row in rows[:HEADER_ROWS]]
    marked = [i for i in range(len(filled)) if layout.marks_header(rows[i])]
    if marked:
        # A line such as "Date, 3 May" above the table has a key name too, but is narrower.
        return max(marked, key=lambda i: (len(filled[i]), -i)), True
    widths = Counter(len(cells) for cells in filled if len(cells) > 1)
    if not layout.any_header or not widths:
        return None
    usual = widths.most_common(1)[0][0]
    first = next(i for i, cells in enumerate(filled) if len(cells) >= max(2, usual - 1))
    return first, not any(_FIGURE.fullmatch(cell) for cell in filled[first])


def widest(rows: Sequence[Sequence[str | None]]) -> list[str]:
    """The likeliest header of a table that was not recognised, to show in a message."""
    cells = ([tidy(cell) for cell in row if tidy(cell)] for row in rows[:HEADER_ROWS])
    return max(cells, key=len, default=[])


def name_columns(table: RawTable, headers: Sequence[str | None], layout: Layout) -> None:
    """Give the frame's columns, which are in the order of `headers`, the loader's names."""
    if len(headers) > MAX_COLUMNS:
        raise InputError(
            f"{table.name} has {len(headers):,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Give a table with one row for each firm and year."
        )
    kept: dict[str, pl.Series] = {}
    for position, (header, cells) in enumerate(
        zip(map(tidy, headers), table.frame.drop(ROW), strict=True)
    ):
        name = layout.rename(header)
        if not header and is_empty(cells).all():
            continue
        row_names = position == 0 and _ROW_NAMES.fullmatch(header) and not layout.is_key(name)
        if row_names and cells.cast(pl.String).str.contains(r"^\s*\d*(\.0)?\s*$").all():
            table.notes.append(f"{table.name}: the first column numbers the rows; left out.")
            continue
        if not header and position > 0 and is_empty(cells).any():
            # More often than not, an unquoted separator has pushed this row's cells along.
            row = table.frame[ROW].filter(~is_empty(cells))[0]
            raise InputError(
                f"{table.name}, row {row}: column {position + 1} has a value but no header. "
                "Name the column, or look for a stray separator in that row."
            )
        name = name or f"column_{position + 1}"
        if _RESERVED.fullmatch(name):
            raise InputError(f"{table.name}: a column cannot be called {name!r}. Rename it.")
        twin = next((other for other in kept if other.lower() == name.lower()), None)
        if twin is None:
            kept[name] = cells.alias(name)
        elif not kept[twin].equals(cells):
            raise InputError(
                f"{table.name} has two columns for {name!r} that differ (the second is column "
                f"{position + 1}, {header!r}). Remove or rename one."
            )
    table.frame = pl.DataFrame([*kept.values(), table.frame[ROW]])


def is_empty(cells: pl.Series) -> pl.Series:
    if cells.dtype == pl.String:
        return (cells.str.strip_chars() == "").fill_null(True)
    return cells.is_null()


def drop_furniture(table: RawTable, headers: Sequence[str | None]) -> None:
    """Drop blank rows, repeats of the header, and notes under the table, counting each."""
    table.drop(_where_all(table.frame, lambda _, cells: is_empty(cells)), "blank row")

    def repeats_header(position: int, cells: pl.Series) -> pl.Series:
        text = cells.cast(pl.String).fill_null("").str.strip_chars(" \ufeff")
        return text == (headers[position] or "").strip()

    table.drop(_where_all(table.frame, repeats_header), "repeated header")
    notes: list[str] = []
    for row in reversed(table.frame.drop(ROW).tail(HEADER_ROWS).rows()):
        filled = [str(cell).strip() for cell in row if cell is not None and str(cell).strip()]
        filled = filled or [""]
        # One bare word or number may be all that is left of a row cut short.
        prose = len(filled) == 1 and re.search(r"[^\W\d]", filled[0]) and " " in filled[0]
        if not (prose or (_NOTE.match(filled[0]) and not re.match(r"#(\d|N/A)", filled[0]))):
            break
        notes.insert(0, " ".join(filled))
    if notes:
        table.frame = table.frame.head(-len(notes))
        table.dropped["note under the table"] += len(notes)
        table.notes.append(f"{table.name}: read as a note, not data: {' / '.join(notes)[:200]!r}.")


def _where_all(frame: pl.DataFrame, test: Callable[[int, pl.Series], pl.Series]) -> pl.Series:
    """The rows in which every cell passes. Few survive the first column, so this is quick."""
    first, *rest = frame.drop(ROW)
    left = test(0, first).arg_true()
    for position, cells in enumerate(rest, 1):
        if left.is_empty():
            break
        left = left.filter(test(position, cells.gather(left)))
    return pl.repeat(False, frame.height, eager=True).scatter(left, True)


def numbered(frame: pl.DataFrame, first: int) -> pl.DataFrame:
    """The frame under neutral column names, with row numbers that start at `first`."""
    # With columns in unequal chunks, every later step would copy the frame to align them.
    cells = [column.alias(str(position)) for position, column in enumerate(frame.rechunk())]
    return pl.DataFrame([*cells, pl.int_range(first, first + frame.height, eager=True).alias(ROW)])
