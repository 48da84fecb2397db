"""Stacking and joining the tables of a download, with no figure chosen by row order."""

from collections.abc import Callable, Collection, Sequence

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.load.result import Ledger
from firmfit.etl.read.table import ROW, RawTable

FILE = "__file__"
ORIGIN = (FILE, ROW)


def with_origin(table: RawTable, columns: Sequence[pl.Series]) -> pl.DataFrame:
    """Parsed columns, with the file and row of each for later messages."""
    frame = pl.DataFrame([*columns, table.frame[ROW]])
    return frame.with_columns(pl.lit(table.name, dtype=pl.Categorical).alias(FILE))


def stack(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """Rows of all frames. A column that is empty in one takes its type from the others."""
    if len(frames) == 1:
        return frames[0]
    types: dict[str, pl.DataType] = {}
    for frame in frames:
        for cells in frame:
            if cells.count() and types.setdefault(cells.name, cells.dtype) != cells.dtype:
                raise InputError(
                    f"Column {cells.name!r} is {cells.dtype} in {frame[FILE][0]} but "
                    f"{types[cells.name]} in another file. Name it with --text, or remove it."
                )
    alike = [
        pl.DataFrame([cells.cast(types.get(cells.name, cells.dtype)) for cells in frame])
        for frame in frames
    ]
    return pl.concat(alike, how="diagonal_relaxed")


def _repeats(frame: pl.DataFrame, keys: Sequence[str]) -> pl.Series:
    # Equal keys have equal hashes, which are much quicker to compare, and few rows share one.
    columns = frame.select(keys)
    hashes = columns.hash_rows()
    ordered = hashes.sort()
    shared = ordered.filter(ordered == ordered.shift())
    suspects = hashes.is_in(shared.implode()).arg_true()
    repeated = suspects.filter(columns[suspects].is_duplicated())
    return pl.repeat(False, frame.height, eager=True).scatter(repeated, True)


def keep_first(
    frame: pl.DataFrame,
    keys: Sequence[str],
    preference: Sequence[pl.Expr],
    ledger: Ledger,
    reason: str,
    check: Callable[[pl.DataFrame], None] | None = None,
) -> pl.DataFrame:
    """Of rows with the same keys, keep the one that sorts first by `preference`."""
    repeated = _repeats(frame, keys)
    if not repeated.any():
        return frame
    rivals = frame.with_row_index("__place__").filter(repeated)
    if check:
        check(rivals)
    ranked = rivals.sort([*keys, *preference], nulls_last=True)
    losers = ranked.filter(~pl.struct(keys).is_first_distinct())["__place__"]
    return ledger.drop(frame, pl.row_index().is_in(losers.implode()), reason)


def drop_repeats(
    frame: pl.DataFrame,
    keys: Sequence[str],
    ledger: Ledger,
    remedy: str,
    may_differ: Collection[str] = (),
    preference: Sequence[pl.Expr] = (),
) -> pl.DataFrame:
    """Keep one of the rows that share keys, and refuse if they disagree outside `may_differ`."""
    free = [name for name in frame.columns if name in may_differ]
    fixed = [name for name in frame.columns if name not in (*keys, *free, *ORIGIN)]

    def check(rivals: pl.DataFrame) -> None:
        versions = rivals.unique([*keys, *fixed], maintain_order=True)
        clashing = versions.filter(_repeats(versions, keys)).sort(keys, maintain_order=True)
        if clashing.height:
            pair = clashing.head(2)
            column = next(name for name in fixed if pair[name].n_unique() > 1)
            raise _disagreement(pair, keys, column, remedy)

    order = [*preference, *map(pl.col, free)]
    return keep_first(frame, keys, order, ledger, "repeat of another row", check)


def _disagreement(pair: pl.DataFrame, keys: Sequence[str], column: str, remedy: str) -> InputError:
    first, second = pair.rows(named=True)
    which = ", ".join(f"{key} {first[key]}" for key in keys if first[key] not in (None, ""))
    values = " and ".join("blank" if v is None else str(v) for v in pair[column])
    file = "" if first[FILE] == second[FILE] else f"{second[FILE]}, "
    return InputError(
        f"{first[FILE]}, row {first[ROW]} and {file}row {second[ROW]} are both for {which}, "
        f"but differ in {column!r} ({values}). {remedy}"
    )


def by_columns(frames: Sequence[pl.DataFrame]) -> list[pl.DataFrame]:
    """Stack the frames that have the same columns: they are parts of one table."""
    parts: dict[frozenset[str], list[pl.DataFrame]] = {}
    for frame in frames:
        parts.setdefault(frozenset(frame.columns), []).append(frame)
    return [stack(group) for group in parts.values()]


def join(
    frames: Sequence[pl.DataFrame], keys: Sequence[str], ledger: Ledger, may_differ: Collection[str]
) -> pl.DataFrame:
    """One row for each key, from frames that each have at most one. Shared columns must agree."""
    if len(frames) == 1:
        return frames[0]
    rows = stack(frames)
    for column in rows.columns:
        shared = sum(column in frame for frame in frames) > 1
        if shared and column not in (*keys, *ORIGIN, *may_differ):
            versions = rows.select(*keys, column, *ORIGIN).drop_nulls(column)
            versions = versions.unique([*keys, column], maintain_order=True)
            clashing = versions.filter(_repeats(versions, keys)).sort(keys, maintain_order=True)
            if clashing.height:
                remedy = "Vendors revise their figures: download both files on the same day."
                raise _disagreement(clashing.head(2), keys, column, remedy)
    joined = rows.group_by(keys).agg(pl.all().first(ignore_nulls=True))
    ledger.notes.append(
        f"{len(frames)} tables with different columns were joined on {' and '.join(keys)}: "
        f"their {rows.height:,} rows became {joined.height:,}."
    )
    return joined


def add_firm_details(
    years: pl.DataFrame, firms: pl.DataFrame, key: str, ledger: Ledger
) -> pl.DataFrame:
    """Join a table with one row a firm. Where both have a column, it only fills blanks."""
    firms = ledger.drop(
        firms, ~pl.col(key).is_in(years[key].implode()), "company row of a firm with no statements"
    )
    if lacking := years[key].n_unique() - firms.height:
        ledger.warnings.append(f"{lacking:,} firms are not in the company table.")
    details = years.select(key).join(firms.drop(ORIGIN), on=key, how="left", maintain_order="left")
    return years.with_columns(
        years[cells.name].fill_null(cells)
        if cells.name in years and years[cells.name].count()
        else cells
        for cells in details.drop(key)
    )


def finished(frame: pl.DataFrame, keys: Sequence[str], leading: Sequence[str] = ()) -> pl.DataFrame:
    """Sorted by its keys, which come first, and without the marks of origin."""
    first = leading or keys
    rest = [name for name in frame.columns if name not in (*first, *ORIGIN)]
    order = frame.select(pl.arg_sort_by(keys)).to_series()
    # Downloads come sorted, and checking that is much cheaper than moving every column.
    frame = frame[[*first, *rest]]
    return frame if order.is_sorted() else frame[order]
