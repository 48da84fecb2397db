"""Splits delimited text into rows of cells, so that no stray quotation mark swallows a row."""

import csv
import io
import re
from collections import deque
from collections.abc import Callable, Iterator

_MAX_LINES = 1000  # of one row, whose quoted cells have line breaks


class OpenQuote(Exception):
    """A quoted cell does not end."""


def records(
    content: bytes,
    separator: str,
    width: int | None = None,
    skip: int = 0,
    later: Iterator[bytes] | None = None,
) -> Iterator[list[str]]:
    """Rows as in RFC 4180. A line that breaks it is still a row, if it has `width` cells.

    Without `width`, and in the first `skip` rows, which are left out, the last row's width is used
    and an open quote ends with its line. If a row goes on beyond `content`, the next of the `later`
    pieces of the file is taken, and read to its end.
    """
    ahead, previous = deque(_lines(content)), 0

    def take() -> str:
        if not ahead and later:
            ahead.extend(_lines(next(later, b"")))
        return ahead.popleft() if ahead else ""

    while (ahead or skip) and (line := take()):
        cells = _strict([line], separator)
        is_body = width is not None and skip == 0
        needed = width if width and is_body else previous
        if cells is None:
            taken, cells = _across_lines(line, take, separator, needed)
            if cells is None:
                ahead.extendleft(reversed(taken))
                cells = _lenient(line, separator, needed)
                is_cut_short = not line.endswith(("\n", "\r")) and line.count('"') % 2
                if is_body and (len(cells) != width or is_cut_short):
                    raise OpenQuote
        elif '"' in line and len(cells) < needed:  # two stray marks may have joined some cells
            lenient = _lenient(line, separator, needed)
            cells = lenient if len(lenient) == needed and is_body else cells
        previous = len(cells) or previous
        if skip:
            skip -= 1
        else:
            yield cells


def _lines(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", errors="replace", newline="")


def _strict(lines: list[str], separator: str) -> list[str] | None:
    if len(lines) == 1 and '"' not in lines[0]:
        text = lines[0].rstrip("\r\n")
        if f"{separator} " not in text and not text.startswith(" "):
            return text.split(separator) if text else []
    try:
        return next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return None


def _across_lines(
    first: str, take: Callable[[], str], separator: str, width: int
) -> tuple[list[str], list[str] | None]:
    """The further lines that were read, and the row if a quoted cell really goes on in them."""
    taken: list[str] = []

    def is_whole(line: str) -> bool:
        return width in (line.count(separator) + 1, len(_lenient(line, separator, width)))

    while len(taken) < _MAX_LINES and (line := take()):
        taken.append(line)
        if is_whole(first) and is_whole(line):
            break  # both are rows of their own
        if '"' in line:
            cells = _strict([first, *taken], separator)
            if cells is not None and any("\n" in cell or "\r" in cell for cell in cells):
                return taken, cells
    return taken, None


def _lenient(line: str, separator: str, width: int) -> list[str]:
    """Marks count only in pairs around a whole cell, or else not at all if that gives `width`."""
    text, mark = line.rstrip("\r\n"), re.escape(separator)
    cell = re.compile(rf' *(?:"(.*?)"(?={mark}|$)|([^{mark}]*))')
    cells, position = [], 0
    while position <= len(text) and (match := cell.match(text, position)):
        cells.append(match[2] if match[1] is None else match[1].replace('""', '"'))
        position = match.end() + 1
    plain = text.split(separator)
    if len(cells) != width and len(plain) == width and separator != ",":
        return [re.sub(r'^ *"(.*)"$', r"\1", part) for part in plain]
    return cells
