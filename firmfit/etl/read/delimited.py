"""Reads delimited text: regular files with polars, and irregular ones row by row."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.read.encoding import to_utf8
from firmfit.etl.read.records import OpenQuote, records
from firmfit.etl.read.regular import read_regular
from firmfit.etl.read.table import HEADER_ROWS, ROW, Layout, OtherTable, RawTable, find_table

# Commas come last, because in a tie they are the decimal marks of another separator's cells.
_SEPARATORS = "\t;|,"
_SAMPLE_ROWS = 500
_BATCH_CELLS = 2_000_000
# Below this size, reading row by row takes no time worth saving.
MIN_BYTES_FOR_POLARS = 200_000


def read_delimited(name: str, content: bytes, layout: Layout) -> RawTable | OtherTable:
    content, guessed_encoding = to_utf8(name, content, layout.options.encoding)
    content = content.removesuffix(b"\x1a")  # the end-of-file mark of DOS
    samples = {x: list(islice(records(content, x), _SAMPLE_ROWS)) for x in _SEPARATORS}
    separator = max(samples, key=lambda candidate: _separator_score(samples[candidate], layout))
    table = find_table(name, samples[separator], layout)
    if isinstance(table, OtherTable):
        is_binary = b"\0" in content[:4096]
        return OtherTable(name, []) if is_binary else table
    if b"\0" in content:
        line = content.count(b"\n", 0, content.find(b"\0")) + 1
        raise InputError(
            f"{name}, line {line} holds a zero byte, so the file is damaged or is not text. "
            "Download or export it again."
        )
    table.separator = separator
    if guessed_encoding:
        note = f"{name} is not UTF-8 and was read as {guessed_encoding} (see --encoding)."
        table.notes.append(note)
    sample = [row for row in samples[separator][table.body_start :] if row]
    if sample and all(len(row) == len(table.headers) + 1 for row in sample):
        # R's write.table leaves out the header of its column of row names.
        if _starts_with_row_names(sample, content, separator):
            table.headers.insert(0, "")
        elif not any(row[-1].strip() for row in sample):
            table.headers.append("")
    if len(content) < MIN_BYTES_FOR_POLARS or not read_regular(table, content, sample):
        _read_row_by_row(table, content)
    table.warnings += _data_loss_warnings(name, content)
    table.name_columns()
    return table


def _starts_with_row_names(sample: list[list[str]], content: bytes, separator: str) -> bool:
    names = [row[0] for row in sample]
    distinct_numbers = all(map(str.isdigit, names)) and len(set(names)) == len(names)
    quoted = f'\n"{names[0]}"{separator}'.encode() in content[:1_000_000]
    return distinct_numbers and quoted and any(row[-1] for row in sample)


def _data_loss_warnings(name: str, content: bytes) -> Iterator[str]:
    if not content.endswith((b"\n", b"\r")):
        yield f"{name} ends without a line break. If it was cut short, so is its last value."
    # Excel saves a number of twelve digits or more as it shows it, to six figures.
    exponent = re.search(rb"E\+1[1-9]\b", content) if b"+" in content else None
    if exponent:
        line = content.count(b"\n", 0, exponent.start()) + 1
        yield (
            f"{name}, line {line} has a number such as 1.23457E+11, which a spreadsheet has "
            "probably rounded. Prefer the original download."
        )


def _separator_score(rows: list[list[str]], layout: Layout) -> tuple[bool, bool, int]:
    """Rank a separator: by a known header, then by rows of equal width, then by that width."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    usual_width, count = widths.most_common(1)[0] if widths else (0, 0)
    has_header = any(layout.is_header(row) for row in rows[:HEADER_ROWS])
    mostly_equal = 2 * count > sum(1 for row in rows if row)
    return has_header, mostly_equal, usual_width


def _read_row_by_row(table: RawTable, content: bytes) -> None:
    """Read every cell as text. A row of data must have as many cells as the header."""
    width = len(table.headers)
    schema = {str(position): pl.String for position in range(width)}
    parts: list[pl.DataFrame] = []
    batch: list[list[str]] = []
    wrong_widths: dict[int, int] = {}
    row = table.body_start
    try:
        rows = records(content, table.separator, width, table.body_start)
        for row, cells in enumerate(rows, start=table.body_start + 1):
            if len(cells) < width:
                wrong_widths[row] = len(cells)
                cells += [""] * (width - len(cells))
            elif len(cells) > width:
                wrong_widths[row] = len(cells)
                cells[width - 1 :] = [" ".join(cells[width - 1 :]).strip()]
            batch.append(cells)
            if len(batch) * width > _BATCH_CELLS:
                parts.append(pl.DataFrame(batch, schema=schema, orient="row"))
                batch = []
    except OpenQuote as error:
        raise InputError(
            f"{table.name}, row {row + 1}: a quotation mark is not closed where its cell ends. "
            "Correct that row, or download the file again if it was cut short."
        ) from error
    parts.append(pl.DataFrame(batch, schema=schema, orient="row"))
    table.set_body(pl.concat(parts))
    # That dropped blank rows and notes. Any other row of the wrong width has cells out of place.
    bad_rows = table.frame[ROW].filter(table.frame[ROW].is_in(list(wrong_widths)))
    if bad_rows.is_empty():
        return
    row, count = bad_rows[0], wrong_widths[bad_rows[0]]
    if count > width:
        remedy = f"Look for an unquoted {table.separator!r} in a name or number."
    elif row == table.frame[ROW][-1]:
        remedy = "The file seems to be cut short: download it again."
    else:
        remedy = "Correct that row, with an empty cell for each missing value."
    raise InputError(
        f"{table.name}, row {row} has {count} cells where the header has {width}. {remedy}"
    )
