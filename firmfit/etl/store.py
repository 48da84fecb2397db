"""Clean tables on disk: Parquet files that carry their own version and provenance."""

import json
import os
import re
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from firmfit.errors import InputError, unknown
from firmfit.files import check_version, replacing
from firmfit.schemas.contracts import KEYS, kind_of, validate

VERSION = 1
_METADATA_KEY = "firmfit"
_COMMANDS = {
    "compustat": "firmfit load compustat PATH",
    "total_q": "firmfit load compustat PATH",
    "csmar": "firmfit load csmar PATH",
    "csmar_fixed_assets": "firmfit load csmar PATH",
    "panel": "firmfit load panel PATH --firm COL --year COL",
}


@dataclass(frozen=True)
class CleanTable:
    frame: pl.DataFrame
    inputs: dict[str, str]
    notes: tuple[str, ...]
    synthetic: bool


def clean_path(data: Path, name: str) -> Path:
    if kind_of(name) != "series" and name not in _COMMANDS:
        raise unknown("table", name, [*_COMMANDS, "series_NAME"])
    if kind_of(name) == "series" and not re.fullmatch(r"series_[A-Za-z0-9_]{1,100}", name):
        raise InputError(
            f"{name.removeprefix('series_')!r} cannot name a series. "
            "Use up to 100 letters, digits and underscores, such as gdp_deflator."
        )
    return Path(data) / "clean" / f"{name}.parquet"


def has_clean(data: Path, name: str) -> bool:
    return clean_path(data, name).is_file()


def clean_columns(data: Path, name: str) -> list[str]:
    with _opening(data, name) as (path, _):
        return pl.scan_parquet(path, glob=False).collect_schema().names()


def is_synthetic(data: Path, name: str) -> bool:
    with _opening(data, name) as (_, about):
        return bool(about["synthetic"])


def read_clean(data: Path, name: str, columns: Collection[str] | None = None) -> CleanTable:
    """Read a clean table, or those of `columns` that it has, and check its contract."""
    with _opening(data, name) as (path, about):
        scan = pl.scan_parquet(path, glob=False)
        stored = scan.collect_schema().names()
        wanted = [column for column in stored if columns is None or column in columns]
        needed = {*wanted, *KEYS[kind_of(name)]}
        frame = scan.select(pl.nth(i) for i, column in enumerate(stored) if column in needed)
        checked = frame.collect()
        validate(name, checked, str(path))
        return CleanTable(
            checked[wanted], dict(about["inputs"]), tuple(about["notes"]), bool(about["synthetic"])
        )


def write_clean(data: Path, tables: Mapping[str, CleanTable]) -> list[Path]:
    """Store tables by name. None replaces an earlier file until all are checked and written."""
    paths = [clean_path(data, name) for name in tables]
    with ExitStack() as written, ThreadPoolExecutor(1) as disk:
        for path, (name, table) in zip(paths, tables.items(), strict=True):
            # The check waits for pandera's import and the write for the disk, so they run together.
            write = disk.submit(_write, written.enter_context(replacing(path)), name, table)
            validate(name, table.frame, "The table to be stored")
            write.result()
    return paths


def _write(scratch: Path, name: str, table: CleanTable) -> None:
    about = {
        "format": f"firmfit.{kind_of(name)}",
        "version": VERSION,
        "inputs": table.inputs,
        "notes": table.notes,
        "synthetic": table.synthetic,
    }
    try:
        with scratch.open("wb") as file:
            table.frame.write_parquet(
                file,
                # Compressing would add a sixth to a load, to save a third of the file.
                compression="uncompressed",
                statistics=False,
                metadata={_METADATA_KEY: json.dumps(about)},
            )
            file.flush()
            os.fsync(file.fileno())
    except pl.exceptions.PolarsError as error:
        # polars reports a full disk as an error of its own.
        raise OSError(str(error)) from error


@contextmanager
def _opening(data: Path, name: str) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Yield a table's path and metadata, and word whatever goes wrong in reading it."""
    path = clean_path(data, name)
    command = _COMMANDS.get(name) or f"firmfit load series {name.removeprefix('series_')} PATH"
    if not path.is_file():
        raise InputError(f"There is no {name} table in {path.parent}. Run `{command}` first.")
    try:
        with path.open("rb") as file:
            about = json.loads(pl.read_parquet_metadata(file).get(_METADATA_KEY, "null"))
        if not isinstance(about, dict) or about.get("format") != f"firmfit.{kind_of(name)}":
            raise InputError(f"{path} is not a {name} table that firmfit wrote. Run `{command}`.")
        check_version(path, about.get("version"), VERSION)
        yield path, about
    except (OSError, KeyError, json.JSONDecodeError, pl.exceptions.PolarsError) as error:
        raise InputError(f"Cannot read {path} ({error}). Run `{command}` again.") from error
