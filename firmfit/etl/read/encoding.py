"""Finds a text file's encoding from its content, and reads it as UTF-8."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

from firmfit.errors import InputError
from firmfit.etl.read.content import Content

MAX_LINE_BYTES = 2**22
CHECKED_UTF8 = "checked UTF-8"  # which needs no recoding

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def find_encoding(content: Content, given: str | None) -> tuple[str, bool]:
    """Return the encoding, and whether it is a guess."""
    start = content.read(2000)
    for mark, codec in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return codec, False
    if known := given or _unmarked_utf16(start):
        return known, False
    decoder, offset, first_not_ascii = codecs.getincrementaldecoder("utf-8")(), 0, None
    try:
        for chunk in content.chunks():
            if not chunk.isascii() or decoder.getstate()[0]:
                first_not_ascii = offset if first_not_ascii is None else first_not_ascii
                decoder.decode(chunk)
            offset += len(chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        is_chinese = _is_chinese(content.read(1_500_000, first_not_ascii or 0))
        return "gb18030" if is_chinese else "windows-1252", True
    return CHECKED_UTF8, False


def utf8_pieces(name: str, content: Content, encoding: str) -> Iterator[bytes]:
    """The text as UTF-8 with no byte-order mark, in pieces that each end with a line."""
    chunks = content.chunks() if encoding == CHECKED_UTF8 else _recoded(name, content, encoding)
    rest = b""
    for chunk in chunks:
        text = rest + chunk
        # A carriage return at the very end may be half of a line break.
        end = text.rfind(b"\n") + 1 or text.rfind(b"\r", 0, -1) + 1
        if end:
            yield text[:end]
        rest = text[end:]
        if len(rest) > MAX_LINE_BYTES:
            raise InputError(
                f"{name} has a line of more than {MAX_LINE_BYTES // 2**20} MiB, so it is not a "
                "table of text. Check the file, or save it again as CSV."
            )
    if rest := rest.removesuffix(b"\x1a"):  # the end-of-file mark of DOS
        yield rest


def _unmarked_utf16(start: bytes) -> str | None:
    # In UTF-16, every other byte of Latin text is zero.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_chinese(content: bytes) -> bool:
    # Common Chinese characters are pairs of high bytes; Western accents mostly stand alone.
    first = re.search(rb"[\x80-\xff]", content)
    start = first.start() if first else 0
    runs = re.findall(rb"[\x80-\xff]+", content[start : start + 1_000_000])
    return sum(len(run) for run in runs if len(run) > 1) > 0.8 * sum(map(len, runs))


def _recoded(name: str, content: Content, encoding: str) -> Iterator[bytes]:
    line, is_first = 1, True
    try:
        b"\0\0\0\0".decode(encoding, errors="ignore")  # refuses codecs such as zip, too
        decoder = codecs.getincrementaldecoder(encoding)()
        for chunk in chain(content.chunks(), [b""]):
            text = decoder.decode(chunk, final=not chunk)
            yield (text.removeprefix("\ufeff") if is_first else text).encode()
            line, is_first = line + text.count("\n"), is_first and not text
    except LookupError as error:
        raise InputError(
            f"Unknown encoding {encoding!r}. Give one such as utf-8, gb18030 or windows-1252."
        ) from error
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object.count(b"\n", 0, error.start)
        raise InputError(
            f"{name}, line {line}: these bytes are not {encoding} text. "
            "Save the file as UTF-8, or name its encoding with --encoding."
        ) from error
