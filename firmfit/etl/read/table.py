"""A table as a file holds it, and how its header and body are found among titles and notes."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from firmfit.errors import InputError, unknown

# Each row keeps its number, as a spreadsheet would show it, for messages.
ROW = "__row__"
HEADER_ROWS = 100  # how many rows are searched for the header, and for notes under the table
MAX_COLUMNS = 20_000

_NUMBER_OR_DATE = re.compile(r"[-+\d.,/: ]+")
# The loaders' own working columns, and names that polars takes for patterns.
_RESERVED_NAME = re.compile(r"__(row|file|place|rank)__|__uncovered_.*|\*|\^.*\$")
_NOTE = re.compile(r"#|(data )?(sources?|notes?)\s*:|(数据|资料)?来源|注\s*[:：]", re.IGNORECASE)
_INDEX_HEADER = re.compile(r"|index|unnamed: ?\d+|\.\.\.1|__index_level_0__", re.IGNORECASE)


@dataclass(frozen=True)
class ReadOptions:
    """How to read a file whose content is ambiguous. Each field is a command-line option too."""

    encoding: str | None = None
    decimal: str | None = None  # "." or ","
    dates: str | None = None  # "dmy" or "mdy"
    sheet: str | None = None
    text: Sequence[str] = ()  # columns that hold codes, not quantities
    blank: Sequence[str] = ()  # further spellings of a missing value
    rename: Mapping[str, str] = field(default_factory=dict)  # from a header to the name it means
    prefer: str | None = None  # "last": of rows that disagree, the one that comes last
    only: Collection[str] | None = None  # the columns to keep, beside those that any load needs

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        if self.dates not in (None, "dmy", "mdy"):
            raise InputError(f"--dates must be dmy or mdy, not {self.dates!r}.")
        if self.prefer not in (None, "last"):
            raise InputError(f"--prefer must be last, not {self.prefer!r}.")
        pairs = self.rename.items() if isinstance(self.rename, Mapping) else [(0, 0)]
        if not all(isinstance(name, str) and name.strip() for pair in pairs for name in pair):
            raise InputError(f"`rename` must map old names to new ones, not {self.rename!r}.")
        for name in ("text", "blank"):
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, (getattr(self, name),))


@dataclass(frozen=True)
class Layout:
    """What a loader tells the reader about the tables it wants."""

    name_of: Callable[[str], str]  # from a header in the file to the loader's column name
    is_key: Callable[[str], bool]  # whether a column name marks the header row
    is_text: Callable[[str], bool]
    options: ReadOptions
    any_header: bool = False  # whether a table without a key name, or any header, is wanted too
    essential: Collection[str] = ()  # what the loader reads beside the keys, whatever is asked for

    def keeps(self, header: str) -> bool:
        if self.options.only is None:
            return True
        name = self.rename(tidy(header))
        is_asked = name.lower() in self.options.only or name.lower() == "synthetic"
        return is_asked or self.is_key(name) or name in self.essential

    def rename(self, header: str) -> str:
        """The loader's name for a header, after any renaming by the user."""
        for old, new in self.options.rename.items():
            if tidy(old).lower() == header.lower():
                return self.name_of(tidy(new))
        return self.name_of(header)

    def keeps_text(self, name: str) -> bool:
        return self.is_text(name) or name in map(self.rename, self.options.text)

    def is_header(self, row: Sequence[str | None]) -> bool:
        cells = _filled(row)
        words = (cell for cell in cells if not _NUMBER_OR_DATE.fullmatch(cell))
        return len(cells) > 1 and any(self.is_key(self.rename(tidy(word))) for word in words)


@dataclass
class RawTable:
    """A table whose cells are not yet parsed: they are text, unless the format has types."""

    name: str
    layout: Layout
    headers: list[str]  # as the file spells them
    body_start: int = 0  # the number of rows above the first row of data
    unread: list[str] = field(default_factory=list)  # the headers of columns that were skipped
    titles: list[str] = field(default_factory=list)
    frame: pl.DataFrame = field(default_factory=pl.DataFrame)
    separator: str = ""
    decimal: str | None = None
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        return [name for name in self.frame.columns if name != ROW]

    def require(self, *columns: str) -> None:
        for column in columns:
            if column and column not in self.columns:
                raise unknown("column", column, self.columns, self.name)

    def refuse(self, column: str, bad: pl.Series, problem: str, remedy: str) -> None:
        """Raise InputError at the first cell of `column` that `bad` marks, if there is one."""
        if not bad.any():
            return
        indices = bad.arg_true()
        row, cell = self.frame[ROW][indices[0]], self.frame[column][indices[0]]
        more = f" ({len(indices):,} cells in this column are like it)" if len(indices) > 1 else ""
        shown = "a blank" if cell is None else repr(str(cell)[:60])
        raise InputError(
            f"{self.name}, row {row}, column {column!r}: {shown} {problem}{more}. {remedy}"
        )

    def set_body(self, body: pl.DataFrame) -> None:
        """Take the rows under the header, less blank rows, repeats of the header and notes."""
        # With columns in unequal chunks, every later step would copy the frame to align them.
        columns = [cells.alias(str(position)) for position, cells in enumerate(body.rechunk())]
        self.frame = pl.DataFrame(columns).with_row_index(ROW, offset=self.body_start + 1)
        self._drop_rows_where_all(lambda _, cells: _is_empty(cells), "blank row")
        self._drop_rows_where_all(self._equals_header, "repeated header")
        notes: list[str] = []
        for row in reversed(self.frame.drop(ROW).tail(HEADER_ROWS).rows()):
            filled = [str(cell).strip() for cell in row if cell is not None and str(cell).strip()]
            if not filled or not is_note(filled):
                break
            notes.insert(0, " ".join(filled))
        if notes:
            self.frame = self.frame.head(-len(notes))
            self.count_notes(notes)

    def count_notes(self, notes: list[str]) -> None:
        self.dropped["note under the table"] += len(notes)
        self.notes.append(f"{self.name}: read as a note, not data: {' / '.join(notes)[:200]!r}.")

    def _equals_header(self, position: int, cells: pl.Series) -> pl.Series:
        text = cells.cast(pl.String).fill_null("").str.strip_chars(" \ufeff")
        return text == self.headers[position].strip()

    def _drop_rows_where_all(
        self, test: Callable[[int, pl.Series], pl.Series], reason: str
    ) -> None:
        # Few rows pass in the first column, so only those are tested in the others.
        first, *rest = self.frame.drop(ROW)
        indices = test(0, first).arg_true()
        for position, cells in enumerate(rest, start=1):
            if indices.is_empty():
                break
            indices = indices.filter(test(position, cells.gather(indices)))
        if not indices.is_empty():
            self.dropped[reason] += len(indices)
            self.frame = self.frame.filter(~pl.row_index().is_in(indices.implode()))

    def name_columns(self) -> None:
        """Give the columns the loader's names, and leave out row numbers and duplicate columns."""
        if len(self.headers) > MAX_COLUMNS:
            raise InputError(
                f"{self.name} has {len(self.headers):,} columns, and the limit is {MAX_COLUMNS:,}. "
                "Give a table with one row for each firm and year."
            )
        kept: dict[str, pl.Series] = {}
        for position, cells in enumerate(self.frame.drop(ROW)):
            header = tidy(self.headers[position])
            name = self.layout.rename(header)
            if not self.layout.keeps(header) or (not header and _is_empty(cells).all()):
                continue
            index = position == 0 and _INDEX_HEADER.fullmatch(header)
            if index and not self.layout.is_key(name) and _holds_row_numbers(cells):
                self.notes.append(f"{self.name}: the first column numbers the rows; left out.")
                continue
            if not header and position > 0 and _is_empty(cells).any():
                # More often than not, an unquoted separator has pushed this row's cells along.
                row = self.frame[ROW].filter(~_is_empty(cells))[0]
                raise InputError(
                    f"{self.name}, row {row}: column {position + 1} has a value but no header. "
                    "Name the column, or look for a stray separator in that row."
                )
            name = name or f"column_{position + 1}"
            if _RESERVED_NAME.fullmatch(name):
                raise InputError(f"{self.name}: a column cannot be called {name!r}. Rename it.")
            if name.lower() not in kept:
                kept[name.lower()] = cells.alias(name)
            elif not kept[name.lower()].equals(cells):
                raise InputError(
                    f"{self.name} has two columns for {name!r} that differ (the second is column "
                    f"{position + 1}, {header!r}). Remove or rename one."
                )
        self.frame = pl.DataFrame([*kept.values(), self.frame[ROW]])


@dataclass(frozen=True)
class OtherTable:
    """A table, sheet or file that was read and is not what the loader wants."""

    name: str
    columns: Sequence[str]


def find_table(
    name: str, rows: Sequence[Sequence[str | None]], layout: Layout
) -> RawTable | OtherTable:
    """Find the header and the titles in a file's first `rows`. The caller then sets the body."""
    filled = [_filled(row) for row in rows[:HEADER_ROWS]]
    candidates = [i for i, cells in enumerate(filled) if layout.is_header(cells)]
    widths = Counter(len(cells) for cells in filled if len(cells) > 1)
    if candidates:
        # A line such as "Date, 3 May" above the table has a key name too, but is narrower.
        top = max(candidates, key=lambda i: len(filled[i]))
    elif layout.any_header and widths:
        usual_width = widths.most_common(1)[0][0]
        top = next(i for i, cells in enumerate(filled) if len(cells) >= max(2, usual_width - 1))
    else:
        # The widest row is the likeliest header, to show in a message.
        texts = ([tidy(cell) for cell in cells if tidy(cell)] for cells in filled)
        return OtherTable(name, max(texts, key=len, default=[]))
    lines = (tidy(" ".join(cells)) for cells in filled[:top])
    table = RawTable(name, layout, [cell or "" for cell in rows[top]], body_start=top + 1)
    table.titles = [line for line in lines if line]
    table.dropped["title above the header"] += len(table.titles)
    if not candidates and any(_NUMBER_OR_DATE.fullmatch(cell) for cell in filled[top]):
        table.headers = [f"column_{i + 1}" for i in range(len(rows[top]))]
        table.body_start = top
    return table


def tidy(header: str) -> str:
    """Remove invisible characters, and leave single spaces between words."""
    return " ".join(re.sub("[\ufeff\u200b]", "", header).split())


def _filled(row: Sequence[str | None]) -> list[str]:
    return [cell for cell in row if cell and cell.strip()]


def _is_empty(cells: pl.Series) -> pl.Series:
    if cells.dtype == pl.String:
        return (cells.str.strip_chars() == "").fill_null(True)
    return cells.is_null()


def _holds_row_numbers(cells: pl.Series) -> bool:
    return cells.cast(pl.String).str.contains(r"^\s*\d*(\.0)?\s*$").all()


def is_note(cells: list[str]) -> bool:
    if _NOTE.match(cells[0]) and not re.match(r"#(\d|N/A)", cells[0]):
        return True
    # A note has several words: one bare word or number may be the remains of a row cut short.
    return len(cells) == 1 and " " in cells[0] and re.search(r"[^\W\d]", cells[0]) is not None
