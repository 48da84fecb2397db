"""One reader for every loader: files, folders, archives and frames become raw tables."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from firmfit.errors import InputError
from firmfit.etl.read.delimited import read_delimited
from firmfit.etl.read.numbers import settle_decimal
from firmfit.etl.read.sources import Allowance, is_workbook, list_files, unpack
from firmfit.etl.read.table import Layout, OtherTable, RawTable
from firmfit.etl.read.typed import as_polars, content_hash, read_typed, typed_suffix, typed_table
from firmfit.etl.read.workbook import read_workbook

# A path, several paths, or a polars or pandas frame. Naming pandas here would import it.
Sources = Any


@dataclass
class Reading:
    tables: list[RawTable] = field(default_factory=list)
    hashes: dict[str, Callable[[], str]] = field(default_factory=dict)
    others: list[OtherTable] = field(default_factory=list)
    passed_over: list[str] = field(default_factory=list)

    @property
    def inputs(self) -> dict[str, str]:
        """Each input's name and SHA-256."""
        return {name: result() for name, result in self.hashes.items()}

    def set_aside(self, keep: list[RawTable]) -> None:
        kept = {table.name for table in keep}
        self.others += [OtherTable(t.name, t.columns) for t in self.tables if t.name not in kept]
        self.tables = keep


def read_tables(sources: Sources, layout: Layout, wanted: str) -> Reading:
    """Read every table that fits `layout`. `wanted` says in messages what such a table has.

    A file that the user named must hold one. Other files in folders and archives are listed.
    """
    reading = Reading()
    if hasattr(type(sources), "columns"):
        frame = as_polars(sources)
        _keep(reading, [typed_table("the frame", frame, layout)], wanted, required=True)
        reading.hashes["frame"] = partial(content_hash, frame)
    else:
        paths = _paths(sources)
        _read_files(reading, paths, layout, wanted)
        if not reading.tables:
            raise _not_found(", ".join(map(str, paths)), reading.others, wanted)
    for table in reading.tables:
        settle_decimal(table, layout)
    return reading


def _paths(sources: Sources) -> list[Path]:
    given = [sources] if isinstance(sources, str | os.PathLike) else sources
    if not isinstance(given, Sequence | Iterator):
        given = [given]
    paths = list(given)
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError("Give the paths of files or folders, or one polars or pandas frame.")
    return [Path(path).expanduser() for path in paths]


def _read_files(reading: Reading, paths: list[Path], layout: Layout, wanted: str) -> None:
    allowance, hasher = Allowance(), ThreadPoolExecutor(1)
    try:
        files = list_files(paths, reading.passed_over)
        names = Counter(path.name for path in files)
        for path, named in files.items():
            name = path.name if names[path.name] == 1 else path.as_posix()
            content = path.read_bytes()
            found = [
                table
                for label, member in unpack(name, content, allowance, reading.passed_over)
                for table in _parse(label, member, layout, allowance)
            ]
            if _keep(reading, found or [OtherTable(name, [])], wanted, required=named):
                # Hashing the bytes that were parsed, not the path, keeps the two from differing.
                # It takes the core that the steps after parsing leave idle.
                reading.hashes[name] = hasher.submit(_sha256, content).result
    except OSError as error:
        raise InputError(
            f"Cannot read {error.filename}: {error.strerror}. Check the path and its permissions."
        ) from error
    finally:
        hasher.shutdown(wait=False)


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _parse(
    name: str, content: bytes, layout: Layout, allowance: Allowance
) -> Iterator[RawTable | OtherTable]:
    if is_workbook(content):
        yield from read_workbook(name, content, layout)
    elif suffix := typed_suffix(content):
        yield typed_table(name, read_typed(name, content, suffix, layout, allowance), layout)
    else:
        yield read_delimited(name, content, layout)


def _keep(
    reading: Reading, found: list[RawTable | OtherTable], wanted: str, required: bool
) -> bool:
    tables = [table for table in found if isinstance(table, RawTable)]
    others = [table for table in found if isinstance(table, OtherTable)]
    if required and not tables:
        raise _not_found(others[0].name, others, wanted)
    reading.tables += tables
    reading.others += others
    return bool(tables)


def _not_found(where: str, others: list[OtherTable], wanted: str) -> InputError:
    seen = max((other.columns for other in others), key=len, default=[])
    if len(seen) > 1:
        shown = ", ".join(name[:30] for name in seen[:30]) + (", ..." if len(seen) > 30 else "")
        return InputError(
            f"{where} has no table with {wanted}. The columns found are: {shown}. "
            "Check the file, its header row and the column names."
        )
    start = f"starts with {seen[0][:60]!r}" if seen else "is empty or holds no text"
    return InputError(
        f"{where} has no table with {wanted}: it {start}. Give a workbook, a Stata, SAS or "
        "Parquet file, or text with commas, semicolons, tabs or bars between its columns."
    )
