"""Reads delimited text: finds its separator and header, and parses its rows in blocks."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.read.body import empty_block, positions_on_disk, set_body_from_blocks
from firmfit.etl.read.content import Content, Scratch
from firmfit.etl.read.encoding import find_encoding, utf8_pieces
from firmfit.etl.read.numbers import count_decimal_marks
from firmfit.etl.read.records import records
from firmfit.etl.read.regular import RegularText, TextBlock
from firmfit.etl.read.table import HEADER_ROWS, ROW, Layout, OtherTable, RawTable, find_table, tidy

# Commas come last, because in a tie they are the decimal marks of another separator's cells.
_SEPARATORS = "\t;|,"
_SAMPLE_ROWS, _SAMPLE_BYTES = 500, 2**22
# A column may be blank for the first firms, so rows are also sampled across a large file.
_SAMPLE_PLACES, _BYTES_AT_PLACE, _ROWS_AT_PLACE = 40, 2**16, 5
# Below this size, parsing numbers while reading saves no time worth having.
MIN_BYTES_FOR_FLOATS = 200_000


def read_delimited(
    name: str, content: Content, layout: Layout, scratch: Scratch
) -> RawTable | OtherTable:
    encoding, is_guess = find_encoding(content, layout.options.encoding)
    pieces = partial(utf8_pieces, name, content, encoding)
    start = _first_lines(pieces())
    samples = {x: list(islice(records(start, x), _SAMPLE_ROWS)) for x in _SEPARATORS}
    separator = max(samples, key=lambda candidate: _separator_score(samples[candidate], layout))
    found = find_table(name, samples[separator], layout)
    if isinstance(found, OtherTable):
        is_binary = b"\0" in start[:4096]
        return OtherTable(name, []) if is_binary else found
    found.separator = separator
    if is_guess:
        found.notes.append(f"{name} is not UTF-8 and was read as {encoding} (see --encoding).")
    sample = [row for row in samples[separator][found.body_start :] if row]
    if sample and all(len(row) == len(found.headers) + 1 for row in sample):
        # R's write.table leaves out the header of its column of row names.
        if _starts_with_row_names(sample, start, separator):
            found.headers.insert(0, "")
        elif not any(row[-1].strip() for row in sample):
            found.headers.append("")
    parser = _BlockParser(len(found.headers), found.kept_positions())
    if content.size >= MIN_BYTES_FOR_FLOATS:
        parser.choose_floats(found, [*sample[:200], *_rows_across(content, separator)])
    rows = content.size * (start.count(b"\n") or start.count(b"\r")) // len(start)
    on_disk = positions_on_disk(found.narrowed(), rows, scratch)
    while True:
        table, text = found.narrowed(), RegularText(found, pieces())
        readers = (partial(parser.read, table, block) for block in text.blocks())
        set_body_from_blocks(table, readers, on_disk, scratch)
        _refuse_wrong_widths(table, text, parser.width)
        if not parser.not_floats:
            break
        # Text has turned up in columns of numbers. As text, they keep each cell's own spelling.
        parser = replace(parser, floats=parser.floats - parser.not_floats, not_floats=set())
    table.decimal = "." if parser.floats else None
    table.warnings += text.warnings
    table.name_columns()
    return table


@dataclass
class _BlockParser:
    width: int
    kept: list[int]  # positions in the file, as are those of the floats
    floats: set[int] = field(default_factory=set)
    blank: str | None = None  # the floats' mark for a missing value
    not_floats: set[int] = field(default_factory=set)  # those of the floats in which text was found

    def choose_floats(self, table: RawTable, sample: list[list[str]]) -> None:
        """Find the columns that hold plain decimals in the sample.

        Parsing these while reading saves most of the time and memory. Columns of whole numbers
        stay text, since a later row may show that they are codes.
        """
        layout, options = table.layout, table.layout.options
        sample = [row for row in sample if len(row) == self.width and row != table.headers]
        if options.decimal == "," or options.blank:
            return
        blank = next((mark for mark in ("NA", ".") if any(mark in row for row in sample)), None)
        columns = {}
        for position in self.kept:
            filled = [row[position] for row in sample if row[position] not in ("", blank)]
            cells = pl.Series("cells", filled, pl.String)
            if (
                not layout.keeps_text(layout.rename(tidy(table.headers[position])))
                and any("." in cell for cell in filled)
                and not cells.cast(pl.Float64, strict=False).has_nulls()
            ):
                columns[position] = cells
        points, _ = count_decimal_marks(list(columns.values()))
        if points or options.decimal:
            self.floats, self.blank = set(columns), blank

    def read(self, table: RawTable, text: TextBlock) -> RawTable:
        block = empty_block(table, text.rows_above)
        try:
            frame, is_all_text = self._parse(text, table.separator, self.floats), False
        except pl.exceptions.ComputeError:
            frame, is_all_text = self._parse(text, table.separator, set()), True
        block.set_body(frame, is_last=text.is_last)
        if is_all_text:  # perhaps only for a repeated header or a note, which are gone now
            block.frame = block.frame.with_columns(self._cast_floats(block.frame))
        return block

    def _parse(self, text: TextBlock, separator: str, floats: set[int]) -> pl.DataFrame:
        types = {str(i): pl.Float64 if i in floats else pl.String for i in range(self.width)}
        if not text.rows:
            return pl.DataFrame(schema=types)[:, self.kept]
        frame = pl.read_csv(
            text.text,
            has_header=False,
            separator=separator,
            schema=types,
            columns=self.kept if len(self.kept) < self.width else None,
            null_values={str(i): self.blank for i in floats} if self.blank and floats else None,
        )
        assert frame.height == text.rows
        return frame

    def _cast_floats(self, frame: pl.DataFrame) -> Iterator[pl.Series]:
        for position, cells in zip(self.kept, frame.drop(ROW), strict=True):
            if position in self.floats:
                values = cells.cast(pl.Float64, strict=False)
                is_lost = values.is_null() & (cells != "") & (cells != (self.blank or ""))
                if is_lost.any():
                    self.not_floats.add(position)
                yield values


def _first_lines(pieces: Iterator[bytes]) -> bytes:
    start = b""
    for piece in pieces:
        start += piece
        if len(start) > _SAMPLE_BYTES or start.count(b"\n") > _SAMPLE_ROWS:
            break
    return start


def _rows_across(content: Content, separator: str) -> Iterator[list[str]]:
    step = max(content.size // _SAMPLE_PLACES, _BYTES_AT_PLACE)
    for place in range(step, content.size, step):
        lines = content.read(_BYTES_AT_PLACE, place).splitlines(keepends=True)[1:-1]
        if not any(b"\0" in line for line in lines):  # as in UTF-16
            yield from records(b"".join(lines[:_ROWS_AT_PLACE]), separator)


def _starts_with_row_names(sample: list[list[str]], content: bytes, separator: str) -> bool:
    names = [row[0] for row in sample]
    distinct_numbers = all(map(str.isdigit, names)) and len(set(names)) == len(names)
    quoted = f'\n"{names[0]}"{separator}'.encode() in content[:1_000_000]
    return distinct_numbers and quoted and any(row[-1] for row in sample)


def _separator_score(rows: list[list[str]], layout: Layout) -> tuple[bool, bool, int]:
    """Rank a separator: by a known header, then by rows of equal width, then by that width."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    usual_width, count = widths.most_common(1)[0] if widths else (0, 0)
    has_header = any(layout.is_header(row) for row in rows[:HEADER_ROWS])
    mostly_equal = 2 * count > sum(1 for row in rows if row)
    return has_header, mostly_equal, usual_width


def _refuse_wrong_widths(table: RawTable, text: RegularText, width: int) -> None:
    """Blank rows and notes are gone. Any other row of the wrong width has cells out of place."""
    rows = table.frame[ROW]
    bad_rows = [*rows.filter(rows.is_in(list(text.wrong_widths))).head(1), *text.look_like_rows]
    if not bad_rows:
        return
    row = min(bad_rows)
    count = text.wrong_widths[row]
    if row in text.look_like_rows:
        remedy = "Remove the quotation marks around that line."
    elif count > width:
        remedy = f"Look for an unquoted {table.separator!r} in a name or number."
    elif row == rows[-1]:
        remedy = "The file seems to be cut short: download it again."
    else:
        remedy = "Correct that row, with an empty cell for each missing value."
    raise InputError(
        f"{table.name}, row {row} has {count} cells where the header has {width}. {remedy}"
    )
