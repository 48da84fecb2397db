"""Reads the data frames in R's .rds and .RData files."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from firmfit.errors import InputError
from firmfit.etl.read.labels import decode_labels
from firmfit.etl.read.table import Layout, OtherTable, RawTable
from firmfit.etl.read.typed import typed_table

_WORKSPACES = (b"RDX2\nX\n", b"RDX3\nX\n")
_OBJECTS = (b"X\n\0\0\0\x02", b"X\n\0\0\0\x03")


@dataclass(frozen=True)
class _Frame:
    columns: list[tuple[str, Any]]


@dataclass(frozen=True)
class _Labelled:
    cells: pl.Series
    labels: dict[str, str]


def is_r_data(content: bytes) -> bool:
    """R compresses its files, so this is for what they unpack to."""
    return content.startswith((*_WORKSPACES, *_OBJECTS))


def read_r_data(name: str, content: bytes, layout: Layout) -> Iterator[RawTable | OtherTable]:
    for title, frame in _frames(name, content).items():
        doubts: list[str] = []
        columns = [_column(title, *column, layout, doubts) for column in frame.columns]
        table = typed_table(title, pl.DataFrame(columns), layout)
        if isinstance(table, RawTable):
            table.warnings += [f"{title}: {doubt}" for doubt in doubts]
        yield table


def _frames(name: str, content: bytes) -> dict[str, _Frame]:
    import rdata

    is_workspace = content.startswith(_WORKSPACES)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of classes, such as tibbles, that extend known ones
            parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
            converter = rdata.conversion.SimpleConverter(_CLASSES, default_encoding="utf-8")
            objects = (
                _workspace_frames(name, parsed.object) if is_workspace else {name: parsed.object}
            )
            named = {
                title: converter.convert(replace(parsed, object=x)) for title, x in objects.items()
            }
    except Exception as error:
        raise InputError(
            f"{name} cannot be read as an R file ({str(error)[:200] or type(error).__name__}). If "
            "it was cut short, download it again; otherwise save the table alone, with saveRDS."
        ) from error
    frames = {title: value for title, value in named.items() if isinstance(value, _Frame)}
    if not frames:
        raise InputError(f"{name} is an R file without a data frame. Save the table itself.")
    return frames


def _workspace_frames(name: str, workspace: Any) -> dict[str, Any]:
    """Only these are converted: a function that lies beside them cannot be."""
    frames = {}
    for key, value in _pairs(workspace).items():
        classes = _pairs(value.attributes).get("class")
        if classes and any(text.value == b"data.frame" for text in classes.value):
            frames[f"{name} ({key})"] = value
    return frames


def _pairs(node: Any) -> dict[str, Any]:
    """The values of one of R's pairlists, by name."""
    pairs = {}
    while node is not None and node.info.type.name == "LIST":
        symbol, (value, node) = node.tag.referenced_object or node.tag, node.value
        pairs[symbol.value.value.decode(errors="replace")] = value
    return pairs


def _column(table: str, name: str, cells: Any, layout: Layout, doubts: list[str]) -> pl.Series:
    if isinstance(cells, _Labelled):
        is_text = layout.keeps_text(layout.rename(name))
        return decode_labels(cells.cells.alias(name), cells.labels, is_text, doubts)
    if isinstance(cells, pl.Series):
        return cells.alias(name)
    if not isinstance(cells, np.ndarray) or cells.ndim != 1 or cells.dtype.kind == "c":
        raise InputError(f"{table}: column {name!r} is not numbers, dates or text. Remove it.")
    return _series(cells).alias(name)


def _series(cells: Any) -> pl.Series:
    values = np.ma.getdata(cells)
    if values.dtype.kind in "OUS":
        return pl.Series([None if x is None else str(x) for x in values.tolist()], dtype=pl.String)
    series = pl.Series(values.astype(values.dtype.newbyteorder("=")), nan_to_null=True)
    return series.set(pl.Series(np.ma.getmaskarray(cells)), None)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pl.Series:
    return _series(attributes["levels"]).gather(_series(np.ma.masked_less(codes, 1)) - 1)


def _date(days: Any, _: object) -> pl.Series:
    return _series(days).cast(pl.Float64).floor().cast(pl.Int32).cast(pl.Date)


def _time(seconds: Any, attributes: Mapping[str, Any]) -> pl.Series:
    """As its own time zone shows it. Without one, that is unknown, so it takes the nearest day."""
    zone = str(next(iter(attributes.get("tzone", ())), ""))
    time = (_series(seconds) * 1000).cast(pl.Int64).cast(pl.Datetime("ms", "UTC"))
    return (time.dt.convert_time_zone(zone) if zone else time.dt.round("1d")).dt.date()


def _integer64(bits: Any, _: object) -> pl.Series:
    numbers = np.ma.getdata(bits).astype("=f8").view(np.int64)
    return _series(np.ma.masked_equal(numbers, np.iinfo(np.int64).min))


def _labelled(codes: Any, attributes: Mapping[str, Any]) -> _Labelled:
    named: Any = attributes.get("labels")
    names = next(iter(named.coords.values())).values if hasattr(named, "coords") else ()
    keys = _series(np.asarray(named if len(names) else [])).cast(pl.String).str.strip_suffix(".0")
    labels = {key: str(name) for key, name in zip(keys, names, strict=True) if key is not None}
    return _Labelled(_series(codes), labels)


_CLASSES: Any = {
    "data.frame": lambda columns, _: _Frame([(str(n), x) for n, x in columns.items()]),
    "factor": _factor,
    "Date": _date,
    "POSIXct": _time,
    "integer64": _integer64,
    "haven_labelled": _labelled,
}
