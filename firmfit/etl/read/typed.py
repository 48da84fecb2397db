"""Reads sources whose columns have types: Parquet, Stata, SAS and frames in memory."""

import hashlib
import io
import re
import tempfile
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.read.labels import decode_labels
from firmfit.etl.read.sources import Unpacker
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


def typed_suffix(content: bytes) -> str | None:
    """Return the usual suffix of the content's format, or None if that is not a typed one."""
    for suffix, signature in _SIGNATURES.items():
        if re.match(signature, content, re.DOTALL):
            return suffix
    return None


def read_typed(
    name: str, content: bytes, suffix: str, layout: Layout, unpacker: Unpacker, doubts: list[str]
) -> pl.DataFrame:
    """Warnings are added to `doubts`."""
    try:
        if suffix == ".parquet":
            scan = pl.scan_parquet(io.BytesIO(content))
            # Parquet is compressed: a small file can stand for more cells than memory holds.
            cells = scan.select(pl.len()).collect().item() * scan.collect_schema().len()
            unpacker.check_size(name, 8 * cells)
            return scan.collect()
        if _is_truncated(content, suffix):
            raise EOFError("its end is missing")
        from polars_readstat import ScanReadstat, scan_readstat

        with tempfile.TemporaryDirectory() as folder:
            # The library picks its parser by suffix, and users' suffixes cannot be trusted.
            path = Path(folder) / f"table{suffix}"
            path.write_bytes(content)
            frame = scan_readstat(str(path), preserve_order=True).collect()
            metadata = ScanReadstat(str(path)).metadata
        declared = metadata.get("row_count") or 0
        if frame.height < declared:
            raise EOFError(f"it has {frame.height:,} of the {declared:,} rows that it declares")
        if suffix != ".dta":
            return frame
        variables = metadata["variables"]
        return pl.DataFrame([_decode_stata(frame[v["name"]], v, layout, doubts) for v in variables])
    except InputError:
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"{name} cannot be read as a {suffix} file ({cause}). "
            "If it was cut short, download it again; otherwise save it as CSV."
        ) from error


def _decode_stata(
    cells: pl.Series, variable: dict[str, Any], layout: Layout, doubts: list[str]
) -> pl.Series:
    """Turn a Stata variable's stored numbers into the labels or periods that they stand for."""
    if labels := variable.get("value_labels"):
        return decode_labels(cells, labels, layout.keeps_text(layout.rename(cells.name)), doubts)
    unit = re.match(r"%-?t([yhqmwbg])", variable.get("format") or "")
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


def _is_truncated(content: bytes, suffix: str) -> bool:
    if suffix == ".xpt":
        return len(content) % _XPT_RECORD_BYTES != 0
    return content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-80:]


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
    if not layout.is_header(frame.columns) and not (layout.any_header and frame.columns):
        return OtherTable(name, frame.columns)
    for column, dtype in frame.schema.items():
        if dtype.is_nested() or dtype in (pl.Binary, pl.Object):
            raise InputError(
                f"{name}: column {column!r} holds {dtype}, not numbers, dates or text. Remove it."
            )
    table = RawTable(name, layout, frame.columns)
    table.set_body(frame.cast({pl.selectors.categorical() | pl.selectors.enum(): pl.String}))
    table.name_columns()
    return table
