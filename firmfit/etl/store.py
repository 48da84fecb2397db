"""Clean tables on disk: Parquet files that carry their own version and provenance."""

import json
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from queue import Full, Queue
from typing import Any

import polars as pl
from polars.io.plugins import register_io_source

from firmfit.errors import InputError, unknown
from firmfit.files import check_version, replacing
from firmfit.schemas.contracts import KEYS, kind_of, validate_clean

VERSION = 1
_METADATA_KEY = "firmfit"
_TO_BE_STORED = "The table to be stored"
_CELLS_IN_ROW_GROUP = 2**24
_LOAD_COMMANDS = {
    "compustat": "firmfit load compustat PATH",
    "total_q": "firmfit load compustat PATH",
    "csmar": "firmfit load csmar PATH",
    "csmar_fixed_assets": "firmfit load csmar PATH",
    "panel": "firmfit load panel PATH --firm COL --year COL",
}


@dataclass(frozen=True)
class Uncovered:
    """`items` come from files that do not have the `rows` marked, so they are unknown there."""

    items: list[str]
    rows: pl.Series

    def as_json(self) -> dict[str, Any]:
        """The rows as the lengths of alternating runs, of which the first is covered."""
        lengths = self.rows.rle().struct.field("len").to_list()
        return {"items": self.items, "runs": [0, *lengths] if self.rows[0] else lengths}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Uncovered":
        runs = pl.DataFrame({"runs": stored["runs"]}).with_row_index().filter(pl.col("runs") > 0)
        rows = runs.select((pl.col("index") % 2 == 1).repeat_by("runs").explode())
        return cls(list(stored["items"]), rows.to_series())


@dataclass(frozen=True)
class CleanTable:
    frame: pl.DataFrame
    inputs: dict[str, str]
    notes: tuple[str, ...]
    synthetic: bool
    uncovered: Sequence[Uncovered] = ()


def check_name(name: str) -> None:
    if kind_of(name) != "series" and name not in _LOAD_COMMANDS:
        raise unknown("table", name, [*_LOAD_COMMANDS, "series_NAME"])
    if kind_of(name) == "series" and not re.fullmatch(r"series_[A-Za-z0-9_]{1,100}", name):
        raise InputError(
            f"{name.removeprefix('series_')!r} cannot name a series. "
            "Use up to 100 letters, digits and underscores, such as gdp_deflator."
        )


def clean_path(data: Path, name: str) -> Path:
    check_name(name)
    return Path(data) / "clean" / f"{name}.parquet"


def has_clean(data: Path, name: str) -> bool:
    return clean_path(data, name).is_file()


def clean_columns(data: Path, name: str) -> list[str]:
    with _open_clean(data, name) as (path, _):
        return pl.scan_parquet(path, glob=False).collect_schema().names()


def is_synthetic(data: Path, name: str) -> bool:
    with _open_clean(data, name) as (_, metadata):
        return bool(metadata["synthetic"])


def read_clean(data: Path, name: str, columns: Collection[str] | None = None) -> CleanTable:
    """Read a clean table, or those of `columns` that it has, and check its contract."""
    with _open_clean(data, name) as (path, metadata):
        scan = pl.scan_parquet(path, glob=False)
        stored = scan.collect_schema().names()
        wanted = [column for column in stored if columns is None or column in columns]
        needed = {*wanted, *KEYS[kind_of(name)]}
        frame = scan.select(pl.nth(i) for i, key in enumerate(stored) if key in needed).collect()
        validate_clean(name, frame, str(path))
        inputs, notes = dict(metadata["inputs"]), tuple(metadata["notes"])
        uncovered = list(map(Uncovered.from_json, metadata.get("uncovered", ())))
        return CleanTable(frame[wanted], inputs, notes, bool(metadata["synthetic"]), uncovered)


def write_batches(
    data: Path, tables: Mapping[str, tuple[Iterator[pl.DataFrame], Callable[[], CleanTable]]]
) -> list[Path]:
    """Store tables by name. None replaces an earlier file until all are checked and written.

    Each is given as its frames, for one range of firms after another, and a function that returns
    its metadata once they have all been taken.
    """
    paths = [clean_path(data, name) for name in tables]
    firsts = {name: list(islice(frames, 2)) for name, (frames, _) in tables.items()}
    with ExitStack() as stack, ThreadPoolExecutor(1) as writer:
        for path, (name, (frames, describe)) in zip(paths, tables.items(), strict=True):
            scratch, first = stack.enter_context(replacing(path)), firsts.pop(name)
            if len(first) > 1:
                _write_stream(writer, scratch, name, _chained(first, frames), describe)
                continue
            # The check waits for pandera's import and the write for the disk, so they run together.
            table = describe()
            write = writer.submit(_write, scratch, name, first[0].lazy(), partial(replace, table))
            validate_clean(name, first[0], _TO_BE_STORED)
            write.result()
    return paths


def _chained(first: list[pl.DataFrame], rest: Iterator[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """Unlike itertools.chain, this lets go of each frame that it has passed on."""
    while first:
        yield first.pop(0)
    yield from rest


def _write_stream(
    writer: ThreadPoolExecutor,
    scratch: Path,
    name: str,
    frames: Iterator[pl.DataFrame],
    describe: Callable[[], CleanTable],
) -> None:
    """The `writer` thread writes one frame while this one makes and checks the next."""
    waiting: Queue[pl.DataFrame | None] = Queue(maxsize=1)
    frame, table = next(frames, None), Future[CleanTable]()
    assert frame is not None

    def source(*_: object) -> Iterator[pl.DataFrame]:
        while (taken := waiting.get()) is not None:
            yield taken

    def hand_over(item: pl.DataFrame | None) -> None:
        while not write.done():
            with suppress(Full):
                waiting.put(item, timeout=0.1)
                break

    stream = register_io_source(source, schema=frame.schema)
    rows = max(1000, _CELLS_IN_ROW_GROUP // frame.width)
    write = writer.submit(_write, scratch, name, stream, table.result, rows)
    try:
        while frame is not None and not write.done():
            hand_over(frame)
            validate_clean(name, frame, _TO_BE_STORED)
            frame = next(frames, None)
        table.set_result(describe())
        validate_clean(name, table.result().frame, _TO_BE_STORED)  # the keys of all the frames
    finally:
        table.cancel()
        hand_over(None)
        wait([write])
    write.result()


def _write(
    scratch: Path,
    name: str,
    frame: pl.LazyFrame,
    describe: Callable[[], CleanTable],
    row_group_size: int | None = None,
) -> None:
    def metadata(context: Any) -> dict[str, str]:
        table = describe()
        own = {
            "format": f"firmfit.{kind_of(name)}",
            "version": VERSION,
            "inputs": table.inputs,
            "notes": table.notes,
            "synthetic": table.synthetic,
            "uncovered": [entry.as_json() for entry in table.uncovered],
        }
        return {_METADATA_KEY: json.dumps(own), "ARROW:schema": context.arrow_schema}

    try:
        with scratch.open("wb") as file:
            frame.sink_parquet(
                file,
                # Compressing would add a sixth to a load, to save a third of the file.
                compression="uncompressed",
                statistics=False,
                row_group_size=row_group_size,
                metadata=metadata,
            )
            file.flush()
            os.fsync(file.fileno())
    except pl.exceptions.PolarsError as error:
        # polars reports a full disk as an error of its own.
        raise OSError(str(error)) from error


@contextmanager
def _open_clean(data: Path, name: str) -> Iterator[tuple[Path, dict[str, Any]]]:
    """Yield a table's path and metadata, and turn any failure to read it into an InputError."""
    path = clean_path(data, name)
    command = _LOAD_COMMANDS.get(name, f"firmfit load series {name.removeprefix('series_')} PATH")
    if not path.is_file():
        raise InputError(f"There is no {name} table in {path.parent}. Run `{command}` first.")
    try:
        with path.open("rb") as file:
            metadata = json.loads(pl.read_parquet_metadata(file).get(_METADATA_KEY, "null"))
        if not isinstance(metadata, dict) or metadata.get("format") != f"firmfit.{kind_of(name)}":
            raise InputError(f"{path} is not a {name} table that firmfit wrote. Run `{command}`.")
        check_version(path, metadata.get("version"), VERSION)
        yield path, metadata
    except (OSError, KeyError, json.JSONDecodeError, pl.exceptions.PolarsError) as error:
        raise InputError(f"Cannot read {path} ({error}). Run `{command}` again.") from error
