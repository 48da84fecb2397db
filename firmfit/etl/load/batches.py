"""Parses the columns of a large table, and hands its rows to a loader a few firms at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import polars as pl

from firmfit.etl.load import combine
from firmfit.etl.load.result import LoadLog
from firmfit.etl.read import stored
from firmfit.etl.read.table import ROW, RawTable

ParseColumn = Callable[[RawTable, str], pl.Series]


def parse_columns(
    table: RawTable, names: Sequence[str], parse: ParseColumn, log: LoadLog
) -> list[pl.Series]:
    """Parse `names`. Those in memory are returned, and those on disk are replaced there."""
    parsed = [parse(table, name) for name in names if name in table.frame]
    log.compare_types({cells.name: cells.dtype for cells in parsed if cells.count()})
    if table.stored is None:
        return parsed
    # Finite floats that the loader would leave as floats need not be read again.
    finite = set() if table.layout.options.blank else table.stored.finite
    no_rows = pl.DataFrame(schema=dict.fromkeys([*finite, ROW], pl.Float64))
    trial = replace(table, frame=no_rows, stored=None, notes=[], warnings=[])
    rest = [name for name in names if name not in finite or parse(trial, name).dtype != pl.Float64]
    for part in table.stored_columns(rest):
        columns = [parse(part, name).alias(name) for name in part.columns]
        table.stored.replace(pl.DataFrame(columns), part.frame[ROW])
    log.compare_types({name: table.stored.types[name] for name in sorted(table.stored.filled)})
    return parsed


@dataclass(frozen=True)
class Rows:
    """The rows of `table` that a loader keeps. `frame` has the columns that are in memory."""

    table: RawTable
    frame: pl.DataFrame

    def whole(self, mask: pl.Series | None = None) -> pl.DataFrame:
        """The rows that `mask` marks, or all of them, with every column."""
        frame = self.frame if mask is None else self.frame.filter(mask)
        if self.table.stored is None:
            return frame
        columns = {cells.name: cells for cells in (*frame, *self.table.stored.take(frame[ROW]))}
        # A loader's own keys, whose names the file does not have, come first.
        order = {name: place for place, name in enumerate(self.table.names)}
        order |= dict.fromkeys(combine.ORIGIN, len(order))
        return pl.DataFrame([columns[n] for n in sorted(columns, key=lambda n: order.get(n, -1))])

    def example(self) -> pl.DataFrame:
        """One row with the types of all columns, and a value in each that has any."""
        cells = [column.drop_nulls().head(1) for column in self.frame]
        if on_disk := self.table.stored:
            cells += [
                pl.Series(name, [0] if name in on_disk.filled else []).cast(kind, strict=False)
                for name, kind in on_disk.types.items()
            ]
        return pl.DataFrame([column.extend_constant(None, 1 - len(column)) for column in cells])


def by_firms(
    parts: Sequence[Rows], key: str, companies: Sequence[pl.DataFrame] = ()
) -> Iterator[tuple[list[pl.DataFrame], list[pl.DataFrame]]]:
    """For one range of firms after another, each part's rows with every column, and `companies`.

    If all parts are in memory, there is one range.
    """
    if not any(part.table.stored for part in parts):
        yield [part.frame for part in parts], list(companies)
        return
    # A column must have one type in all ranges, although it may be blank in some.
    cast = combine.common_types([*(part.example() for part in parts), *companies])
    companies = list(map(cast, companies))
    firms = pl.concat([part.frame[key] for part in parts]).sort()
    width = len({name for part in parts for name in part.table.columns})
    firsts = firms.gather_every(max(1, 2 * stored.CELLS_AT_ONCE // width)).unique().sort()
    ranges = [firsts.search_sorted(part.frame[key], "right") for part in parts]
    for number in range(1, max(1, len(firsts)) + 1):
        frames = [part.whole(place == number) for part, place in zip(parts, ranges, strict=True)]
        yield list(map(cast, frames)), companies
