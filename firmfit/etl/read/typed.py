"""Reads sources whose columns have types: Parquet, Stata, SAS and frames in memory."""

import hashlib
import re
from collections.abc import Iterator
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.read import readstat_fallback
from firmfit.etl.read.body import ReadBlock, empty_block, positions_on_disk, set_body_from_blocks
from firmfit.etl.read.content import Content, Scratch
from firmfit.etl.read.labels import decode_labels
from firmfit.etl.read.sources import Unpacker
from firmfit.etl.read.stored import CELLS_AT_ONCE
from firmfit.etl.read.table import Layout, OtherTable, RawTable

# A pattern for the first bytes of each format. Before Stata 13, a file starts with the number of
# its format (102 to 115) and its byte order.
_SIGNATURES = {
    ".parquet": rb"PAR1",
    ".dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01.",
    ".sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    ".xpt": rb"HEADER RECORD\*{7}LIB",
}
_XPT_RECORD_BYTES = 80
_STATA_PERIOD = re.compile(r"%-?t([yhqmwbg])")
_CATEGORIES_AS_TEXT: Any = {pl.selectors.categorical() | pl.selectors.enum(): pl.String}


def typed_suffix(content: Content) -> str | None:
    """Return the usual suffix of the content's format, or None if that is not a typed one."""
    for suffix, signature in _SIGNATURES.items():
        if re.match(signature, content.read(80), re.DOTALL):
            return suffix
    return None


def read_typed(
    name: str, content: Content, suffix: str, layout: Layout, unpacker: Unpacker
) -> RawTable | OtherTable:
    variables: list[dict[str, Any]] = []
    try:
        if suffix == ".parquet":
            scan = pl.scan_parquet(content.source, glob=False, hive_partitioning=False)
            rows = scan.select(pl.len()).collect().item()
            # Parquet is compressed: a small file can stand for very many cells.
            unpacker.check_size(name, 8 * rows * scan.collect_schema().len())
        else:
            scan, rows, variables = _scan_readstat(content, suffix, unpacker.scratch)
        return _read_scan(name, scan, rows, variables, layout, unpacker.scratch)
    except InputError:
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{name} cannot be read as a {suffix} file ({cause}). "
            "If it was cut short, download it again; otherwise save it as CSV."
        ) from error


def _scan_readstat(
    content: Content, suffix: str, scratch: Scratch
) -> tuple[pl.LazyFrame, int, list[dict[str, Any]]]:
    """A Stata or SAS file, the number of rows that it declares, and Stata's variables."""
    if _is_truncated(content, suffix):
        raise EOFError("its end is missing")
    path = content.source
    if not isinstance(path, Path) or path.suffix != suffix:
        # The library picks its parser by suffix, and users' suffixes cannot be trusted.
        path = scratch.write_bytes(content.chunks(), suffix)
    try:
        from polars_readstat import ScanReadstat, scan_readstat
    except ModuleNotFoundError:
        return readstat_fallback.scan(path, scratch)
    metadata = ScanReadstat(str(path)).metadata
    variables = metadata["variables"] if suffix == ".dta" else []
    return scan_readstat(str(path), preserve_order=True), metadata.get("row_count") or 0, variables


def _read_scan(
    name: str,
    scan: pl.LazyFrame,
    rows: int,
    variables: list[dict[str, Any]],
    layout: Layout,
    scratch: Scratch,
) -> RawTable | OtherTable:
    found = _without_body(name, scan.collect_schema(), layout)
    if isinstance(found, OtherTable):
        return found
    table, scan = found.narrowed(), scan.select(pl.nth(found.kept_positions()))
    coded = {
        table.headers.index(variable["name"]): variable
        for variable in variables
        if variable["name"] in table.headers
        and (variable.get("value_labels") or _STATA_PERIOD.match(variable.get("format") or ""))
    }
    rows_read = 0

    def read_block(frame: pl.DataFrame, rows_above: int, is_last: bool) -> RawTable:
        block = empty_block(table, rows_above)
        block.set_body(frame.cast(_CATEGORIES_AS_TEXT), is_last)
        return block

    def readers() -> Iterator[ReadBlock]:
        nonlocal rows_read
        size = max(1, CELLS_AT_ONCE // len(table.headers))
        frames = scan.collect_batches(chunk_size=size) if rows > size else [scan.collect()]
        for frame in frames:
            rows_above, rows_read = rows_read, rows_read + frame.height
            yield partial(read_block, frame, rows_above, rows_read >= rows)

    set_body_from_blocks(table, readers(), positions_on_disk(table, rows, scratch, coded), scratch)
    if rows_read < rows:
        raise EOFError(f"it has {rows_read:,} of the {rows:,} rows that it declares")
    doubts: list[str] = []
    for position, variable in coded.items():
        cells = table.frame[str(position)].alias(variable["name"])
        decoded = _decode_stata(cells, variable, layout, doubts)
        table.frame = table.frame.with_columns(decoded.alias(str(position)))
    table.warnings += [f"{name}: {doubt}" for doubt in doubts]
    table.name_columns()
    return table


def _decode_stata(
    cells: pl.Series, variable: dict[str, Any], layout: Layout, doubts: list[str]
) -> pl.Series:
    """Turn a Stata variable's stored numbers into the labels or periods that they stand for."""
    if labels := variable.get("value_labels"):
        return decode_labels(cells, labels, layout.keeps_text(layout.rename(cells.name)), doubts)
    unit = _STATA_PERIOD.match(variable.get("format") or "")
    if not unit:
        return cells
    if cells.dtype == pl.Date:
        # The library takes years, quarters and months for days since 1960.
        cells = cells.cast(pl.Int64) + (date(1970, 1, 1) - date(1960, 1, 1)).days
    if per_year := {"q": 4, "m": 12}.get(unit[1]):
        count = cells.cast(pl.Int64)
        year, period = 1960 + count // per_year, 1 + count % per_year
        return year.cast(pl.String) + unit[1] + period.cast(pl.String)
    return cells


def _is_truncated(content: Content, suffix: str) -> bool:
    if suffix == ".xpt":
        return content.size % _XPT_RECORD_BYTES != 0
    has_tags = content.read(80).startswith(b"<stata_dta>")
    return has_tags and b"</stata_dta>" not in content.read(start=content.size - 80)


def as_polars(frame: Any) -> pl.DataFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    if not frame.columns.is_unique:
        raise InputError("The frame has two columns of the same name. Rename or remove one.")
    # An object column may mix numbers and text; as text, each cell is parsed by itself.
    mixed = {name: "string" for name, dtype in frame.dtypes.items() if dtype == "object"}
    periods = {name: "string" for name, dtype in frame.dtypes.items() if "period" in str(dtype)}
    return pl.from_pandas(frame.astype(mixed | periods).rename(columns=str))


def content_hash(frame: pl.DataFrame) -> str:
    """Hash a frame's names and values, in a way that does not depend on the order of rows."""
    lines = frame.select(pl.struct(pl.all()).struct.json_encode()).to_series().sort()
    digest = hashlib.sha256()
    for start in range(0, len(lines), 50_000):
        digest.update(lines.slice(start, 50_000).str.join("\n").item().encode())
    return digest.hexdigest()


def typed_table(name: str, frame: pl.DataFrame, layout: Layout) -> RawTable | OtherTable:
    table = _without_body(name, frame.schema, layout)
    if isinstance(table, RawTable):
        table.set_body(frame.cast(_CATEGORIES_AS_TEXT))
        table.name_columns()
    return table


def _without_body(name: str, schema: pl.Schema, layout: Layout) -> RawTable | OtherTable:
    if not layout.is_header(schema.names()) and not (layout.any_header and schema):
        return OtherTable(name, schema.names())
    for column, dtype in schema.items():
        if dtype.is_nested() or dtype in (pl.Binary, pl.Object):
            raise InputError(
                f"{name}: column {column!r} holds {dtype}, not numbers, dates or text. Remove it."
            )
    return RawTable(name, layout, schema.names())
