"""Turns paths into file contents, through folders and archives, within the limits on size."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from firmfit.errors import InputError
from firmfit.etl.read.content import Content, Scratch

# A download of every Compustat item for every year is about 2 GB.
MAX_BYTES = 16 * 2**30
MAX_FILES = 10_000
MAX_NESTING = 3
_UNPACKED_AT_ONCE, _ENOUGH_TO_PROJECT = 2**22, 2**28  # bytes

_TABLE_SUFFIXES = {
    ".csv", ".tsv", ".txt", ".tab", ".dat", ".gz", ".xz", ".bz2", ".zip", ".xlsx", ".xlsm", ".xlsb",
    ".xls", ".ods", ".dta", ".sas7bdat", ".xpt", ".parquet", ".pq", ".rds", ".rda", ".rdata", "",
}  # fmt: skip
# Each format is recognised by its first bytes.
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma, b"BZh9": bz2}
_ZIP, _EMPTY_ZIP, _XLS = b"PK\x03\x04", b"PK\x05\x06", b"\xd0\xcf\x11\xe0"
_UNSUPPORTED_ARCHIVES = {
    b"7z\xbc\xaf": "7-Zip",
    b"Rar!": "RAR",
    b"\x28\xb5\x2f\xfd": "Zstandard",
}
_UTF8_NAME_FLAG = 0x800


class Unpacker:
    """Lists and unpacks the files of one load, and counts their bytes against the limit."""

    def __init__(self, scratch: Scratch) -> None:
        self.scratch = scratch
        self.bytes_left = MAX_BYTES
        self.skipped_files: list[str] = []

    def check_size(self, name: str, size: int) -> None:
        if size > self.bytes_left:
            raise InputError(
                f"{name} takes this load past the limit of {MAX_BYTES / 2**30:g} GiB, unpacked. "
                "Download fewer items or years."
            )

    def list_files(self, paths: Sequence[Path], in_given_order: bool) -> list[Path]:
        """List the files among `paths`, and those in its folders that may hold a table."""
        files: list[Path] = []
        for path in paths:
            if path.is_dir():
                inside = []
                for count, entry in enumerate(path.rglob("*"), start=1):
                    _check_file_count(str(path), count)
                    if entry.is_file() and self._may_be_table(entry.relative_to(path).as_posix()):
                        inside.append(entry)
                files += sorted(inside)
            elif path.is_file():
                files.append(path)
            else:
                raise InputError(f"There is no file or folder {path}. Check the path.")
        files = list(dict.fromkeys(files))
        self.check_size(", ".join(map(str, paths)), sum(file.stat().st_size for file in files))
        return files if in_given_order else sorted(files)

    def unpack(self, name: str, content: Content, depth: int = 0) -> Iterator[tuple[str, Content]]:
        """Yield the file itself, or its members if it is an archive."""
        start = content.read(8)
        for signature, kind in _UNSUPPORTED_ARCHIVES.items():
            if start.startswith(signature):
                raise InputError(f"{name} is a {kind} archive. Unpack it, and load what it holds.")
        if not start.startswith((*_COMPRESSED, _ZIP, _EMPTY_ZIP)):
            self.check_size(name, content.size)
            self.bytes_left -= content.size
            yield name, content
            return
        if depth == MAX_NESTING:
            raise InputError(f"{name} is packed more than {MAX_NESTING} deep. Unpack it first.")
        try:
            for signature, codec in _COMPRESSED.items():
                if start.startswith(signature):
                    chunks = self._decompress(name, content, codec)
                    yield from self._unpack_member(name, chunks, depth)
                    return
            with content.open() as file, zipfile.ZipFile(file) as archive:
                members = [member for member in archive.infolist() if not member.is_dir()]
                _check_file_count(name, len(members))
                # zipfile never returns more than a member declares, so the sum can be trusted.
                size = sum(member.file_size for member in members)
                self.check_size(name, size)
                if is_workbook(content):
                    self.bytes_left -= size
                    yield name, content
                    return
                for member in sorted(members, key=_member_name):
                    if self._may_be_table(_member_name(member)):
                        with archive.open(member) as stream:
                            chunks = iter(partial(stream.read, _UNPACKED_AT_ONCE), b"")
                            label = f"{name}/{_member_name(member)}"
                            yield from self._unpack_member(label, chunks, depth)
        except (
            OSError,
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
            lzma.LZMAError,
        ) as error:
            raise InputError(
                f"{name} cannot be unpacked ({error}). If it was cut short, download it again; "
                "otherwise unpack it yourself."
            ) from error

    def _unpack_member(
        self, name: str, chunks: Iterator[bytes], depth: int
    ) -> Iterator[tuple[str, Content]]:
        member = self.scratch.keep(chunks)
        yield from self.unpack(name, member, depth + 1)
        if isinstance(member.source, Path):
            with suppress(PermissionError):  # Windows keeps a file that a reader still maps
                member.source.unlink()

    def _decompress(self, name: str, content: Content, codec: Any) -> Iterator[bytes]:
        # These formats do not record their whole size, so the limit is checked while unpacking.
        with content.open() as file, codec.open(file) as stream:
            while chunk := stream.read(_UNPACKED_AT_ONCE):
                self.check_size(name, stream.tell())
                # Unpacking all the way to the limit would take a minute.
                projected = stream.tell() * content.size / file.tell()
                if stream.tell() > _ENOUGH_TO_PROJECT and projected > self.bytes_left:
                    raise InputError(
                        f"{name} would unpack to about {projected / 2**30:,.0f} GiB, to judge by "
                        f"its start, and so go past the limit of {MAX_BYTES / 2**30:g} GiB. "
                        "Download fewer items or years, or unpack it first if it is smaller."
                    )
                yield chunk

    def _may_be_table(self, name: str) -> bool:
        """Judge a file by its name. Those refused are recorded, unless they are hidden files."""
        path = PurePosixPath(name)
        if any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts):
            return False
        if path.suffix.lower() in _TABLE_SUFFIXES and "[DES]" not in path.name:
            return True
        self.skipped_files.append(name)
        return False


def _check_file_count(name: str, count: int) -> None:
    if count > MAX_FILES:
        raise InputError(f"{name} holds more than {MAX_FILES:,} files. Name the files to load.")


def is_workbook(content: Content) -> bool:
    if content.read(2) == b"PK":
        with suppress(zipfile.BadZipFile), content.open() as file, zipfile.ZipFile(file) as archive:
            return any(re.match(r"xl/workbook\.|content\.xml$", m) for m in archive.namelist())
    return content.read(len(_XLS)) == _XLS


def _member_name(member: zipfile.ZipInfo) -> str:
    # Chinese Windows writes names in GBK without saying so; zipfile then assumes cp437.
    if not member.flag_bits & _UTF8_NAME_FLAG:
        for encoding in ("utf-8", "gb18030"):
            with suppress(UnicodeError):
                return member.filename.encode("cp437").decode(encoding)
    return member.filename
