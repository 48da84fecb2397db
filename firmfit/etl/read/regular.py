"""Turns delimited text into blocks that polars reads without doubt: RFC 4180, of equal width."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from firmfit.errors import InputError
from firmfit.etl.read.records import OpenQuote, records
from firmfit.etl.read.table import RawTable, is_titled_note

BLOCK_BYTES = 3 * 2**24
_QUOTE, _NEWLINE, _RETURN = b'"\n\r'
_ROUNDED_NUMBER = re.compile(rb"E\+1[1-9]\b")


@dataclass(frozen=True)
class TextBlock:
    text: bytes
    rows_above: int
    rows: int
    is_last: bool


class RegularText:
    """The body of `table`, from pieces of its file that each end with a line.

    Pieces that are already regular pass untouched. Others are parsed row by row and written anew,
    so that a stray quotation mark or a footnote costs only the time of its own piece.
    """

    def __init__(self, table: RawTable, pieces: Iterator[bytes]) -> None:
        self._table, self._width = table, len(table.headers)
        self._pieces = self._checked(pieces)
        self._rows = table.body_start
        self.wrong_widths: dict[int, int] = {}  # by row. Such a row was padded or cut.
        self.look_like_rows: set[int] = set()  # one quoted cell, with a whole row's separators
        self.warnings: list[str] = []

    def blocks(self) -> Iterator[TextBlock]:
        above, parts, size = self._rows, [], 0
        full: TextBlock | None = None  # held back, so that the last block has all the notes
        for text in self._regular_pieces():
            parts.append(text)
            size += len(text)
            if full and size > BLOCK_BYTES // 8:
                yield full
                full = None
            if size > BLOCK_BYTES:
                full = TextBlock(b"".join(parts), above, self._rows - above, is_last=False)
                above, parts, size = self._rows, [], 0
        if full:
            above, parts = full.rows_above, [full.text, *parts]
        yield TextBlock(b"".join(parts), above, self._rows - above, is_last=True)

    def _regular_pieces(self) -> Iterator[bytes]:
        yield self._rewritten(next(self._pieces, b""), skip=self._table.body_start)
        for piece in self._pieces:
            if rows := count_regular_rows(piece, self._table.separator, self._width):
                self._rows += rows
                yield piece
            else:
                yield self._rewritten(piece, skip=0)

    def _rewritten(self, piece: bytes, skip: int) -> bytes:
        table, width, text = self._table, self._width, io.StringIO()
        writer = csv.writer(text, delimiter=table.separator)
        try:
            for cells in records(piece, table.separator, width, skip, later=self._pieces):
                self._rows += 1
                if cells and len(cells) != width:
                    self.wrong_widths[self._rows] = len(cells)
                is_joined = len(cells) == 1 and cells[0].count(table.separator) == width - 1
                if is_joined and not is_titled_note(cells[0]):
                    self.look_like_rows.add(self._rows)
                if len(cells) > width:
                    cells[width - 1 :] = [" ".join(cells[width - 1 :]).strip()]
                writer.writerow(cells + [""] * (width - len(cells)))
        except OpenQuote as error:
            raise InputError(
                f"{table.name}, row {self._rows + 1}: a quotation mark is not closed where its "
                "cell ends. Correct that row, or download the file again if it was cut short."
            ) from error
        return text.getvalue().encode()

    def _checked(self, pieces: Iterator[bytes]) -> Iterator[bytes]:
        name, line, piece = self._table.name, 1, b"\n"
        for piece in pieces:
            if (position := piece.find(b"\0")) >= 0:
                line += piece.count(b"\n", 0, position)
                raise InputError(
                    f"{name}, line {line} holds a zero byte, so the file is damaged or is not "
                    "text. Download or export it again."
                )
            # Excel saves a number of twelve digits or more as it shows it, to six figures.
            if not self.warnings and b"+" in piece and (found := _ROUNDED_NUMBER.search(piece)):
                place = line + piece.count(b"\n", 0, found.start())
                self.warnings.append(
                    f"{name}, line {place} has a number such as 1.23457E+11, which a spreadsheet "
                    "has probably rounded. Prefer the original download."
                )
            line += int(np.count_nonzero(np.frombuffer(piece, np.uint8) == _NEWLINE))
            yield piece
        if not piece.endswith((b"\n", b"\r")):
            warning = (
                f"{name} ends without a line break. If it was cut short, so is its last value."
            )
            self.warnings.insert(0, warning)


def count_regular_rows(piece: bytes, separator: str, width: int) -> int:
    """The number of lines, if each is a row of `width` cells as in RFC 4180, and else zero."""
    if not piece.endswith(b"\n"):
        return 0
    codes = np.frombuffer(piece, np.uint8)
    ends = np.flatnonzero(codes == _NEWLINE)
    if b"\r" in piece and (codes[np.flatnonzero(codes == _RETURN) + 1] != _NEWLINE).any():
        return 0
    before = _CountsBefore(codes == ord(separator))
    separators = before(ends)
    if b'"' in piece:
        quotes = np.flatnonzero(codes == _QUOTE)
        opening, closing = quotes[::2], quotes[1::2]
        quotes_before_ends = np.searchsorted(quotes, ends)
        is_boundary = np.zeros(256, bool)
        is_boundary[[ord(separator), _QUOTE, _NEWLINE, _RETURN]] = True
        if (quotes_before_ends % 2).any():
            return 0
        # The byte before the first is the last, which is a line break too.
        if not (is_boundary[codes[opening - 1]].all() and is_boundary[codes[closing + 1]].all()):
            return 0
        quoted = np.append(0, np.cumsum(before(closing) - before(opening)))
        separators -= quoted[quotes_before_ends // 2]
    is_regular = separators == (width - 1) * np.arange(1, len(ends) + 1)
    return len(ends) if is_regular.all() else 0


class _CountsBefore:
    """How many of `marks` are true before each position. Counting bits beats a cumulative sum."""

    def __init__(self, marks: np.ndarray) -> None:
        packed = np.packbits(marks, bitorder="little")
        self._words = np.append(packed, np.zeros(-len(packed) % 8, np.uint8)).view("<u8")
        self._through_word = np.cumsum(np.bitwise_count(self._words), dtype=np.int64)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        word, bit = positions >> 6, (positions & 63).astype(np.uint64)
        counts: np.ndarray = self._through_word[word] - np.bitwise_count(self._words[word] >> bit)
        return counts
