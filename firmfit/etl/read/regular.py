"""Reads delimited text with polars, once it is sure that each line is one whole row."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from firmfit.etl.read.numbers import count_decimal_marks
from firmfit.etl.read.records import records
from firmfit.etl.read.table import HEADER_ROWS, RawTable, is_note, tidy

_BLOCK = 2**18  # bytes, which fit the processor's cache
_QUOTE, _NEWLINE = ord('"'), ord("\n")


def read_regular(table: RawTable, content: bytes, sample: list[list[str]]) -> bool:
    """Read a file whose rows all have the header's width. Return False for any other file."""
    width, separator = len(table.headers), table.separator
    if not sample or len(sample[0]) != width:
        return False
    offset = 0
    for _ in range(table.body_start):
        offset = content.find(b"\n", offset) + 1
    if len(list(records(content[:offset], separator))) != table.body_start:
        return False
    end = _end_of_rows(content, offset, separator, width)
    kept = [position for position, header in enumerate(table.headers) if table.layout.keeps(header)]
    float_columns, blank = _float_columns(table, [row for row in sample if len(row) == width], kept)
    lines = _count(content, "\n", offset, end) + (content[end - 1] != _NEWLINE)
    # If a later row has text in such a column, the second attempt reads everything as text.
    for floats in [float_columns, []] if float_columns else [[]]:
        try:
            frame = pl.read_csv(
                content if not content[end:].strip() else content[:end],
                has_header=False,
                separator=separator,
                skip_lines=table.body_start,
                schema={str(i): pl.Float64 if i in floats else pl.String for i in range(width)},
                columns=kept if len(kept) < width else None,
                null_values={str(i): blank for i in floats} if blank and floats else None,
            )
        except pl.exceptions.PolarsError:
            continue
        # With a row for each line, no quote has swallowed one.
        empty_at_end = 0 if content[end:].strip() else content.count(b"\n", end)
        if frame.height != lines + empty_at_end or _has_quote_after_space(frame, content):
            return False
        if len(kept) < width:
            is_regular = all(_blocks_are_regular(content, offset, end, separator, width))
        else:
            is_regular = _has_all_separators(frame.head(lines), content, offset, end, separator)
        return is_regular and _set_body(table, frame, content[end:], kept, bool(floats))
    return False


def _end_of_rows(content: bytes, offset: int, separator: str, width: int) -> int:
    """Where the last line with a row's separators ends. Notes may follow it."""
    end = len(content)
    for _ in range(HEADER_ROWS):
        start = content.rfind(b"\n", 0, end - 1) + 1
        if start <= offset or content.count(separator.encode(), start, end) >= width - 1:
            break
        end = start
    return end


def _set_body(
    table: RawTable, frame: pl.DataFrame, rest: bytes, kept: list[int], has_floats: bool
) -> bool:
    """Unless the lines of `rest`, under the rows, are anything but notes."""
    notes = [[x.strip() for x in row if x.strip()] for row in records(rest, table.separator)]
    if not all(is_note(cells) for cells in notes if cells):
        return False
    table.unread = [header for header in table.headers if not table.layout.keeps(header)]
    table.headers = [table.headers[position] for position in kept]
    table.set_body(frame)
    if rest.strip():  # or else polars has read those lines too
        table.dropped["blank row"] += notes.count([])
    if any(notes):
        table.count_notes([" ".join(cells) for cells in notes if cells])
    table.decimal = "." if has_floats else None
    return True


def _has_quote_after_space(frame: pl.DataFrame, content: bytes) -> bool:
    """polars takes such a quote for part of the cell."""
    starts = pl.selectors.string().as_expr().str.starts_with(' "').any()
    return b'"' in content and any(frame.select(starts).row(0))


def _has_all_separators(
    frame: pl.DataFrame, content: bytes, offset: int, end: int, separator: str
) -> bool:
    """polars pads short rows and refuses long ones, so the count is right only if none is short."""
    rows = frame.height
    if frame.to_series().has_nulls():  # as an empty line has
        rows -= sum(1 for _ in re.compile(rb"\n(?=\r?\n)").finditer(content, offset - 1, end))
    expected = rows * (frame.width - 1)
    if content.find(b'"', offset) >= 0:
        inside = pl.selectors.string().as_expr().str.count_matches(separator, literal=True).sum()
        expected += sum(frame.select(inside).row(0))
    return _count(content, separator, offset, end) == expected


def _blocks_are_regular(
    content: bytes, start: int, end: int, separator: str, width: int
) -> Iterator[bool]:
    """For each block of lines, whether all are empty or have `width` cells. It needs no parse."""
    while start < end:
        stop = content.find(b"\n", min(start + _BLOCK, end - 1), end) + 1 or end
        codes = np.frombuffer(content, np.uint8, stop - start, start)
        is_separator, is_newline = codes == ord(separator), codes == _NEWLINE
        if content.find(b'"', start, stop) >= 0:
            is_quoted = np.logical_xor.accumulate(codes == _QUOTE)
            yield not (is_quoted & is_newline).any()
            is_separator &= ~is_quoted
        firsts = np.append(0, np.flatnonzero(is_newline[:-1]) + 1)
        counts = np.add.reduceat(is_separator.view(np.uint8), firsts, dtype=np.uint32)
        is_empty = np.isin(codes[firsts], (_NEWLINE, ord("\r"))) & (counts == 0)
        yield bool(((counts == width - 1) | is_empty).all())
        start = stop


def _count(content: bytes, character: str, start: int, end: int) -> int:
    # This is several times as fast as bytes.count.
    codes = np.frombuffer(content, np.uint8)[start:end]
    starts = range(0, len(codes), _BLOCK)
    return sum(int(np.count_nonzero(codes[i : i + _BLOCK] == ord(character))) for i in starts)


def _float_columns(
    table: RawTable, sample: list[list[str]], kept: list[int]
) -> tuple[list[int], str | None]:
    """Find the columns that hold plain decimals in the sample, and their mark for a blank.

    Parsing these while reading saves most of the time and memory. Columns of whole numbers
    stay text, since a later row may show that they are codes.
    """
    layout, options = table.layout, table.layout.options
    if options.decimal == "," or options.blank:
        return [], None
    blank = next((mark for mark in ("NA", ".") if any(mark in row for row in sample)), None)
    columns = {}
    for position in kept:
        header = table.headers[position]
        filled = [row[position] for row in sample if row[position] not in ("", blank)]
        cells = pl.Series("cells", filled, pl.String)
        if (
            not layout.keeps_text(layout.rename(tidy(header)))
            and any("." in cell for cell in filled)
            and not cells.cast(pl.Float64, strict=False).has_nulls()
        ):
            columns[position] = cells
    points, _ = count_decimal_marks(list(columns.values()))
    return (list(columns), blank) if points or options.decimal else ([], None)
