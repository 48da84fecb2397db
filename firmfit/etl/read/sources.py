"""From paths to file contents: folders, gzip and zip, within the limits on size."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

from firmfit.errors import InputError

# A download of every Compustat item for every year is about 2 GB.
MAX_BYTES = 16 * 2**30
MAX_FILES = 10_000
MAX_NESTING = 3

_TABLE_SUFFIXES = {
    ".csv", ".tsv", ".txt", ".tab", ".dat", ".gz", ".zip", ".xlsx", ".xlsm", ".xlsb", ".xls",
    ".ods", ".dta", ".sas7bdat", ".xpt", ".parquet", ".pq", "",
}  # fmt: skip
_UNSUPPORTED = {
    b"7z\xbc\xaf": "7-Zip",
    b"Rar!": "RAR",
    b"\xfd7zXZ": "xz",
    b"BZh9": "bzip2",
    b"\x28\xb5\x2f\xfd": "Zstandard",
}


class Allowance:
    """How many more bytes one load may read, unpacked."""

    def __init__(self) -> None:
        self.left = MAX_BYTES

    def check(self, name: str, size: int) -> None:
        if size > self.left:
            raise InputError(
                f"{name} takes this load past the limit of {MAX_BYTES / 2**30:g} GiB, unpacked. "
                "Download fewer items or years."
            )

    def spend(self, name: str, size: int) -> None:
        self.check(name, size)
        self.left -= size


def list_files(paths: Sequence[Path], passed_over: list[str]) -> dict[Path, bool]:
    """Each file to read, and whether the user named it herself."""
    files: dict[Path, bool] = {}
    for path in paths:
        if path.is_dir():
            for file in _walk(path):
                if _may_be_table(file.relative_to(path).as_posix(), passed_over):
                    files.setdefault(file, False)
        elif path.is_file():
            files[path] = True
        else:
            raise InputError(f"There is no file or folder {path}. Check the path.")
    Allowance().check(", ".join(map(str, paths)), sum(file.stat().st_size for file in files))
    return dict(sorted(files.items()))


def _walk(folder: Path) -> Iterator[Path]:
    for count, path in enumerate(folder.rglob("*")):
        _check_count(str(folder), count + 1)
        if path.is_file():
            yield path


def _check_count(name: str, count: int) -> None:
    if count > MAX_FILES:
        raise InputError(f"{name} holds more than {MAX_FILES:,} files. Name the files to load.")


def _may_be_table(name: str, passed_over: list[str]) -> bool:
    path = PurePosixPath(name)
    if any(part.startswith((".", "~$", "__MACOSX")) for part in path.parts):
        return False
    if path.suffix.lower() in _TABLE_SUFFIXES and "[DES]" not in path.name:
        return True
    passed_over.append(name)
    return False


def is_workbook(content: bytes) -> bool:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return True
    if content.startswith(b"PK"):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(content)) as archive:
            return any(re.match(r"xl/workbook\.|content\.xml$", m) for m in archive.namelist())
    return False


def unpack(
    name: str, content: bytes, allowance: Allowance, passed_over: list[str], depth: int = 0
) -> Iterator[tuple[str, bytes]]:
    """The file itself, or what it holds if it is an archive. Nothing is written to disk."""
    for start, kind in _UNSUPPORTED.items():
        if content.startswith(start):
            raise InputError(f"{name} is a {kind} archive. Unpack it, and load what it holds.")
    if not content.startswith((b"\x1f\x8b", b"PK\x03\x04", b"PK\x05\x06")):
        allowance.spend(name, len(content))
        yield name, content
        return
    if depth == MAX_NESTING:
        raise InputError(f"{name} is packed more than {MAX_NESTING} deep. Unpack it first.")
    try:
        if content.startswith(b"\x1f\x8b"):
            inner = _gunzip(name, content, allowance)
            yield from unpack(name, inner, allowance, passed_over, depth + 1)
            return
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            _check_count(name, len(members))
            # zipfile never returns more than a member declares, so the sum can be trusted.
            size = sum(member.file_size for member in members)
            allowance.check(name, size)
            if is_workbook(content):
                allowance.spend(name, size)
                yield name, content
                return
            for member in sorted(members, key=_member_name):
                if _may_be_table(_member_name(member), passed_over):
                    label = f"{name}/{_member_name(member)}"
                    yield from unpack(
                        label, archive.read(member), allowance, passed_over, depth + 1
                    )
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{name} cannot be unpacked ({error}). If it was cut short, download it again; "
            "otherwise unpack it yourself."
        ) from error


def _gunzip(name: str, content: bytes, allowance: Allowance) -> bytes:
    """gzip records its size only modulo 4 GiB, so the limit is held while unpacking."""
    unpacked = io.BytesIO()
    with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
        while block := stream.read(2**24):
            allowance.check(name, unpacked.tell() + len(block))
            unpacked.write(block)
    return unpacked.getvalue()


def _member_name(member: zipfile.ZipInfo) -> str:
    """Chinese Windows writes names in GBK without saying so; zipfile then assumes cp437."""
    if not member.flag_bits & 0x800:
        for encoding in ("utf-8", "gb18030"):
            with suppress(UnicodeError):
                return member.filename.encode("cp437").decode(encoding)
    return member.filename
