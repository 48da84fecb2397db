"""Delimited text. Regular files go through polars; anything irregular is walked row by row."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np
import polars as pl

from firmfit.errors import InputError
from firmfit.etl.read.encoding import to_utf8
from firmfit.etl.read.numbers import decimal_evidence
from firmfit.etl.read.table import (
    HEADER_ROWS,
    ROW,
    Layout,
    OtherTable,
    RawTable,
    drop_furniture,
    find_header,
    name_columns,
    numbered,
    tidy,
    widest,
)

# Commas come last, because in a tie they are the decimal marks of another separator's cells.
_SEPARATORS = "\t;|,"
_SAMPLE_ROWS = 500
_BATCH_CELLS = 2_000_000
# Below this size the walk takes no time worth saving.
QUICK_FROM_BYTES = 200_000


def read_delimited(name: str, content: bytes, layout: Layout) -> RawTable | OtherTable:
    content, guessed = to_utf8(name, content, layout.options.encoding)
    content = content.removesuffix(b"\x1a")
    samples = {mark: _sample(content, mark) for mark in _SEPARATORS}
    separator = max(samples, key=lambda mark: _fit(samples[mark], layout))
    rows = samples[separator]
    found = find_header(rows, layout)
    if found is None:
        return OtherTable(name, [] if b"\0" in content[:4096] else widest(rows))
    if (nul := content.find(b"\0")) >= 0:
        line = content.count(b"\n", 0, nul) + 1
        raise InputError(
            f"{name}, line {line} holds a zero byte, so the file is damaged or is not text. "
            "Download or export it again."
        )
    top, has_header = found
    headers = rows[top] if has_header else [f"column_{i + 1}" for i in range(len(rows[top]))]
    start = top + has_header
    body = [row for row in rows[start:] if row]
    # R's write.table leaves out the header of its column of row names.
    if body and all(len(row) == len(headers) + 1 for row in body):
        counts_rows = all(row[0].isdigit() for row in body) and any(row[-1] for row in body)
        quoted = f'\n"{body[0][0]}"{separator}'.encode() in content[:1_000_000]
        if counts_rows and quoted and len({row[0] for row in body}) == len(body):
            headers = ["", *headers]
        elif not any(row[-1].strip() for row in body):
            headers = [*headers, ""]

    table = RawTable(name, pl.DataFrame(), layout.options, separator)
    if guessed:
        table.notes.append(f"{name} is not UTF-8 and was read as {guessed} (see --encoding).")
    table.set_titles(rows[:top])
    uneven: dict[int, int] = {}
    if len(content) < QUICK_FROM_BYTES or not _read_regular(
        table, content, headers, start, body, layout
    ):
        uneven = _walk(table, content, len(headers), start)
    drop_furniture(table, headers)
    _refuse_uneven_rows(table, uneven, len(headers))
    table.warnings += _signs_of_loss(name, content)
    name_columns(table, headers, layout)
    return table


def _signs_of_loss(name: str, content: bytes) -> Iterator[str]:
    if not content.endswith((b"\n", b"\r")):
        yield f"{name} ends without a line break. If it was cut short, so is its last value."
    # Excel saves a number of twelve digits or more as it shows it, to six figures.
    if b"+" in content and (exponent := re.search(rb"E\+1[1-9]\b", content)):
        line = content.count(b"\n", 0, exponent.start()) + 1
        yield (
            f"{name}, line {line} has a number such as 1.23457E+11, which a spreadsheet has "
            "probably rounded. Prefer the original download."
        )


def _records(content: bytes, separator: str, strict: bool) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _sample(content: bytes, separator: str) -> list[list[str]]:
    rows: list[list[str]] = []
    # A wrong separator can leave a quote open. With the right one, the walk reports it.
    with suppress(csv.Error):
        rows.extend(islice(_records(content, separator, strict=False), _SAMPLE_ROWS))
    return rows


def _fit(rows: list[list[str]], layout: Layout) -> tuple[bool, bool, int]:
    """How well a separator splits the sample: into a known header, and into even rows."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    width, count = widths.most_common(1)[0] if widths else (0, 0)
    known = any(map(layout.marks_header, rows[:HEADER_ROWS]))
    return known, 2 * count > sum(map(bool, rows)), width


def _read_regular(
    table: RawTable,
    content: bytes,
    headers: list[str],
    start: int,
    sample: list[list[str]],
    layout: Layout,
) -> bool:
    """Read a file whose rows all have the header's width. False if it is not such a file."""
    width, separator = len(headers), table.separator
    if not sample or any(len(row) != width for row in sample):
        return False
    offset = 0
    for _ in range(start):
        offset = content.find(b"\n", offset) + 1
    if len(list(_records(content[:offset], separator, strict=False))) != start:
        return False
    figures, blank = _figure_columns(headers, sample, layout)
    for typed in (figures, []) if figures else ([],):
        try:
            frame = pl.read_csv(
                content,
                has_header=False,
                separator=separator,
                skip_lines=start,
                schema={str(i): pl.Float64 if i in typed else pl.String for i in range(width)},
                null_values={str(i): blank for i in typed} if blank and typed else None,
            )
        except pl.exceptions.PolarsError:
            continue
        # polars pads short rows with nulls. It refuses long ones, so the count of separators
        # comes out only if no row is short.
        ending = content[-4096:]
        blank_lines = max(ending[len(ending.rstrip(b"\r\n")) :].count(b"\n") - 1, 0)
        expected = (frame.height - blank_lines) * (width - 1)
        if content.find(b'"', offset) >= 0:
            text = pl.selectors.string().as_expr().str
            expected += sum(frame.select(text.count_matches(separator, literal=True).sum()).row(0))
            # After a space polars takes a quote for part of the cell.
            if any(frame.select(text.starts_with(' "').any()).row(0)):
                return False
        if _count(content, separator, offset) != expected:
            return False
        table.frame = numbered(frame, start + 1)
        table.decimal = "." if typed else None
        return True
    return False


def _count(content: bytes, character: str, offset: int) -> int:
    """Several times as fast as bytes.count, in blocks that fit the processor's cache."""
    codes, block = np.frombuffer(content, np.uint8), 2**18
    starts = range(offset, len(codes), block)
    return sum(int(np.count_nonzero(codes[i : i + block] == ord(character))) for i in starts)


def _figure_columns(
    headers: list[str], sample: list[list[str]], layout: Layout
) -> tuple[list[int], str | None]:
    """The columns that the sample shows to hold plain decimals, and their mark for a blank.

    Parsing these while reading saves most of the time and memory. Columns of whole numbers
    stay text, since a later row may show that they are codes.
    """
    if layout.options.decimal == "," or layout.options.blank:
        return [], None
    blank = next((mark for mark in ("NA", ".") if any(mark in row for row in sample)), None)
    figures, cells = [], []
    for position, header in enumerate(headers):
        filled = [row[position] for row in sample if row[position] not in ("", blank)]
        column = pl.Series("cells", filled, pl.String)
        if (
            not layout.keeps_text(layout.rename(tidy(header)))
            and any("." in cell for cell in filled)
            and not column.cast(pl.Float64, strict=False).has_nulls()
        ):
            figures.append(position)
            cells.append(column)
    points, _ = decimal_evidence(cells)
    return (figures, blank) if points or (figures and layout.options.decimal) else ([], None)


def _walk(table: RawTable, content: bytes, width: int, start: int) -> dict[int, int]:
    """Read every record as text. Returns the number of cells of each row of another width."""
    schema = {str(position): pl.String for position in range(width)}
    parts: list[pl.DataFrame] = []
    batch: list[list[str]] = []
    uneven: dict[int, int] = {}
    row = 0
    try:
        for row, cells in enumerate(_records(content, table.separator, strict=True), 1):
            if row <= start:
                continue
            if len(cells) < width:
                uneven[row] = len(cells)
                cells += [""] * (width - len(cells))
            elif len(cells) > width:
                uneven[row] = len(cells)
                cells[width - 1 :] = [" ".join(cells[width - 1 :]).strip()]
            batch.append(cells)
            if len(batch) * width > _BATCH_CELLS:
                parts.append(pl.DataFrame(batch, schema=schema, orient="row"))
                batch = []
    except csv.Error as error:
        raise InputError(
            f"{table.name}, row {row + 1}: a quotation mark is not closed where its cell ends "
            f"({error}). Mend that row, or download the file again if it was cut short."
        ) from error
    parts.append(pl.DataFrame(batch, schema=schema, orient="row"))
    table.frame = numbered(pl.concat(parts), start + 1)
    return uneven


def _refuse_uneven_rows(table: RawTable, uneven: dict[int, int], width: int) -> None:
    """Blank rows and notes are gone by now: any other uneven row has its cells out of place."""
    rows = table.frame[ROW].filter(table.frame[ROW].is_in(list(uneven)))
    if rows.is_empty():
        return
    row, count = rows[0], uneven[rows[0]]
    if count > width:
        cause = f"Look for an unquoted {table.separator!r} in a name or number."
    elif row == table.frame[ROW][-1]:
        cause = "The file seems to be cut short: download it again."
    else:
        cause = "Mend that row, with an empty cell for each missing value."
    raise InputError(
        f"{table.name}, row {row} has {count} cells where the header has {width}. {cause}"
    )
