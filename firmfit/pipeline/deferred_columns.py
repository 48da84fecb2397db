"""Columns of a large download that a study did not wait for, and that load when one is needed."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from firmfit.errors import InputError
from firmfit.files import read_document, write_document

VERSION = 1
LARGE_BYTES = 2**27  # below which all columns load in a second or two


def is_large(paths: Iterable[str | Path]) -> bool:
    return sum(size for size, _ in _sizes_and_times(paths).values()) > LARGE_BYTES


def record(folder: Path, kind: str, paths: Sequence[str | Path], columns: Sequence[str]) -> None:
    content = {
        "paths": [str(Path(path).expanduser().resolve()) for path in paths],
        "files": _sizes_and_times(paths),
        "columns": list(columns),
    }
    write_document(_record_path(folder, kind), "deferred_columns", VERSION, content)


def forget(folder: Path, kind: str) -> None:
    _record_path(folder, kind).unlink(missing_ok=True)


def paths_to_load(folder: Path, kind: str, needed: Collection[str]) -> list[str]:
    """The raw files, if any of the `needed` columns is still only in them."""
    if not _record_path(folder, kind).is_file():
        return []
    stored = read_document(_record_path(folder, kind), "deferred_columns", VERSION)
    missing = [name for name in stored["columns"] if name.lower() in needed]
    if missing and _sizes_and_times(stored["paths"]) != stored["files"]:
        raise InputError(
            f"This study uses {', '.join(missing[:10])}, which an earlier run left in "
            f"{', '.join(stored['paths'])}. That has since moved or changed. Run "
            f"`firmfit load {kind} PATH`, which stores every column."
        )
    return list(stored["paths"]) if missing else []


def _record_path(folder: Path, kind: str) -> Path:
    return Path(folder) / "clean" / f"{kind}_deferred.json"


def _sizes_and_times(paths: Iterable[str | Path]) -> dict[str, list[int]]:
    places = [Path(path).expanduser().resolve() for path in paths]
    files = [file for place in places for file in (place, *place.rglob("*")) if file.is_file()]
    return {str(file): [file.stat().st_size, file.stat().st_mtime_ns] for file in files}
