"""A table as a file holds it, and how its header and body are found among titles and notes."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from firmfit.errors import InputError, unknown
from firmfit.etl.read.stored import StoredColumns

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
    can_store: bool = False  # whether the loader takes tables whose other columns are on disk

    def is_essential(self, name: str) -> bool:
        return self.is_key(name) or name.lower() in self.essential or name.lower() == "synthetic"

    def keeps(self, header: str) -> bool:
        if self.options.only is None:
            return True
        name = self.rename(tidy(header))
        return name.lower() in self.options.only or self.is_essential(name)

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
    stored: StoredColumns | None = None  # of a large table, the columns that are not in `frame`
    names: list[str] = field(default_factory=list)  # of the columns in both, in the file's order
    separator: str = ""
    decimal: str | None = None
    dropped: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        if self.stored:
            present = {*self.frame.columns, *self.stored.types}
            return [name for name in self.names if name in present]
        return [name for name in self.frame.columns if name != ROW]

    @property
    def left_out(self) -> list[str]:
        headers = [x for x in (*self.headers, *self.unread) if not self.layout.keeps(x)]
        return [self.layout.rename(tidy(header)) for header in headers]

    def __post_init__(self) -> None:
        if len(self.headers) > MAX_COLUMNS:
            raise InputError(
                f"{self.name} has {len(self.headers):,} columns, and the limit is {MAX_COLUMNS:,}. "
                "Give a table with one row for each firm and year."
            )

    def kept_positions(self) -> list[int]:
        return [i for i, header in enumerate(self.headers) if self.layout.keeps(header)]

    def narrowed(self) -> "RawTable":
        """A copy for reading only the columns that are kept."""
        return replace(
            self,
            headers=[header for header in self.headers if self.layout.keeps(header)],
            unread=[header for header in self.headers if not self.layout.keeps(header)],
            dropped=self.dropped.copy(),
            names=[],
            notes=self.notes.copy(),
            warnings=self.warnings.copy(),
        )

    def positions_that_can_wait(self) -> list[int]:
        """Those of the columns that neither `name_columns` nor the loader's screens look into."""
        names = [self.layout.rename(tidy(header)) for header in self.headers]
        counts = Counter(name.lower() for name in names)
        return [
            position
            for position, name in enumerate(names)
            if position
            and name
            and counts[name.lower()] == 1
            and not self.layout.is_essential(name)
        ]

    def stored_columns(self, names: Sequence[str]) -> Iterator["RawTable"]:
        """Those of `names` that are on disk, a few at a time, as tables that share its messages."""
        rows = self.frame[ROW]
        for frame in self.stored.whole_columns(names, rows) if self.stored else ():
            yield replace(self, frame=frame.with_columns(rows), stored=None)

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

    def set_body(self, body: pl.DataFrame, is_last: bool = True) -> None:
        """Take the rows under the header, less blank rows, repeats of the header and notes.

        If `body` is one block of a file's rows, only the last can have notes.
        """
        self.frame = body.clone()
        self.frame.columns = list(map(str, range(body.width)))
        self.frame = self.frame.with_row_index(ROW, offset=self.body_start + 1)
        self._drop_rows_where_all(lambda _, cells: _is_empty(cells), "blank row")
        self._drop_rows_where_all(self._equals_header, "repeated header")
        notes: list[str] = []
        for row in reversed(self.frame.drop(ROW).tail(HEADER_ROWS if is_last else 0).rows()):
            filled = [str(cell).strip() for cell in row if cell is not None and str(cell).strip()]
            if not filled or not _is_note(filled):
                break
            notes.insert(0, " ".join(filled))
        if notes:
            self.frame = self.frame.head(-len(notes))
            self.dropped["note under the table"] += len(notes)
            shown = " / ".join(notes)[:200]
            self.notes.append(f"{self.name}: read as a note, not data: {shown!r}.")

    def _equals_header(self, position: int, cells: pl.Series) -> pl.Series:
        text = cells.cast(pl.String).fill_null("").str.strip_chars(" \ufeff")
        return text == self.headers[position].strip()

    def _drop_rows_where_all(
        self, test: Callable[[int, pl.Series], pl.Series], reason: str
    ) -> None:
        # Few rows pass in the first column, so only those are tested in the others.
        indices = test(0, self.frame["0"]).arg_true()
        for position in range(1, self.frame.width - 1):
            if indices.is_empty():
                break
            indices = indices.filter(test(position, self.frame[str(position)].gather(indices)))
        if not indices.is_empty():
            self.dropped[reason] += len(indices)
            self.frame = self.frame.filter(~pl.row_index().is_in(indices.implode()))

    def name_columns(self) -> None:
        """Give the columns the loader's names, and leave out row numbers and duplicate columns."""
        kept: dict[str, pl.Series] = {}
        on_disk: dict[str, str] = {}
        for position, header in enumerate(map(tidy, self.headers)):
            name = self.layout.rename(header)
            if _RESERVED_NAME.fullmatch(name) and self.layout.keeps(header):
                raise InputError(f"{self.name}: a column cannot be called {name!r}. Rename it.")
            if self.stored and str(position) in self.stored.types:
                on_disk[str(position)] = name
                self.names.append(name)
                continue
            cells = self.frame[str(position)]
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
            if name.lower() not in kept:
                kept[name.lower()] = cells.alias(name)
                self.names.append(name)
            elif not kept[name.lower()].equals(cells):
                raise InputError(
                    f"{self.name} has two columns for {name!r} that differ (the second is column "
                    f"{position + 1}, {header!r}). Remove or rename one."
                )
        self.frame = pl.DataFrame([*kept.values(), self.frame[ROW]]).rechunk()
        if self.stored:
            self.stored.rename(on_disk)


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


def is_titled_note(cell: str) -> bool:
    return bool(_NOTE.match(cell)) and not re.match(r"#(\d|N/A)", cell)


def _is_note(cells: list[str]) -> bool:
    if is_titled_note(cells[0]):
        return True
    # A note has several words: one bare word or number may be the remains of a row cut short.
    return len(cells) == 1 and " " in cells[0] and re.search(r"[^\W\d]", cells[0]) is not None
