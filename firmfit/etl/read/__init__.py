"""The reader that every loader uses: files, folders, archives and frames become raw tables."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from firmfit.errors import InputError, unknown
from firmfit.etl.read.content import Content, Scratch
from firmfit.etl.read.delimited import read_delimited
from firmfit.etl.read.numbers import choose_decimal_mark
from firmfit.etl.read.r_data import is_r_data, read_r_data
from firmfit.etl.read.sources import Unpacker, is_workbook
from firmfit.etl.read.table import Layout, OtherTable, RawTable, tidy
from firmfit.etl.read.typed import as_polars, content_hash, read_typed, typed_suffix, typed_table
from firmfit.etl.read.workbook import read_workbook
from firmfit.files import sha256
from firmfit.schemas import other_tables

# A path, several paths, or a polars or pandas frame. Naming pandas here would import it.
Sources = Any


@dataclass
class SourceTables:
    """The tables in a load's sources: those that the loader wants, and the others."""

    tables: list[RawTable] = field(default_factory=list)
    other_tables: list[OtherTable] = field(default_factory=list)
    skipped_files: list[str] = field(default_factory=list)
    hash_getters: dict[str, Callable[[], str]] = field(default_factory=dict)

    @property
    def inputs(self) -> dict[str, str]:
        """Each input's name and SHA-256."""
        return {name: get_hash() for name, get_hash in self.hash_getters.items()}


def read_tables(sources: Sources, layout: Layout, wanted: str) -> SourceTables:
    """As `open_tables`, for a loader whose tables are small and so stay in memory."""
    with open_tables(sources, layout, wanted, data=None) as tables:
        return tables


@contextmanager
def open_tables(
    sources: Sources, layout: Layout, wanted: str, data: Path | None
) -> Iterator[SourceTables]:
    """Yield the tables, whose temporary files in the folder `data` last for the block."""
    with closing(Scratch(Path(data) if data else None)) as scratch:
        yield _read(sources, replace(layout, can_store=data is not None), wanted, scratch)


def _read(sources: Sources, layout: Layout, wanted: str, scratch: Scratch) -> SourceTables:
    """Read every table that fits `layout`. `wanted` describes such a table in error messages.

    A file that the user named must hold one. Other files in folders and archives are listed.
    """
    if hasattr(type(sources), "columns"):
        frame = as_polars(sources)
        table = typed_table("the frame", frame, layout)
        if isinstance(table, OtherTable):
            raise _no_table_error(table.name, [table], wanted)
        result = SourceTables([table], hash_getters={"frame": lambda: content_hash(frame)})
    else:
        result = _read_files(_as_paths(sources), layout, wanted, scratch)
    headers = [
        header for table in result.tables for header in map(tidy, table.headers + table.unread)
    ]
    for old in layout.options.rename:
        if tidy(old).lower() not in map(str.lower, headers):
            raise unknown("column", old, dict.fromkeys(headers), "--rename")
    for table in result.tables:
        choose_decimal_mark(table)
    return result


def _as_paths(sources: Sources) -> list[Path]:
    several = isinstance(sources, Sequence | Iterator) and not isinstance(sources, str)
    paths = list(sources) if several else [sources]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("Give the paths of files or folders, or one polars or pandas frame.")
    return [Path(path).expanduser() for path in paths]


def _read_files(paths: list[Path], layout: Layout, wanted: str, scratch: Scratch) -> SourceTables:
    unpacker, hasher = Unpacker(scratch), ThreadPoolExecutor(1)
    result = SourceTables(skipped_files=unpacker.skipped_files)
    try:
        files = unpacker.list_files(paths, in_given_order=layout.options.prefer is not None)
        name_counts = Counter(path.name for path in files)
        for path in files:
            name = path.name if name_counts[path.name] == 1 else path.as_posix()
            before = _size_and_time(path)
            parsed = list(_parse(path, name, layout, unpacker)) or [OtherTable(name, [])]
            tables = [table for table in parsed if isinstance(table, RawTable)]
            others = [table for table in parsed if isinstance(table, OtherTable)]
            if tables:
                # The thread uses the core that the steps after parsing leave idle.
                result.hash_getters[name] = hasher.submit(_unchanged_hash, path, before).result
            elif path in paths:
                raise _no_table_error(others[0].name, others, wanted)
            result.tables += tables
            result.other_tables += others
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename}: {error.strerror}. Check the path and its permissions."
        ) from error
    finally:
        hasher.shutdown(wait=False)
    if not result.tables:
        raise _no_table_error(", ".join(map(str, paths)), result.other_tables, wanted)
    return result


def _unchanged_hash(path: Path, before: tuple[int, int]) -> str:
    """The SHA-256 of the file, provided that it is still the one that was parsed."""
    with suppress(OSError):
        digest = sha256(path)
        if _size_and_time(path) == before:
            return digest
    raise InputError(
        f"{path} changed while it was read. Wait until it is whole, and load it again."
    )


def _size_and_time(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _parse(
    path: Path, name: str, layout: Layout, unpacker: Unpacker
) -> Iterator[RawTable | OtherTable]:
    for member, content in unpacker.unpack(name, Content(path)):
        if is_workbook(content):
            yield from read_workbook(member, content.read(), layout)
        elif is_r_data(content.read(80)):
            yield from read_r_data(member, content.read(), layout)
        elif suffix := typed_suffix(content):
            yield read_typed(member, content, suffix, layout, unpacker)
        else:
            yield read_delimited(member, content, layout, unpacker.scratch)


def _no_table_error(source: str, others: list[OtherTable], wanted: str) -> InputError:
    columns = max((other.columns for other in others), key=len, default=[])
    if known := other_tables.describe(source, columns):
        return InputError(known)
    if len(columns) > 1:
        shown = ", ".join(name[:30] for name in columns[:30])
        more = ", ..." if len(columns) > 30 else ""
        return InputError(
            f"{source} has no table with {wanted}. The columns found are: {shown}{more}. "
            "Check the file and its header row. If a key has another name, give --rename OLD=NEW."
        )
    start = f"starts with {columns[0][:60]!r}" if columns else "is empty or holds no text"
    return InputError(
        f"{source} has no table with {wanted}: it {start}. Give a workbook, a Stata, SAS, R or "
        "Parquet file, or text with commas, semicolons, tabs or bars between its columns."
    )
