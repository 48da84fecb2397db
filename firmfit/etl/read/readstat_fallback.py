"""Reads Stata and SAS files with pyreadstat, where polars-readstat has no build: Linux on ARM."""

from pathlib import Path
from typing import Any

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.read.content import Scratch

CELLS_AT_ONCE = 2**22
_READERS = {".dta": "read_dta", ".sas7bdat": "read_sas7bdat", ".xpt": "read_xport"}
_DTYPES = {
    "string": pl.String,
    "int8": pl.Int8,
    "int16": pl.Int16,
    "int32": pl.Int32,
    "float": pl.Float32,
    "double": pl.Float64,
}
_STATA_DAYS = ("%td", "%-td", "%d", "%-d")
_STATA_MILLISECONDS = ("%tc", "%-tc", "%tC", "%-tC")


def scan(path: Path, scratch: Scratch) -> tuple[pl.LazyFrame, int, list[dict[str, Any]]]:
    """The table, its number of rows, and Stata's variables as polars-readstat describes them."""
    try:
        import pyreadstat
    except ImportError as error:
        raise InputError(
            "No reader of Stata and SAS files is installed. Run `pip install pyreadstat`, or save "
            "the file as CSV."
        ) from error
    read = getattr(pyreadstat, _READERS[path.suffix])
    _, metadata = read(str(path), metadataonly=True, output_format="dict")
    formats = {name: text or "" for name, text in metadata.original_variable_types.items()}
    options: dict[str, Any] = {}
    variables = []
    if path.suffix == ".dta":
        # pyreadstat knows only a few spellings of each format of time.
        options = {
            "extra_date_formats": [x for x in formats.values() if x.startswith(_STATA_DAYS)],
            "extra_datetime_formats": [
                x for x in formats.values() if x.startswith(_STATA_MILLISECONDS)
            ],
        }
        for name, text in formats.items():
            labels = metadata.variable_value_labels.get(name, {})
            by_code = {str(code).removesuffix(".0"): label for code, label in labels.items()}
            variables.append({"name": name, "format": text, "value_labels": by_code})

    # Each cell passes through a Python object, so a large file goes to disk block by block.
    size, rows = max(1, CELLS_AT_ONCE // max(1, len(formats))), 0
    blocks: list[pl.LazyFrame] = []
    times: dict[Any, Any] = {}
    while True:
        cells, _ = read(str(path), row_offset=rows, row_limit=size, output_format="dict", **options)
        columns = [
            _column(name, cells[name], metadata.readstat_variable_types[name]) for name in formats
        ]
        times |= {column.name: column.dtype for column in columns if column.dtype.is_temporal()}
        frame = pl.DataFrame(columns)
        rows += frame.height
        if frame.height < size or rows == metadata.number_rows:
            # In a block without any, a column of dates was taken for one of numbers.
            table = pl.concat([block.cast(times) for block in (*blocks, frame.lazy())])
            return table, metadata.number_rows or rows, variables
        blocks.append(pl.scan_parquet(scratch.write_frame(frame), glob=False))


def _column(name: str, cells: list[Any], stored_as: str) -> pl.Series:
    column = pl.Series(name, cells)
    if column.dtype.is_temporal():
        return column.dt.cast_time_unit("ms") if column.dtype == pl.Datetime else column
    column = column.cast(_DTYPES[stored_as])
    return column.replace("", None) if stored_as == "string" else column
