"""Stacks and joins the tables of a download, so that no value depends on the order of rows."""

from collections.abc import Callable, Collection, Sequence

import polars as pl

from firmfit.errors import InputError
from firmfit.etl.load.result import LoadLog
from firmfit.etl.read.numbers import as_text
from firmfit.etl.read.table import ROW, RawTable

FILE = "__file__"
ORIGIN = (FILE, ROW)


def with_origin(table: RawTable, columns: Sequence[pl.Series]) -> pl.DataFrame:
    """Make a frame of parsed columns, with each row's file and number for later messages."""
    frame = pl.DataFrame([*columns, table.frame[ROW]])
    return frame.with_columns(pl.lit(table.name, dtype=pl.Categorical).alias(FILE))


def stack(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    if len(frames) == 1:
        return frames[0]
    return pl.concat(map(common_types(frames), frames), how="diagonal_relaxed")


def common_types(frames: Sequence[pl.DataFrame]) -> Callable[[pl.DataFrame], pl.DataFrame]:
    """A cast that gives each column one type in all `frames`.

    A column that is empty in one takes its type from the others. If those differ, it is text.
    """
    types: dict[str, set[pl.DataType]] = {}
    for cells in (cells for frame in frames for cells in frame if cells.count()):
        types.setdefault(cells.name, set()).add(cells.dtype)
    for cells in (cells for frame in frames for cells in frame):
        types.setdefault(cells.name, {cells.dtype})

    def cast(cells: pl.Series) -> pl.Series:
        found = types[cells.name]
        return cells.cast(next(iter(found))) if len(found) == 1 else as_text(cells)

    return lambda frame: pl.DataFrame(list(map(cast, frame)))


def stack_same_columns(frames: Sequence[pl.DataFrame]) -> list[pl.DataFrame]:
    """Stack the frames that have the same columns: they are parts of one table."""
    groups: dict[frozenset[str], list[pl.DataFrame]] = {}
    for frame in frames:
        groups.setdefault(frozenset(frame.columns), []).append(frame)
    return [stack(group) for group in groups.values()]


def _rows_with_repeated_keys(frame: pl.DataFrame, keys: Sequence[str]) -> pl.Series:
    # Equal keys have equal hashes, which are much quicker to compare, and few rows share one.
    columns = frame.select(keys)
    hashes = columns.hash_rows()
    sorted_hashes = hashes.sort()
    repeated_hashes = sorted_hashes.filter(sorted_hashes == sorted_hashes.shift())
    candidates = hashes.is_in(repeated_hashes.implode()).arg_true()
    return candidates.filter(columns[candidates].is_duplicated())


def keep_preferred(
    frame: pl.DataFrame, keys: Sequence[str], order: Sequence[pl.Expr], log: LoadLog, reason: str
) -> pl.DataFrame:
    """Of rows with the same keys, keep the one that sorts first by `order`."""
    repeated = frame.with_row_index("__place__")[_rows_with_repeated_keys(frame, keys)]
    ranked = repeated.sort([*keys, *order], nulls_last=True)
    unwanted = ranked.filter(~pl.struct(keys).is_first_distinct())["__place__"]
    return log.drop(frame, {reason: pl.row_index().is_in(unwanted.implode())})


def drop_repeats(
    frame: pl.DataFrame,
    keys: Sequence[str],
    log: LoadLog,
    remedy: str,
    may_differ: Collection[str] = (),
    preference: Sequence[pl.Expr] = (),
) -> pl.DataFrame:
    """Keep one of the rows that share keys, and refuse if they disagree outside `may_differ`.

    A blank agrees with any value, and takes it.
    """
    positions = _rows_with_repeated_keys(frame, keys)
    repeated = frame[positions]
    if repeated.is_empty():
        return frame
    must_agree = [name for name in frame.columns if name not in (*keys, *may_differ, *ORIGIN)]
    if unequal := _unequal_columns(repeated, keys, must_agree):
        _settle_conflicts(repeated, keys, unequal, log, remedy)
        filled = pl.col(unequal).last(ignore_nulls=True).over(keys)
        merged = _in_order_read(repeated, log).with_columns(filled)
        frame = pl.concat([frame.filter(~pl.row_index().is_in(positions.implode())), merged])
    tie_breakers = [pl.col(name) for name in frame.columns if name in may_differ]
    return keep_preferred(frame, keys, [*preference, *tie_breakers], log, "repeat of another row")


def _unequal_columns(rows: pl.DataFrame, keys: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Those in which some rows with the same keys differ, if only by a blank."""
    rows = rows.sort(keys)
    has_same_keys = rows.select(pl.struct(keys).rle_id().diff() == 0).to_series().fill_null(False)
    return [n for n in columns if (rows[n].ne_missing(rows[n].shift()) & has_same_keys).any()]


def _in_order_read(rows: pl.DataFrame, log: LoadLog) -> pl.DataFrame:
    ranks = {table.name: rank for rank, table in enumerate(log.source.tables)}
    return rows.sort(pl.col(FILE).cast(pl.String).replace_strict(ranks), ROW)


def _settle_conflicts(
    rows: pl.DataFrame, keys: Sequence[str], columns: Sequence[str], log: LoadLog, remedy: str
) -> None:
    """Refuse two different values for the same keys or, with --prefer last, say how many."""
    for column in columns:
        filled = rows.select(*keys, column, *ORIGIN).drop_nulls(column)
        if not log.prefers_last:
            _require_agreement(filled, keys, [column], remedy)
        elif count := filled.n_unique([*keys, column]) - filled.n_unique(keys):
            log.replaced[column] += count


def _require_agreement(
    rows: pl.DataFrame, keys: Sequence[str], columns: Sequence[str], remedy: str
) -> None:
    versions = rows.unique([*keys, *columns], maintain_order=True)
    conflicts = versions[_rows_with_repeated_keys(versions, keys)]
    if conflicts.is_empty():
        return
    first, second = conflicts.sort(keys, maintain_order=True).head(2).rows(named=True)
    column = next(name for name in columns if first[name] != second[name])
    key_values = ", ".join(f"{key} {first[key]}" for key in keys if first[key] not in (None, ""))
    values = ("blank" if row[column] is None else str(row[column]) for row in (first, second))
    second_file = "" if first[FILE] == second[FILE] else f"{second[FILE]}, "
    raise InputError(
        f"{first[FILE]}, row {first[ROW]} and {second_file}row {second[ROW]} are both for "
        f"{key_values}, but differ in {column!r} ({' and '.join(values)}). {remedy} Or give "
        "--prefer last, to keep the figures that come last."
    )


def join(
    frames: Sequence[pl.DataFrame], keys: Sequence[str], log: LoadLog, may_differ: Collection[str]
) -> pl.DataFrame:
    """Join frames that each have at most one row for each key. Shared columns must agree."""
    if len(frames) == 1:
        return frames[0]
    rows = stack(frames)
    remedy = "Vendors revise their figures: download both files on the same day."
    holders = {c: tuple(n for n, f in enumerate(frames) if c in f) for c in rows.columns}
    shared = [
        c for c, x in holders.items() if len(x) > 1 and c not in (*keys, *ORIGIN, *may_differ)
    ]
    _settle_conflicts(rows, keys, shared, log, remedy)
    if log.prefers_last:
        rows = _in_order_read(rows, log).reverse()
    joined = rows.group_by(keys).agg(pl.all().first(ignore_nulls=True))
    # An amount that no file gives for a row is unknown there, which is not the same as blank.
    amounts = [name for name in rows.select(pl.col(pl.Float64)).columns if name not in keys]
    for group in dict.fromkeys(holders[name] for name in amounts):
        covered = pl.concat([frames[n].select(pl.struct(keys)) for n in group]).to_series()
        is_uncovered = ~joined.select(pl.struct(keys).is_in(covered.implode())).to_series()
        items = tuple(name for name in amounts if holders[name] == group)
        marker = log.uncovered.setdefault(items, f"__uncovered_{len(log.uncovered)}")
        joined = joined.with_columns(is_uncovered.alias(marker))
    log.note_counts(
        f"{len(frames)} tables with different columns were joined on {' and '.join(keys)}: "
        "their {:,} rows became {:,}.",
        rows.height,
        joined.height,
    )
    return joined


def companies_with_statements(firms: pl.DataFrame, keys: pl.Series, log: LoadLog) -> pl.DataFrame:
    """The rows of a company table whose firms are among the statements' `keys`."""
    unmatched = ~pl.col(keys.name).is_in(keys.implode())
    firms = log.drop(firms, {"company row of a firm with no statements": unmatched})
    if missing := keys.n_unique() - firms.height:
        log.warnings.append(f"{missing:,} firms are not in the company table.")
    return firms


def add_company_table(firm_years: pl.DataFrame, firms: pl.DataFrame, key: str) -> pl.DataFrame:
    """Join a table with one row a firm. Where both have a column, it only fills blanks."""
    details = firm_years[[key]].join(firms.drop(ORIGIN), on=key, how="left", maintain_order="left")
    for cells in details.drop(key):
        if cells.name in firm_years and firm_years[cells.name].count():
            cells = firm_years[cells.name].fill_null(cells)
        firm_years = firm_years.with_columns(cells)
    return firm_years


def arrange(frame: pl.DataFrame, keys: Sequence[str], leading: Sequence[str] = ()) -> pl.DataFrame:
    """Sort by `keys`, put them (or else `leading`) first, and remove the columns of origin."""
    first = leading or keys
    rest = [name for name in frame.columns if name not in (*first, *ORIGIN)]
    frame = frame[[*first, *rest]]
    order = frame.select(pl.arg_sort_by(keys)).to_series()
    # Downloads come sorted, and checking that is much cheaper than moving every column.
    return frame if order.is_sorted() else frame[order]
