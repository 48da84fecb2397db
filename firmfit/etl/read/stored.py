"""The columns of a large table, kept on disk until the clean table is written."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import polars as pl

from firmfit.etl.read.content import Scratch

CELLS_AT_ONCE = 2**24


@dataclass(frozen=True)
class RowBlock:
    path: Path
    rows: pl.Series  # their numbers in the user's file, in rising order


@dataclass(frozen=True)
class ColumnGroup:
    """Columns that share their files. `fields` gives each one's name in those files."""

    blocks: Sequence[RowBlock]
    fields: Mapping[str, str]

    def take(self, rows: pl.Series) -> pl.DataFrame:
        """The cells of `rows`, which must be in rising order."""
        columns, parts = list(self.fields.values()), []
        for block in self.blocks:
            if block.rows.is_empty():
                continue
            start = rows.search_sorted(block.rows[0], "left")
            if wanted := rows.search_sorted(block.rows[-1], "right") - start:
                places = block.rows.search_sorted(rows.slice(start, wanted))
                scan = pl.scan_parquet(block.path, glob=False).select(columns)
                part = scan.slice(places[0], places[-1] - places[0] + 1).collect()
                parts.append(part if part.height == wanted else part[places - places[0]])
        if not parts:
            parts = [
                pl.scan_parquet(self.blocks[0].path, glob=False).select(columns).head(0).collect()
            ]
        frame = pl.concat(parts)
        frame.columns = list(self.fields)
        return frame


@dataclass
class StoredColumns:
    scratch: Scratch
    groups: list[ColumnGroup]
    types: dict[str, pl.DataType]
    filled: set[str] = field(default_factory=set)  # the columns that are not wholly blank
    finite: set[str] = field(default_factory=set)  # those of Float64 with no infinity or NaN

    def rename(self, names: Mapping[str, str]) -> None:
        """Give the columns new names, and forget those that get none."""
        self.groups = [
            ColumnGroup(group.blocks, {names[n]: x for n, x in group.fields.items() if n in names})
            for group in self.groups
        ]
        self.types = {names[name]: kind for name, kind in self.types.items() if name in names}
        self.filled = {names[name] for name in self.filled if name in names}
        self.finite = {names[name] for name in self.finite if name in names}

    def take(self, rows: pl.Series) -> list[pl.Series]:
        return [cells for group in self.groups if group.fields for cells in group.take(rows)]

    def whole_columns(self, names: Sequence[str], rows: pl.Series) -> Iterator[pl.DataFrame]:
        """The columns `names`, a few at a time."""
        count = max(1, CELLS_AT_ONCE // max(1, len(rows)))
        for group in list(self.groups):
            fields = [(name, group.fields[name]) for name in names if name in group.fields]
            for start in range(0, len(fields), count):
                yield ColumnGroup(group.blocks, dict(fields[start : start + count])).take(rows)

    def replace(self, frame: pl.DataFrame, rows: pl.Series) -> None:
        """Store the columns of `frame` in place of those with the same names."""
        self.rename({name: name for name in self.types if name not in frame})
        self.types |= frame.schema
        self.filled |= {cells.name for cells in frame if cells.count()}
        block = RowBlock(self.scratch.write_frame(frame), rows)
        self.groups.append(ColumnGroup([block], {name: name for name in frame.columns}))
