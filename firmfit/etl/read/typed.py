"""Sources whose columns have types: Parquet, Stata, SAS and frames in memory."""

import hashlib
import io
import re
import tempfile
from datetime import date
from pathlib import Path
from typing import Any

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.read.sources import Allowance
from firmfit.etl.read.table import (
    Layout,
    OtherTable,
    RawTable,
    drop_furniture,
    name_columns,
    numbered,
)

_SAS_MAGIC = bytes(12) + b"\xc2\xea\x81\x60"


def typed_suffix(content: bytes) -> str | None:
    """The usual suffix of the typed format that the content is in, if it is in one."""
    if content.startswith(b"PAR1"):
        return ".parquet"
    old_stata = len(content) > 3 and 102 <= content[0] <= 115 and content[1:3] in (b"\1\1", b"\2\1")
    if content.startswith(b"<stata_dta>") or old_stata:
        return ".dta"
    if content.startswith(_SAS_MAGIC):
        return ".sas7bdat"
    return ".xpt" if content.startswith(b"HEADER RECORD*******LIB") else None


def read_typed(
    name: str, content: bytes, suffix: str, layout: Layout, allowance: Allowance
) -> pl.DataFrame:
    try:
        if suffix == ".parquet":
            scan = pl.scan_parquet(io.BytesIO(content))
            # Parquet is compressed: a small file can stand for more cells than memory holds.
            cells = scan.select(pl.len()).collect().item() * scan.collect_schema().len()
            allowance.check(name, 8 * cells)
            return scan.collect()
        if _lacks_its_end(content, suffix):
            raise EOFError("its end is missing")
        from polars_readstat import ScanReadstat, scan_readstat

        with tempfile.TemporaryDirectory() as folder:
            # The library picks its parser by suffix, and users' suffixes cannot be trusted.
            path = Path(folder) / f"table{suffix}"
            path.write_bytes(content)
            frame = scan_readstat(str(path), preserve_order=True).collect()
            about = ScanReadstat(str(path)).metadata
        if frame.height < (declared := about.get("row_count") or 0):
            raise EOFError(f"it has {frame.height:,} of the {declared:,} rows that it declares")
        if suffix != ".dta":
            return frame
        variables = about["variables"]
        return pl.DataFrame([_as_stata_shows(frame[v["name"]], v, layout) for v in variables])
    except InputError:
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        raise InputError(
            f"{name} cannot be read as a {suffix} file ({str(error).partition(chr(10))[0]}). "
            "If it was cut short, download it again; otherwise save it as CSV."
        ) from error


def _as_stata_shows(cells: pl.Series, variable: dict[str, Any], layout: Layout) -> pl.Series:
    """Undo two ways in which a Stata variable's stored numbers are not its meaning."""
    if (labels := variable.get("value_labels")) and layout.keeps_text(layout.rename(cells.name)):
        # `encode` stores identifiers as 1, 2, 3 and keeps the real ones as labels.
        return cells.cast(pl.String).str.strip_suffix(".0").replace(labels)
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


def _lacks_its_end(content: bytes, suffix: str) -> bool:
    if suffix == ".xpt":
        return len(content) % 80 != 0
    return content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-80:]


def as_polars(frame: Any) -> pl.DataFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    if not frame.columns.is_unique:
        raise InputError("The frame has two columns of the same name. Rename or remove one.")
    # An object column may mix numbers and text; as text, each cell is read on its merits.
    mixed = {name: "string" for name, dtype in frame.dtypes.items() if dtype == "object"}
    periods = {name: "string" for name, dtype in frame.dtypes.items() if "period" in str(dtype)}
    return pl.from_pandas(frame.astype(mixed | periods).rename(columns=str))


def content_hash(frame: pl.DataFrame) -> str:
    """A hash of names and values that does not depend on the order of rows."""
    lines = frame.select(pl.struct(pl.all()).struct.json_encode()).to_series().sort()
    digest = hashlib.sha256()
    for start in range(0, len(lines), 50_000):
        digest.update(lines.slice(start, 50_000).str.join("\n").item().encode())
    return digest.hexdigest()


def typed_table(name: str, frame: pl.DataFrame, layout: Layout) -> RawTable | OtherTable:
    headers = frame.columns
    if not layout.marks_header(headers) and not (layout.any_header and headers):
        return OtherTable(name, headers)
    for column, dtype in frame.schema.items():
        if dtype.is_nested() or dtype in (pl.Binary, pl.Object):
            raise InputError(
                f"{name}: column {column!r} holds {dtype}, not numbers, dates or text. Remove it."
            )
    labels = pl.selectors.categorical() | pl.selectors.enum()
    cells = numbered(frame, 1).with_columns(labels.cast(pl.String))
    table = RawTable(name, cells, layout.options)
    drop_furniture(table, headers)
    name_columns(table, headers, layout)
    return table
